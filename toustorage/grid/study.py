"""What the batteries do to a feeder: power flows over all the readings, before and after."""

import copy
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage import registry
from toustorage.errors import InputError, number, one_of, some, warn
from toustorage.grid.attachment import detach, match
from toustorage.grid.flows import Flows, Unsuitable
from toustorage.grid.results import Limits, Study, summarise
from toustorage.inputs.meters import filled, filled_note, positions, select, with_values
from toustorage.readers.meter_files import MeterSource, read_meters
from toustorage.sizing import accounts
from toustorage.sizing.replay import replay_rows
from toustorage.sizing.sizing import Sizing

ORDERS = ("payback", "random")


def impact(
    net: pandapowerNet,
    sizing: Sizing,
    meters: MeterSource,
    charging: str = "immediate",
    *,
    loads: Mapping[int, Hashable] | None = None,
    adoption: float = 1.0,
    order: str = "payback",
    seed: int = 0,
    vm_limits_pu: tuple[float, float] = (0.9, 1.1),
    max_loading_percent: float = 100.0,
    solver: str | None = None,
) -> Study:
    """Solve the feeder for every reading, without and with the batteries. `net` is left unchanged.

    loads: customers by index of load, if not by name. Other loads stay as they are.
    adoption: the share that buys, of the customers whom a battery pays.
    order: who buys first: those with the shortest "payback", or "random" ones by `seed`.
    vm_limits_pu, max_loading_percent: beyond these, a step counts as in violation.
    solver: the name of one. Without it, a plugin's if the net suits it, and else pandapower.
    """
    limits = Limits.checked(vm_limits_pu, max_loading_percent)
    feeder = _Feeder(net, sizing, meters, charging, loads, order, seed, solver)
    adopters = feeder.adopters(adoption)
    cases = {"before": feeder.solve([]), "after": feeder.solve(adopters)}
    table, worst = summarise(feeder.net, cases, feeder.times, feeder.hours, limits)
    failed = {case: feeder.times[np.isnan(flows.import_kw)] for case, flows in cases.items()}
    return Study(
        table,
        worst,
        pd.DataFrame(cases["after"].vm_pu, feeder.times, net.bus.index),
        pd.DataFrame(cases["before"].vm_pu, feeder.times, net.bus.index),
        pd.DataFrame({case: flows.import_kw for case, flows in cases.items()}, feeder.times),
        failed,
        feeder.customers,
        adopters,
        charging,
        limits,
        feeder.solver,
        feeder.reason,
        tuple(feeder.notes),
    )


def adoption_sweep(
    net: pandapowerNet,
    sizing: Sizing,
    meters: MeterSource,
    charging: str = "immediate",
    *,
    shares: Sequence[float] = (0, 0.25, 0.5, 0.75, 1),
    loads: Mapping[int, Hashable] | None = None,
    order: str = "payback",
    seed: int = 0,
    vm_limits_pu: tuple[float, float] = (0.9, 1.1),
    max_loading_percent: float = 100.0,
    solver: str | None = None,
) -> pd.DataFrame:
    """The figures of `impact` for each share of adoption, with `batteries` and `capacity_kwh`.

    Those who buy at one share also buy at every larger one.
    """
    limits = Limits.checked(vm_limits_pu, max_loading_percent)
    if not len(shares):
        raise InputError("shares is empty. Give at least one, from 0 to 1.")
    feeder = _Feeder(net, sizing, meters, charging, loads, order, seed, solver)
    rows = []
    for share, adopters in [(share, feeder.adopters(share)) for share in shares]:
        table, _ = summarise(
            feeder.net, {share: feeder.solve(adopters)}, feeder.times, feeder.hours, limits
        )
        rows.append(
            table.assign(
                batteries=len(adopters), capacity_kwh=feeder.owners.capacity_kwh[adopters].sum()
            )
        )
    return pd.concat(rows).rename_axis("adoption")


class _Feeder:
    """A copy of the net, with the power of each matched load and of its battery at every step."""

    def __init__(
        self,
        net: pandapowerNet,
        sizing: Sizing,
        meters: MeterSource,
        charging: str,
        loads: Mapping[int, Hashable] | None,
        order: str,
        seed: int,
        solver: str | None,
    ) -> None:
        one_of("order", order, ORDERS)
        self._solvers = registry.offered("power_flows")
        self.solver, self.reason = "", "it was asked for"
        if solver is not None:
            self._solvers = {solver: registry.named("power_flow", solver)}
        elif len(self._solvers) == 1:
            self.reason = "no other solver is installed"
        else:
            self.reason = "it is installed and suits the net"
        rows, meters = match(net, sizing, loads), read_meters(meters)
        customers = sizing.table.index[rows]
        columns = positions(meters.kwh.columns, customers)
        if (columns < 0).any():
            raise InputError(
                f"There are no readings for {some(customers[columns < 0])}. Add them, or "
                "leave those loads out."
            )
        kwh = select(meters, columns).kwh.to_numpy()
        read = ~np.isnan(kwh)
        self.notes: list[str] = []
        if not (usable := read.any(axis=0)).all():
            self._note(
                f"No usable readings, so their loads stay as they are: {some(customers[~usable])}."
            )
            rows, kwh, read = rows[usable], kwh[:, usable], read[:, usable]

        self.net = copy.deepcopy(net)
        detach(self.net)
        load = self.net.load.loc[rows.index]
        self.net.load.loc[rows.index, "scaling"] = 1.0
        live = load.in_service & self.net.bus.in_service[load.bus].to_numpy()
        scaled = with_values(meters, kwh * (load.scaling * live).to_numpy(float))
        battery_kwh = replay_rows(sizing, rows.to_numpy(), scaled, charging).battery_kwh
        steps = np.flatnonzero(read.any(axis=1))
        if gaps := int((~read[steps]).sum()):
            self._note(filled_note(gaps))
        if len(steps) < len(read):
            self._note(
                f"Steps left out because no customer has a reading: {len(read) - len(steps):,}."
            )
        self.times, self.hours = meters.kwh.index[steps], meters.interval_minutes / 60

        def in_mw(values: pd.DataFrame) -> pd.DataFrame:
            return pd.DataFrame(values.to_numpy()[steps] / self.hours / 1e3, steps, rows.index)

        self._p_mw, self._battery_mw = in_mw(filled(scaled.kwh)), in_mw(battery_kwh)
        self._q_mvar = self._p_mw * (load.q_mvar / load.p_mw).where(load.p_mw.abs() > 0, 0).fillna(
            0
        )
        self.customers = pd.Series(sizing.table.index[rows], rows.index)
        table = sizing.table.iloc[rows].set_axis(rows.index)
        owners = table[(table.status == accounts.OK) & (table.capacity_kwh > 0) & live]
        shuffled = owners.sample(frac=1, random_state=int(number("seed", seed, 0, 2**32 - 1)))
        self.owners = (
            shuffled if order == "random" else owners.sort_values("payback_years", kind="stable")
        )

    def _note(self, text: str) -> None:
        self.notes.append(text)
        warn([text])

    def adopters(self, share: float) -> list[int]:
        count = int(number("adoption", share, 0, 1) * len(self.owners) + 0.5)
        return list(self.owners.index[:count].tolist())

    def solve(self, adopters: list[int]) -> Flows:
        p_mw = self._p_mw + self._battery_mw * self._p_mw.columns.isin(adopters)
        refusals = []
        for name, solve in list(self._solvers.items()):
            self.solver = name
            try:
                flows: Flows = solve(copy.deepcopy(self.net), p_mw, self._q_mvar)
            except Unsuitable as why:
                refusals.append(f"{self.solver} does not suit this net: {why}")
                self.reason = "; ".join(refusals)
                del self._solvers[self.solver]
                continue
            if len(failed := self.times[np.isnan(flows.import_kw)]):
                self._note(
                    f"With {len(adopters):,} batteries the power flow did not converge at "
                    f"{some(failed)}. Those steps are NaN, and count as in violation."
                )
            return flows
        raise InputError(f"{self.reason}. Leave the choice of solver open.")
