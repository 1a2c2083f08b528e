"""The attached batteries' vars, settled within pandapower's control loop."""

import numpy as np
from pandapower import pandapowerNet
from pandapower.pypower.idx_bus import VM

from toustorage.arrays import Floats
from toustorage.grid.attached.batteries import Links
from toustorage.grid.attached.plans import Plan
from toustorage.grid.flows import PHASES
from toustorage.grid.volt_var import ROUNDS, Curve, Settling


class Vars:
    """For one time step. It starts from the vars of the step before."""

    def __init__(self, net: pandapowerNet, plan: Plan, links: Links) -> None:
        self._curve, self._rows = Curve(plan["vars.vm_pu"], plan["vars.share"]), links.storage
        self._rating_mva, self._phases = (
            plan["vars.rating_mva"][links.own],
            plan["phases"][links.own],
        )
        q_mvar = np.nan_to_num(net.storage["q_mvar"].to_numpy(float)[self._rows])
        self._settling, self._rounds = Settling((-q_mvar / self._rating_mva)[None]), 0
        self.settled = True

    def move(self, net: pandapowerNet, three_phase: bool) -> bool:
        """Whether the last power flow calls for other vars, and another try is left."""
        wanted = self._curve.at(self._vm_pu(net, three_phase))
        self.settled = not self._settling.moves(np.arange(1), wanted[None])[0]
        self._rounds += not self.settled
        return not self.settled and self._rounds <= ROUNDS

    def write(self, net: pandapowerNet) -> None:
        q_mvar = net.storage["q_mvar"].to_numpy(float, copy=True)
        q_mvar[self._rows] = -self._settling.share[0] * self._rating_mva
        net.storage["q_mvar"] = q_mvar

    def _vm_pu(self, net: pandapowerNet, three_phase: bool) -> Floats:
        buses = net.storage["bus"].to_numpy()[self._rows]
        if three_phase:
            by_phase = net.res_bus_3ph.loc[buses, [f"vm_{phase}_pu" for phase in PHASES]]
            return np.asarray((by_phase.to_numpy(float) * self._phases).sum(axis=1))
        # A time series that logs only voltages leaves res_bus as it was.
        return np.asarray(net._ppc["bus"][net._pd2ppc_lookups["bus"][buses], VM].real)
