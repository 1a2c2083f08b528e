"""The pandapower controller for all attached batteries.

Saved nets name this module and class, and hold the attributes as they are: they are a file format.
Only numeric arrays and plain Python values survive `to_json`, so nothing else is kept here.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control.basic_controller import Controller
from pandapower.powerflow import LoadflowNotConverged

from toustorage.arrays import Bools, Floats
from toustorage.control.policy import Policy
from toustorage.errors import InputError, first_few, warn
from toustorage.grid import supply
from toustorage.grid.attached import batteries, curtailment, migrations, plans, solar
from toustorage.grid.attached.stepper import Stepper
from toustorage.grid.attached.voltages import Vars
from toustorage.readers.nets import power_columns
from toustorage.simulation.guards import undecided_note

FORMAT = 3


class FleetController(Controller):  # type: ignore[misc]
    """Dispatches each battery on its load's present power. The state lives in `net.storage`."""

    json_excludes: ClassVar = [
        *Controller.json_excludes,
        *("_plan", "_supply", "_stepper", "_policy", "_vars", "_curtailed", "_asked"),
    ]
    _plan: plans.Plan | None = None
    _supply: tuple[bytes, Bools] | None = None
    _stepper: Stepper | None = None
    _policy: Policy | None = None  # no file holds it, so one that is opened finds it by its name
    _vars: Vars | None = None
    _curtailed: Sequence[curtailment.Change] = ()
    _asked: tuple[batteries.Links, Floats] | None = None  # the batteries' power in this step
    three_phase = passed_limit = undecided = False
    steps_not_settled = 0  # of volt-var, in this run

    def __init__(
        self, net: pandapowerNet, token: str, steps: int, policy: Policy, follows_voltage: bool
    ) -> None:
        self.adds_name_column = "name" not in net.controller
        # Ahead of all other levels and without a run of its own: one power flow a step.
        # Vars settle together with tap changers and the like, whose level is 0 unless set.
        recycle = {"bus_pq": True, "trafo": False, "gen": False}
        super().__init__(
            net,
            "toustorage",
            level=0 if follows_voltage else -1,
            order=1,
            initial_run=False,
            recycle=recycle,
        )
        self.format, self.token, self.steps = FORMAT, token, steps
        self._policy = policy
        self.first_step = self.last_step = self.pending_step = -1
        self.applied = self.solved = False

    @classmethod
    def from_dict(cls, attributes: dict[str, Any]) -> Self:
        """pandapower's way in for a saved controller, which skips `__init__`."""
        controller = cls.__new__(cls)
        controller.__setstate__(attributes)
        return controller

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        self.__dict__.update(attributes)
        if self.format == 1:  # it holds its plan itself
            self.token, self.steps = self.plan["token"], len(self.plan["period"])
            self._plan = migrations.from_format_2(migrations.from_format_1(self.plan))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        attributes: Any = self.__getstate__()
        return self.from_dict(attributes | {"_policy": self._policy})

    def _loaded(self, net: pandapowerNet) -> plans.Plan:
        if self._plan is None:
            self._plan = plans.load(net, self.token)
            self._plan = migrations.from_format_2(self._plan) if self.format == 2 else self._plan
        return self._plan

    @property
    def data_source(self) -> Self:
        """With `time_steps=None`, pandapower asks the first controller how many there are."""
        return self

    def get_time_steps_len(self) -> int:
        return self.steps

    def time_step(self, net: pandapowerNet, time: int | pd.Timestamp) -> None:
        # Only note the step: the load may not have its new power yet.
        if self.format > FORMAT:
            raise InputError(f"This net's batteries have format {self.format}. Upgrade toustorage.")
        time = self._numbered(net, time) if isinstance(time, pd.Timestamp) else time
        if not isinstance(time, int | np.integer) or not 0 <= time < self.get_time_steps_len():
            raise InputError(
                f"Time step {time} is not among the {self.get_time_steps_len()} `times` given to "
                "attach. Number the steps from 0, with one time for each."
            )
        ran_forward = self.last_step > self.first_step
        restarts = time == self.first_step or (time == 0 and ran_forward)
        if self.last_step < 0 or restarts:
            self.first_step = int(time)
        elif time != self.last_step + 1:
            raise InputError(
                f"Time step {time} follows step {self.last_step}, but batteries need every step, "
                "in order. Run consecutive steps, or attach again to start elsewhere."
            )
        self.pending_step = int(time)

    def initialize_control(self, net: pandapowerNet) -> None:
        self.applied = self.solved = False
        if self.pending_step >= 0:  # `runpp(run_control=True)` comes without a step
            self.last_step, self.pending_step = self.pending_step, -1
            if self._leads(net):
                self._dispatch(net)
        if "vars.share" in self._loaded(net) and self._leads(net):
            self._vars = Vars(net, self._loaded(net), self._links(net))

    def is_converged(self, net: pandapowerNet) -> bool:
        # Only a power flow shows which kind is being run. If it is news, the step is solved again.
        ready = self.applied and self.three_phase == _ran_three_phase(net)
        return ready and not (self._vars and self._vars.move(net, self.three_phase))

    def control_step(self, net: pandapowerNet) -> None:
        if self.applied:
            self.three_phase = _ran_three_phase(net)
            self._clear_stand_ins(net)
            if self._vars:
                self._vars.write(net)
        if self.three_phase and self._leads(net):
            batteries.stand_in(net, self._loaded(net), self._links(net), self.token)
        self.applied = True

    def finalize_control(self, net: pandapowerNet) -> None:
        # runpp_3ph takes NaN for convergence. When pandapower reads results in a batch, it does
        # not look whether a step converged.
        if self.three_phase:
            self._clear_stand_ins(net)
            failed = net.res_bus_3ph.vm_a_pu.isna().all()
        else:
            failed = net._ppc is not None and not net._ppc.get("success", True)
        if failed:
            self._report_failure(net)
            raise LoadflowNotConverged(f"No convergence at {self._now(net)}.")
        self.solved = True
        self._refuse_overwritten(net)
        if self._vars and not self._vars.settled:
            self.steps_not_settled += 1
            warn([f"Volt-var did not settle at {self._now(net)}. Give a curve that is less steep."])

    def finalize_step(self, net: pandapowerNet, time: int) -> None:
        self._restore(net)
        if not self.solved:
            self._report_failure(net)

    def set_active(self, net: pandapowerNet, in_service: bool) -> None:
        """Switched off this way, the controller does not leave its last power in the table."""
        super().set_active(net, in_service)
        if not in_service:
            net.storage.loc[net.storage.index[self._links(net).storage], ["p_mw", "q_mvar"]] = 0.0

    def _dispatch(self, net: pandapowerNet) -> None:
        switching = supply.switching(net)
        if self._supply is None or self._supply[0] != switching:
            self._supply = switching, supply.supplied(net)
        self._clear_stand_ins(net)  # of a step that did not converge
        self._restore(net)
        plan, links, t = self._loaded(net), self._links(net), self.last_step
        stepper = self._stepper = self._stepper or Stepper(plan, self._policy)
        solar.shine(net, plan, self.token, t)
        first = t == self.first_step
        buses, self.steps_not_settled = self._supply[1], self.steps_not_settled * (not first)
        over_kw, undecided, curtailed_mw = batteries.step(
            net, plan, stepper, links, buses, t, first
        )
        self._asked = links, batteries.flowing_mw(net, links)
        if curtailed_mw.any():
            self._curtailed = curtailment.curtail(net, links.meter_of, buses, curtailed_mw)
        if first or not self.undecided:
            warn(undecided_note(stepper.policy, undecided))
            self.undecided = bool(undecided.any())
        was_over, self.passed_limit = self.passed_limit and not first, over_kw > 1e-2
        if self.passed_limit and not was_over:
            warn([f"From {self._now(net)} the batteries cannot hold the feeder's limit."])

    def _restore(self, net: pandapowerNet) -> None:
        curtailment.restore(net, self._curtailed)
        self._curtailed = ()

    def _refuse_overwritten(self, net: pandapowerNet) -> None:
        asked, self._asked = self._asked, None
        if asked and (changed := abs(batteries.flowing_mw(net, asked[0]) - asked[1]) > 1e-9).any():
            raise InputError(
                f"At {self._now(net)} another controller changed the power of rows "
                f"{first_few(net.storage.index[asked[0].storage[changed]])} of net.storage, so their "
                "stored energy would be wrong. Take them out of that controller. For vars, give "
                "attach a volt_var; to limit the power, set max_p_mw or min_p_mw."
            )

    def _numbered(self, net: pandapowerNet, time: pd.Timestamp) -> int | pd.Timestamp:
        """The step at a time, if there is one. In the hour that repeats, the one that is due."""
        minute = time.tz_localize(None).to_datetime64().astype("datetime64[m]").astype(int)
        steps = np.flatnonzero(self._loaded(net)["clock_minutes"] == minute).tolist()
        return self.last_step + 1 if self.last_step + 1 in steps else next(iter(steps), time)

    def _links(self, net: pandapowerNet) -> batteries.Links:
        return batteries.link(net, self._loaded(net), self.token)

    def _clear_stand_ins(self, net: pandapowerNet) -> None:
        """Or a balanced power flow would count the batteries twice."""
        if len(rows := batteries.stand_ins(net, self.token)):
            net.asymmetric_sgen.loc[
                rows, [name for kind in "pq" for name in power_columns("asymmetric_sgen", kind)]
            ] = 0.0

    def _report_failure(self, net: pandapowerNet) -> None:
        warn([f"No convergence at {self._now(net)}: what pandapower logs for it is not a result."])

    def _now(self, net: pandapowerNet) -> str:
        minute = np.datetime64(int(self._loaded(net)["clock_minutes"][self.last_step]), "m")
        return f"step {self.last_step} ({minute})"

    def _leads(self, net: pandapowerNet) -> bool:
        """A net merged with its own copy has this controller twice. The first drives all."""
        table = net.controller
        active = table["object"].to_numpy()[table["in_service"].to_numpy(bool)]
        twins = (one for one in active if getattr(one, "token", None) == self.token)
        return next(twins, self) is self


def _ran_three_phase(net: pandapowerNet) -> bool:
    return bool(net.get("_options", {}).get("mode") == "pf_3ph")
