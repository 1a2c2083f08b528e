"""Volt-var for the attached batteries, settled within pandapower's control loop.

After each power flow the controller asks `needs_another_round`. If the answer is yes, the
controller calls `write`, and pandapower solves the step again. A storage row's `q_mvar` is positive
when the battery absorbs, and so has the opposite sign to a curve's share.
"""

from collections.abc import Sequence

import numpy as np
from pandapower import pandapowerNet
from pandapower.pypower.idx_bus import VM

from toustorage.arrays import Floats
from toustorage.grid.attached.batteries import Links
from toustorage.grid.attached.plans import Plan
from toustorage.grid.flows import PHASES
from toustorage.grid.volt_var import ROUNDS, Curve, Settling


class VoltVarLoop:
    """The iteration for one time step. It starts from the reactive power of the step before."""

    def __init__(self, net: pandapowerNet, fleets: Sequence[tuple[Plan, Links]]) -> None:
        def by_battery(key: str) -> Floats:
            """A plan that lacks the key is of an earlier format, and has 1 for every battery."""
            return np.concatenate(
                [
                    plan.get(key, np.ones(len(plan["site"])))[links.plan_rows]
                    for plan, links in fleets
                ]
            )

        first_plan, _ = fleets[0]
        self._curve = Curve(first_plan["vars.vm_pu"], first_plan["vars.share"])
        self._storage_rows = np.concatenate([links.storage_rows for _, links in fleets])
        self._rating_mva = by_battery("vars.rating_mva")
        self._voltage_factors = by_battery("vars.voltage_factor")
        self._phase_shares = by_battery("phases")
        q_mvar = np.nan_to_num(net.storage["q_mvar"].to_numpy(float)[self._storage_rows])
        self._settling = Settling((-q_mvar / self._rating_mva)[None])  # for a single time step
        self._rounds = 0
        self.is_settled = True

    def needs_another_round(self, net: pandapowerNet, three_phase: bool) -> bool:
        """Move toward the curve at the last voltages. True if that moved, and a try is left."""
        wanted_share = self._curve.at(self._vm_pu(net, three_phase) * self._voltage_factors)
        (has_moved,) = self._settling.moves(np.arange(1), wanted_share[None])
        self.is_settled = not has_moved
        if self.is_settled:
            return False
        self._rounds += 1
        return self._rounds <= ROUNDS

    def write(self, net: pandapowerNet) -> None:
        """Put the reactive power for the next try into `net.storage`."""
        q_mvar = net.storage["q_mvar"].to_numpy(float, copy=True)
        q_mvar[self._storage_rows] = -self._settling.share[0] * self._rating_mva
        net.storage["q_mvar"] = q_mvar

    def _vm_pu(self, net: pandapowerNet, three_phase: bool) -> Floats:
        """Each battery's voltage. In three phases it is the mean over the battery's own phases."""
        buses = net.storage["bus"].to_numpy()[self._storage_rows]
        if three_phase:
            by_phase = net.res_bus_3ph.loc[buses, [f"vm_{phase}_pu" for phase in PHASES]]
            return np.asarray((by_phase.to_numpy(float) * self._phase_shares).sum(axis=1))
        # A time series that logs only voltages does not update res_bus, so read the solver's model.
        nodes = net._pd2ppc_lookups["bus"][buses]
        return np.asarray(net._ppc["bus"][nodes, VM].real)
