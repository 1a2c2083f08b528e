"""The pandapower controller that runs all attached batteries.

`attach` adds one `FleetController` to a net. In each step of a time series, pandapower then calls:

1. `time_step`, which notes the step's number.
2. `initialize_control`, which sets the batteries' power by means of `attached/step.py`.
3. `is_converged` and `control_step`, in a loop with the power flow. If another controller changes
   a power behind a meter in that loop, the batteries are dispatched again.
4. `finalize_control` and `finalize_step`, which check the result and tidy the net.

Saved nets name this module and class, and hold the attributes as they are. So the path and the
attributes are a file format. Only numeric arrays and plain Python values survive `to_json`, and any
other attribute must be listed in `json_excludes`.
"""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control import ConstControl
from pandapower.control.basic_controller import Controller
from pandapower.powerflow import LoadflowNotConverged

from toustorage.arrays import Bools, Floats, Ints
from toustorage.control.policy import Policy
from toustorage.errors import InputError, first_few, warn
from toustorage.grid import supply
from toustorage.grid.attached import batteries, curtailment, migrations, plans, solar, stand_ins
from toustorage.grid.attached.batteries import Links
from toustorage.grid.attached.state_texts import STATE, STATE_AT_PLAN
from toustorage.grid.attached.step import AttachedFleet, metered_mw, run_step
from toustorage.grid.attached.stepper import Stepper
from toustorage.grid.attached.voltages import VoltVarLoop
from toustorage.simulation.guards import undecided_note

FORMAT = 4
# A feeder's limit that is passed by less than this earns no warning.
_LIMIT_TOLERANCE_KW = 1e-2
# A battery's power that differs from its dispatch by more than this was changed by someone else.
_OVERWRITE_TOLERANCE_MW = 1e-9
_UNANSWERED_CHANGE = (
    "Another controller changed a power behind a meter after the batteries had acted. Add that "
    "controller to the net first, and then call attach."
)
_STATE_COLUMNS = ["soc_percent", batteries.CAPACITY, STATE, STATE_AT_PLAN]


class _SupplyCache(NamedTuple):
    switching: bytes  # the state of the net's switches for which `is_supplied` holds
    is_supplied: Bools  # by bus


class _StepDispatch(NamedTuple):
    """The present step's dispatch, kept so that it can be checked and, if need be, made again."""

    storage_rows: Ints
    battery_mw: Floats
    links: Links  # of the first plan, which has all the meters
    # These two are kept only in a net whose other controllers might change a meter's power.
    meter_mw: Floats | None
    earlier_state: pd.DataFrame | None  # the batteries' columns of `net.storage` before the step


class FleetController(Controller):  # type: ignore[misc]
    """Dispatches each battery on its load's present power. The state lives in `net.storage`.

    Attributes
    ----------
    format : int
        The version of the stored format.
    token : str
        The name of the batteries' plan in `net.tou_plan`. See `attached/plans.py`.
    later_tokens : list of str
        The names of the plans of any further sizings. Formats before 4 have none.
    steps : int
        The number of steps that the plan covers.
    first_step, last_step, pending_step : int
        The step at which this run began, the step dispatched last, and the step that pandapower
        has announced but not yet begun. Each is -1 if there is no such step.
    applied, solved : bool
        Whether this step has had a `control_step`, and whether its power flow has converged.
    three_phase : bool
        Whether the last power flow was a three-phase one.
    passed_limit : bool
        Whether the feeder's limit was passed in the last step.
    undecided : bool
        Whether this run has already warned of a setpoint of NaN.
    steps_not_settled : int
        The steps of this run in which volt-var did not settle.
    adds_name_column : bool
        Whether this controller brought the column `net.controller.name`, for `detach` to remove.
    """

    json_excludes: ClassVar = [
        *Controller.json_excludes,
        *("_plans", "_supply", "_steppers", "_policies", "_vars", "_curtailed", "_asked"),
    ]
    # A controller that is opened from a file starts with these defaults.
    _plans: Sequence[plans.Plan] = ()
    _supply: _SupplyCache | None = None
    _steppers: Sequence[Stepper] = ()
    _policies: Sequence[Policy] = ()  # a file holds no code, so the steppers then look up the names
    _vars: VoltVarLoop | None = None
    _curtailed: Sequence[curtailment.CurtailedColumn] = ()
    _asked: _StepDispatch | None = None
    later_tokens: Sequence[str] = ()
    three_phase = False
    passed_limit = False
    undecided = False
    steps_not_settled = 0

    def __init__(
        self, net: pandapowerNet, tokens: list[str], steps: int, policies: list[Policy], level: int
    ) -> None:
        self.adds_name_column = "name" not in net.controller
        super().__init__(
            net,
            "toustorage",
            level=level,
            order=1,
            initial_run=False,
            recycle={"bus_pq": True, "trafo": False, "gen": False},
        )
        self.format = FORMAT
        self.token, *self.later_tokens = tokens
        self.steps = steps
        self._policies = policies
        self.first_step = self.last_step = self.pending_step = -1
        self.applied = self.solved = False

    @classmethod
    def from_dict(cls, attributes: dict[str, object]) -> Self:
        """Restore a saved controller without `__init__`. pandapower calls this to open a net."""
        controller = cls.__new__(cls)
        controller.__setstate__(attributes)
        return controller

    def __setstate__(self, attributes: dict[str, object]) -> None:
        self.__dict__.update(attributes)
        if self.format == 1:  # which kept the plan in the controller, and not in a table
            self.token = self.plan["token"]
            self.steps = len(self.plan["period"])
            self._plans = [migrations.from_format_2(migrations.from_format_1(self.plan))]

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """Unlike a file, a copy keeps the policies, which may not be registered under any name."""
        attributes: Any = self.__getstate__()
        return self.from_dict(attributes | {"_policies": self._policies})

    @property
    def data_source(self) -> Self:
        """With `time_steps=None`, pandapower asks the first controller's source for the steps."""
        return self

    def get_time_steps_len(self) -> int:
        """The number of steps, as a pandapower data source reports it."""
        return self.steps

    def time_step(self, net: pandapowerNet, time: int | pd.Timestamp) -> None:
        """Check and note the coming step. The loads may not have their new power yet."""
        if self.format > FORMAT:
            raise InputError(f"This net's batteries have format {self.format}. Upgrade toustorage.")
        step = self._step_at(net, time) if isinstance(time, pd.Timestamp) else time
        if not isinstance(step, int | np.integer) or not 0 <= step < self.get_time_steps_len():
            raise InputError(
                f"Time step {step} is not among the {self.get_time_steps_len()} `times` given to "
                "attach. Number the steps from 0, with one time for each."
            )
        has_advanced = self.last_step > self.first_step
        is_restart = step == self.first_step or (step == 0 and has_advanced)
        if self.last_step < 0 or is_restart:
            self.first_step = int(step)
        elif step != self.last_step + 1:
            raise InputError(
                f"Time step {step} follows step {self.last_step}, but batteries need every step, "
                "in order. Run consecutive steps, or attach again to start elsewhere."
            )
        self.pending_step = int(step)

    def initialize_control(self, net: pandapowerNet) -> None:
        """Dispatch the batteries, now that the loads have this step's power."""
        self.applied = self.solved = False
        if self.pending_step >= 0:  # `runpp(run_control=True)` comes without a step
            self.last_step = self.pending_step
            self.pending_step = -1
            if self._is_leader(net):
                self._dispatch(net)
        if "vars.share" in self._loaded_plans(net)[0] and self._is_leader(net):
            self._vars = VoltVarLoop(net, self._plans_and_links(net))

    def is_converged(self, net: pandapowerNet) -> bool:
        """Whether the last power flow can stand as the step's result."""
        # Only a finished power flow shows whether the user runs balanced or three-phase ones. If
        # the controller expected the other kind, the step is solved again.
        if not self.applied or self.three_phase != _ran_three_phase(net):
            return False
        if self._meters_have_changed(net):
            return False
        return not (self._vars and self._vars.needs_another_round(net, self.three_phase))

    def control_step(self, net: pandapowerNet) -> None:
        """Prepare the net for the step's next power flow."""
        if self.applied:  # so a power flow has run in this step
            self.three_phase = _ran_three_phase(net)
            self._clear_stand_ins(net)
            if self._vars:
                self._vars.write(net)
        if self._meters_have_changed(net):
            self._dispatch_again(net)
        if self.three_phase and self._is_leader(net):
            for token, (plan, links) in zip(self._tokens, self._plans_and_links(net), strict=True):
                stand_ins.write(net, plan, links, token)
        self.applied = True

    def finalize_control(self, net: pandapowerNet) -> None:
        """Raise an error if the step did not converge, or if the dispatch was overwritten."""
        # pandapower may miss a failure: runpp_3ph takes NaN for convergence, and a time series
        # that reads its results in a batch does not look whether a step converged.
        if self.three_phase:
            self._clear_stand_ins(net)
            has_failed = net.res_bus_3ph.vm_a_pu.isna().all()
        else:
            has_failed = net._ppc is not None and not net._ppc.get("success", True)
        if has_failed:
            self._warn_of_failure(net)
            raise LoadflowNotConverged(f"No convergence at {self._step_label(net)}.")
        self.solved = True
        if self._meters_have_changed(net):
            warn([_UNANSWERED_CHANGE])
        self._refuse_overwritten_power(net)
        if self._vars and not self._vars.is_settled:
            self.steps_not_settled += 1
            when = self._step_label(net)
            warn([f"Volt-var did not settle at {when}. Give a curve that is less steep."])

    def finalize_step(self, net: pandapowerNet, time: int) -> None:
        """Give curtailed generators their power back, and warn of a step without a result."""
        self._undo_curtailment(net)
        if not self.solved:
            self._warn_of_failure(net)

    def set_active(self, net: pandapowerNet, in_service: bool) -> None:
        """Switch the controller on or off. Switching off also sets the batteries' power to 0."""
        super().set_active(net, in_service)
        if not in_service:
            for _, links in self._plans_and_links(net):
                net.storage.loc[net.storage.index[links.storage_rows], ["p_mw", "q_mvar"]] = 0.0

    @property
    def _tokens(self) -> list[str]:
        return [self.token, *self.later_tokens]

    def _dispatch(self, net: pandapowerNet) -> None:
        """Set the power of the new solar and of the batteries for `last_step`."""
        is_supplied = self._supplied_buses(net)
        # A step that did not converge may have left its changes in the net.
        self._clear_stand_ins(net)
        self._undo_curtailment(net)

        fleets = self._fleets(net)
        step = self.last_step
        is_first = step == self.first_step
        for token, fleet in zip(self._tokens, fleets, strict=True):
            solar.set_power(net, fleet.plan, token, step)
        self.steps_not_settled = 0 if is_first else self.steps_not_settled

        may_change = _has_active_controllers(net)
        earlier_state = net.storage.filter(_STATE_COLUMNS).copy() if may_change else None
        outcome = run_step(net, fleets, is_supplied, step, is_first)
        links = fleets[0].links
        if outcome.curtailed_mw.any():
            self._curtailed = curtailment.curtail(
                net, links.meters_by_table, is_supplied, outcome.curtailed_mw
            )
        storage_rows = np.concatenate([fleet.links.storage_rows for fleet in fleets])
        self._asked = _StepDispatch(
            storage_rows,
            batteries.flowing_mw(net, storage_rows),
            links,
            meter_mw=metered_mw(net, links, is_supplied) if may_change else None,
            earlier_state=earlier_state,
        )

        # Warn where a trouble begins, and not at every step that has the trouble.
        if is_first or not self.undecided:
            for fleet, is_undecided in zip(fleets, outcome.is_undecided, strict=True):
                warn(undecided_note(fleet.stepper.policy, is_undecided))
            self.undecided = any(map(np.any, outcome.is_undecided))
        was_over_limit = self.passed_limit and not is_first
        self.passed_limit = outcome.over_limit_kw > _LIMIT_TOLERANCE_KW
        if self.passed_limit and not was_over_limit:
            warn([f"From {self._step_label(net)} the batteries cannot hold the feeder's limit."])

    def _meters_have_changed(self, net: pandapowerNet) -> bool:
        """Whether another controller has changed a meter's power since the dispatch."""
        if self._asked is None or self._asked.meter_mw is None:
            return False
        meter_mw = metered_mw(net, self._asked.links, self._supplied_buses(net))
        return bool((np.abs(meter_mw - self._asked.meter_mw) > _OVERWRITE_TOLERANCE_MW).any())

    def _dispatch_again(self, net: pandapowerNet) -> None:
        """Take this step's dispatch back, and answer the meters as they are now."""
        if self._asked is not None and self._asked.earlier_state is not None:
            earlier_state = self._asked.earlier_state
            net.storage[list(earlier_state)] = earlier_state
            self._dispatch(net)

    def _loaded_plans(self, net: pandapowerNet) -> Sequence[plans.Plan]:
        if not self._plans:
            self._plans = [plans.load(net, token) for token in self._tokens]
            if self.format == 2:
                self._plans = [migrations.from_format_2(plan) for plan in self._plans]
        return self._plans

    def _plans_and_links(self, net: pandapowerNet) -> list[tuple[plans.Plan, Links]]:
        return [
            (plan, batteries.find_links(net, plan, token, load_token=self.token))
            for plan, token in zip(self._loaded_plans(net), self._tokens, strict=True)
        ]

    def _fleets(self, net: pandapowerNet) -> list[AttachedFleet]:
        if not self._steppers:
            plans_and_policies = zip_longest(self._loaded_plans(net), self._policies)
            self._steppers = [Stepper(plan, policy) for plan, policy in plans_and_policies]
        return [
            AttachedFleet(plan, stepper, links)
            for (plan, links), stepper in zip(
                self._plans_and_links(net), self._steppers, strict=True
            )
        ]

    def _clear_stand_ins(self, net: pandapowerNet) -> None:
        for token in self._tokens:
            stand_ins.clear(net, token)

    def _supplied_buses(self, net: pandapowerNet) -> Bools:
        """Whether each bus has supply. The net is searched only after something was switched."""
        switching = supply.switching_state(net)
        if self._supply is None or self._supply.switching != switching:
            self._supply = _SupplyCache(switching, supply.supplied(net))
        return self._supply.is_supplied

    def _undo_curtailment(self, net: pandapowerNet) -> None:
        curtailment.restore(net, self._curtailed)
        self._curtailed = ()

    def _refuse_overwritten_power(self, net: pandapowerNet) -> None:
        dispatched, self._asked = self._asked, None
        if dispatched is None:
            return
        change_mw = batteries.flowing_mw(net, dispatched.storage_rows) - dispatched.battery_mw
        is_changed = abs(change_mw) > _OVERWRITE_TOLERANCE_MW
        if is_changed.any():
            rows = net.storage.index[dispatched.storage_rows[is_changed]]
            raise InputError(
                f"At {self._step_label(net)} another controller changed the power of rows "
                f"{first_few(rows)} of net.storage, so their stored energy would be wrong. Take "
                "them out of that controller. For vars, give attach a volt_var; to limit the "
                "power, set max_p_mw or min_p_mw."
            )

    def _step_at(self, net: pandapowerNet, time: pd.Timestamp) -> int | pd.Timestamp:
        """The number of the step that starts at `time`, or `time` itself if no step does."""
        minute = time.tz_localize(None).to_datetime64().astype("datetime64[m]").astype(int)
        steps = np.flatnonzero(self._loaded_plans(net)[0]["clock_minutes"] == minute).tolist()
        # When clocks go back, two steps have the same time. Prefer the step that is due.
        if self.last_step + 1 in steps:
            return self.last_step + 1
        return steps[0] if steps else time

    def _step_label(self, net: pandapowerNet) -> str:
        """The present step's number and time, for a message."""
        minute = int(self._loaded_plans(net)[0]["clock_minutes"][self.last_step])
        return f"step {self.last_step} ({np.datetime64(minute, 'm')})"

    def _warn_of_failure(self, net: pandapowerNet) -> None:
        when = self._step_label(net)
        warn([f"No convergence at {when}: what pandapower logs for it is not a result."])

    def _is_leader(self, net: pandapowerNet) -> bool:
        """A net merged with its own copy has this controller twice. The first one drives all."""
        in_service = net.controller["in_service"].to_numpy(bool)
        for controller in net.controller["object"].to_numpy()[in_service]:
            if getattr(controller, "token", None) == self.token:
                return controller is self
        return True


def _has_active_controllers(net: pandapowerNet) -> bool:
    """Whether any controller may set powers within pandapower's control loop."""
    controllers = net.controller["object"].to_numpy()[net.controller["in_service"].to_numpy(bool)]
    return any(type(other) not in (ConstControl, FleetController) for other in controllers)


def _ran_three_phase(net: pandapowerNet) -> bool:
    return bool(net.get("_options", {}).get("mode") == "pf_3ph")
