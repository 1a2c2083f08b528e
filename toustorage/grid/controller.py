"""The pandapower controller that runs all attached batteries.

`attach` adds one `FleetController` to a net. In each step of a time series, pandapower then calls:

1. `time_step`, which notes the step's number.
2. `initialize_control`, which sets the batteries' power by means of `attached/step.py`.
3. `is_converged` and `control_step`, in a loop with the power flow.
4. `finalize_control` and `finalize_step`, which check the result and tidy the net.

Saved nets name this module and class, and hold the attributes as they are. So the path and the
attributes are a file format. Only numeric arrays and plain Python values survive `to_json`, and any
other attribute must be listed in `json_excludes`.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control.basic_controller import Controller
from pandapower.powerflow import LoadflowNotConverged

from toustorage.arrays import Bools, Floats
from toustorage.control.policy import Policy
from toustorage.errors import InputError, first_few, warn
from toustorage.grid import supply
from toustorage.grid.attached import batteries, curtailment, migrations, plans, solar, stand_ins
from toustorage.grid.attached.batteries import Links
from toustorage.grid.attached.step import run_step
from toustorage.grid.attached.stepper import Stepper
from toustorage.grid.attached.voltages import VoltVarLoop
from toustorage.simulation.guards import undecided_note

FORMAT = 3
# A feeder's limit that is passed by less than this earns no warning.
_LIMIT_TOLERANCE_KW = 1e-2
# A battery's power that differs from its dispatch by more than this was changed by someone else.
_OVERWRITE_TOLERANCE_MW = 1e-9


class _SupplyCache(NamedTuple):
    switching: bytes  # the state of the net's switches for which `is_supplied` holds
    is_supplied: Bools  # by bus


class _DispatchedPower(NamedTuple):
    links: Links
    battery_mw: Floats


class FleetController(Controller):  # type: ignore[misc]
    """Dispatches each battery on its load's present power. The state lives in `net.storage`.

    Attributes
    ----------
    format : int
        The version of the stored format.
    token : str
        The name of the batteries' plan in `net.tou_plan`. See `attached/plans.py`.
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
        *("_plan", "_supply", "_stepper", "_policy", "_vars", "_curtailed", "_asked"),
    ]
    # A controller that is opened from a file starts with these defaults.
    _plan: plans.Plan | None = None
    _supply: _SupplyCache | None = None
    _stepper: Stepper | None = None
    _policy: Policy | None = None  # a file holds no code, so the stepper then looks up the name
    _vars: VoltVarLoop | None = None
    _curtailed: Sequence[curtailment.CurtailedColumn] = ()
    _asked: _DispatchedPower | None = None  # in this step
    three_phase = False
    passed_limit = False
    undecided = False
    steps_not_settled = 0

    def __init__(
        self, net: pandapowerNet, token: str, steps: int, policy: Policy, follows_voltage: bool
    ) -> None:
        self.adds_name_column = "name" not in net.controller
        # At level -1 and without an initial run, the batteries act before all other controllers,
        # and a step needs only one power flow. Volt-var must settle together with tap changers
        # and the like, whose level is 0 by default.
        super().__init__(
            net,
            "toustorage",
            level=0 if follows_voltage else -1,
            order=1,
            initial_run=False,
            recycle={"bus_pq": True, "trafo": False, "gen": False},
        )
        self.format = FORMAT
        self.token = token
        self.steps = steps
        self._policy = policy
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
            self._plan = migrations.from_format_2(migrations.from_format_1(self.plan))

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """Unlike a file, a copy keeps the policy, which may not be registered under any name."""
        attributes: Any = self.__getstate__()
        return self.from_dict(attributes | {"_policy": self._policy})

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
        plan = self._loaded_plan(net)
        if "vars.share" in plan and self._is_leader(net):
            self._vars = VoltVarLoop(net, plan, self._links(net))

    def is_converged(self, net: pandapowerNet) -> bool:
        """Whether the last power flow can stand as the step's result."""
        # Only a finished power flow shows whether the user runs balanced or three-phase ones. If
        # the controller expected the other kind, the step is solved again.
        if not self.applied or self.three_phase != _ran_three_phase(net):
            return False
        return not (self._vars and self._vars.needs_another_round(net, self.three_phase))

    def control_step(self, net: pandapowerNet) -> None:
        """Prepare the net for the step's next power flow."""
        if self.applied:  # so a power flow has run in this step
            self.three_phase = _ran_three_phase(net)
            stand_ins.clear(net, self.token)
            if self._vars:
                self._vars.write(net)
        if self.three_phase and self._is_leader(net):
            stand_ins.write(net, self._loaded_plan(net), self._links(net), self.token)
        self.applied = True

    def finalize_control(self, net: pandapowerNet) -> None:
        """Raise an error if the step did not converge, or if the dispatch was overwritten."""
        # pandapower may miss a failure: runpp_3ph takes NaN for convergence, and a time series
        # that reads its results in a batch does not look whether a step converged.
        if self.three_phase:
            stand_ins.clear(net, self.token)
            has_failed = net.res_bus_3ph.vm_a_pu.isna().all()
        else:
            has_failed = net._ppc is not None and not net._ppc.get("success", True)
        if has_failed:
            self._warn_of_failure(net)
            raise LoadflowNotConverged(f"No convergence at {self._step_label(net)}.")
        self.solved = True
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
            rows = net.storage.index[self._links(net).storage_rows]
            net.storage.loc[rows, ["p_mw", "q_mvar"]] = 0.0

    def _dispatch(self, net: pandapowerNet) -> None:
        """Set the power of the new solar and of the batteries for `last_step`."""
        is_supplied = self._supplied_buses(net)
        # A step that did not converge may have left its changes in the net.
        stand_ins.clear(net, self.token)
        self._undo_curtailment(net)

        plan, links = self._loaded_plan(net), self._links(net)
        if self._stepper is None:
            self._stepper = Stepper(plan, self._policy)
        step = self.last_step
        is_first = step == self.first_step
        solar.set_power(net, plan, self.token, step)
        self.steps_not_settled = 0 if is_first else self.steps_not_settled

        outcome = run_step(net, plan, self._stepper, links, is_supplied, step, is_first)
        self._asked = _DispatchedPower(links, batteries.flowing_mw(net, links))
        if outcome.curtailed_mw.any():
            self._curtailed = curtailment.curtail(
                net, links.meters_by_table, is_supplied, outcome.curtailed_mw
            )

        # Warn where a trouble begins, and not at every step that has the trouble.
        if is_first or not self.undecided:
            warn(undecided_note(self._stepper.policy, outcome.is_undecided))
            self.undecided = bool(outcome.is_undecided.any())
        was_over_limit = self.passed_limit and not is_first
        self.passed_limit = outcome.over_limit_kw > _LIMIT_TOLERANCE_KW
        if self.passed_limit and not was_over_limit:
            warn([f"From {self._step_label(net)} the batteries cannot hold the feeder's limit."])

    def _loaded_plan(self, net: pandapowerNet) -> plans.Plan:
        if self._plan is None:
            self._plan = plans.load(net, self.token)
            if self.format == 2:
                self._plan = migrations.from_format_2(self._plan)
        return self._plan

    def _links(self, net: pandapowerNet) -> Links:
        return batteries.find_links(net, self._loaded_plan(net), self.token)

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
        change_mw = batteries.flowing_mw(net, dispatched.links) - dispatched.battery_mw
        is_changed = abs(change_mw) > _OVERWRITE_TOLERANCE_MW
        if is_changed.any():
            rows = net.storage.index[dispatched.links.storage_rows[is_changed]]
            raise InputError(
                f"At {self._step_label(net)} another controller changed the power of rows "
                f"{first_few(rows)} of net.storage, so their stored energy would be wrong. Take "
                "them out of that controller. For vars, give attach a volt_var; to limit the "
                "power, set max_p_mw or min_p_mw."
            )

    def _step_at(self, net: pandapowerNet, time: pd.Timestamp) -> int | pd.Timestamp:
        """The number of the step that starts at `time`, or `time` itself if no step does."""
        minute = time.tz_localize(None).to_datetime64().astype("datetime64[m]").astype(int)
        steps = np.flatnonzero(self._loaded_plan(net)["clock_minutes"] == minute).tolist()
        # When clocks go back, two steps have the same time. Prefer the step that is due.
        if self.last_step + 1 in steps:
            return self.last_step + 1
        return steps[0] if steps else time

    def _step_label(self, net: pandapowerNet) -> str:
        """The present step's number and time, for a message."""
        minute = int(self._loaded_plan(net)["clock_minutes"][self.last_step])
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


def _ran_three_phase(net: pandapowerNet) -> bool:
    return bool(net.get("_options", {}).get("mode") == "pf_3ph")
