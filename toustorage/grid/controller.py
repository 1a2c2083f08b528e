"""The pandapower controller for all attached batteries.

Saved nets name this module and class, and hold the attributes as they are: they are a file format.
Only numeric arrays and plain Python values survive `to_json`, so nothing else is kept here.
"""

from typing import Any, Self

import numpy as np
from pandapower import pandapowerNet
from pandapower.control.basic_controller import Controller
from pandapower.powerflow import LoadflowNotConverged

from toustorage.errors import InputError, warn
from toustorage.kernels import dispatch as rule

FORMAT = 1
KEY = "tou_key"  # on a load and on its battery: text survives reindexing and merging
STATE = ("soc_percent", "tou_recent_kw", "tou_stretch_kwh", "tou_stretch_hours")


class FleetController(Controller):  # type: ignore[misc]
    """Dispatches each battery on its load's present power. The state lives in `net.storage`."""

    def __init__(self, net: pandapowerNet, plan: dict[str, Any]) -> None:
        self.adds_name_column = "name" not in net.controller
        # Ahead of all other levels and without a run of its own: one power flow a step.
        recycle = {"bus_pq": True, "trafo": False, "gen": False}
        super().__init__(net, "toustorage", level=-1, order=1, initial_run=False, recycle=recycle)
        self.format = FORMAT
        self.plan = plan
        self.first_step = self.last_step = self.pending_step = -1
        self.applied = self.solved = False

    @property
    def data_source(self) -> Self:
        """With `time_steps=None`, pandapower asks the first controller how many there are."""
        return self

    def get_time_steps_len(self) -> int:
        return len(self.plan["period"])

    def time_step(self, net: pandapowerNet, time: Any) -> None:
        # Only note the step: the load may not have its new power yet.
        if self.format != FORMAT:
            raise InputError(f"This net's batteries have format {self.format}. Upgrade toustorage.")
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
                self._dispatch(net, self.last_step)

    def is_converged(self, net: pandapowerNet) -> bool:
        return self.applied

    def control_step(self, net: pandapowerNet) -> None:
        self.applied = True

    def finalize_control(self, net: pandapowerNet) -> None:
        # When pandapower reads results in a batch, it does not look whether a step converged.
        if net._ppc is not None and not net._ppc.get("success", True):
            self._report_failure()
            raise LoadflowNotConverged(f"No convergence at {self._now()}.")
        self.solved = True

    def finalize_step(self, net: pandapowerNet, time: Any) -> None:
        if not self.solved:
            self._report_failure()

    def _report_failure(self) -> None:
        warn([f"No convergence at {self._now()}: what pandapower logs for it is not a result."])

    def set_active(self, net: pandapowerNet, in_service: bool) -> None:
        """Switched off this way, the controller does not leave its last power in the table."""
        super().set_active(net, in_service)
        if not in_service:
            net.storage.loc[net.storage.index[self._rows(net)[0]], "p_mw"] = 0.0

    def _now(self) -> str:
        minute = np.datetime64(int(self.plan["clock_minutes"][self.last_step]), "m")
        return f"step {self.last_step} ({minute})"

    def _leads(self, net: pandapowerNet) -> bool:
        """A net merged with its own copy has this controller twice. The first drives all."""
        table = net.controller
        active = table["object"].to_numpy()[table["in_service"].to_numpy(bool)]
        twins = (
            one for one in active if getattr(one, "plan", {}).get("token") == self.plan["token"]
        )
        return next(twins, self) is self

    def _rows(self, net: pandapowerNet) -> Any:
        """Our batteries' positions in `net.storage`, `net.load` (or -1) and the plan."""
        load, storage, prefix = net.load, net.storage, f"{self.plan['token']}:"
        loads = {
            pair: i
            for i, pair in enumerate(zip(load[KEY].tolist(), load["bus"].tolist(), strict=True))
        }
        rows = [
            (i, loads.get((key, bus), -1), int(key[len(prefix) :]))
            for i, (key, bus) in enumerate(
                zip(storage[KEY].tolist(), storage["bus"].tolist(), strict=True)
            )
            if isinstance(key, str) and key.startswith(prefix)
        ]
        return np.array(rows, int).reshape(-1, 3).T

    def _dispatch(self, net: pandapowerNet, t: int) -> None:
        plan, load, storage = self.plan, net.load, net.storage
        rows, loads, own = self._rows(net)
        hours, efficiency = plan["hours"], plan["efficiency"]
        capacity_kwh = 1e3 * storage["max_e_mwh"].to_numpy(float)[rows]
        soc, recent_kw, stretch_kwh, stretch_hours = (
            storage[name].to_numpy(float)[rows] for name in STATE
        )
        if t == self.first_step:
            soc, recent_kw = 0 * soc, plan["mean_kw"][own]
        elif plan["opens"][t]:
            weight = plan["days_per_hour"][t - 1]
            recent_kw = rule.remember(np, recent_kw, stretch_kwh, stretch_hours, weight)
        if t == self.first_step or plan["opens"][t]:
            stretch_kwh, stretch_hours = 0 * stretch_kwh, 0 * stretch_hours

        buses = net.bus.index.get_indexer(storage["bus"].to_numpy()[rows])
        live = (
            storage["in_service"].to_numpy(bool)[rows] & net.bus["in_service"].to_numpy(bool)[buses]
        )
        live &= (loads >= 0) & np.append(load["in_service"].to_numpy(bool), False)[loads]
        load_mw = np.append(load["p_mw"].to_numpy(float) * load["scaling"].to_numpy(float), 0)[
            loads
        ]
        net_kwh = np.where(live, 1e3 * load_mw * hours, np.nan)

        period = plan["period"][t]
        levels_kwh = plan["base"][period][:, own] + plan["slope"][period][:, own] * recent_kw
        before = soc / 100 * capacity_kwh
        after = rule.dispatch(
            np,
            before,
            net_kwh,
            rule.within(np, levels_kwh, capacity_kwh),
            plan["pace"][t],
            plan["steps_left"][t],
            plan["limit_share"] * capacity_kwh,
            efficiency,
        )
        written = (
            rule.at_meter(np, after - before, efficiency) / hours / 1e3,
            100 * after / np.maximum(capacity_kwh, 1e-12),
            recent_kw,
            stretch_kwh + np.nan_to_num(net_kwh),
            stretch_hours + hours * ~np.isnan(net_kwh),
        )
        for name, values in zip(("p_mw", *STATE), written, strict=True):
            column = storage[name].to_numpy(float, copy=True)
            column[rows] = values
            storage[name] = column
