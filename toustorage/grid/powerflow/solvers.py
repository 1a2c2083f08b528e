"""Putting a study's powers to the first solver that suits the net."""

import copy
from collections.abc import Sequence

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from toustorage import registry
from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import InputError, check_choice, first_few
from toustorage.grid import supply
from toustorage.grid.flows import PHASES, Flows, Unsuitable
from toustorage.grid.powerflow import net_profiles
from toustorage.grid.volt_var import ROUNDS, Curve, Settling
from toustorage.readers import nets
from toustorage.readers.nets import Profile


class Solvers:
    """A solver drives loads alone, so all else that follows a profile is made a load as well.

    In a three-phase net these are asymmetric loads. `net` is changed to that end.
    """

    def __init__(
        self,
        net: pandapowerNet,
        loads: pd.DataFrame,
        p_mw: Floats,
        q_mvar: Floats,
        given: list[Profile],
        phases: tuple[Floats, list[str]],
        name: str | None,
    ) -> None:
        self.net, self.name, self._buses = net, "", net.bus.index.get_indexer(loads.bus)
        self._refusals: list[str] = []
        self.three_phase = supply.is_three_phase(net)
        if self.three_phase and (ignored := supply.ignored_in_three_phases(net, net.storage.index)):
            raise InputError(
                "The net has asymmetric elements, and a three-phase power flow ignores "
                f"{first_few(ignored)}. Make those rows loads or static generators, or take them out of "
                "service."
            )
        self._candidates = registry.offered(
            "three_phase_flows" if self.three_phase else "power_flows"
        )
        if name is not None:
            check_choice(f"{'three-phase ' * self.three_phase}power flow", name, self._candidates)
            self._candidates, self.reason = {name: self._candidates[name]}, "it was asked for"
        elif len(self._candidates) == 1:
            self.reason = "no other solver is installed"
        else:
            self.reason = "it is installed and suits the net"

        self._shares: Floats
        self._shares, self.notes = phases if self.three_phase else (np.ones((len(loads), 1)), [])
        if self.three_phase:
            for table in nets.SIGNS.keys() - {"storage"}:  # runpp_3ph drops any other type
                net[table]["type"] = np.where(
                    net[table]["type"].astype(str) == "delta", "delta", "wye"
                )
        self._rows = [self._as_load(one.table, one.row) for one in loads.itertuples()]
        powers = [(p_mw[..., None] * self._shares, q_mvar[..., None] * self._shares)]
        by_phase = nets.driven(given, loads, "q_") & (loads.table == "asymmetric_load")
        if self.three_phase and by_phase.any():  # these keep each phase's own reactive power
            own = nets.drawn(net, "asymmetric_load", loads.row[by_phase], given, "q")
            total = own.sum(axis=-1, keepdims=True)
            factor = np.divide(
                q_mvar[:, by_phase, None], total, out=np.ones_like(total), where=total != 0
            )
            powers[0][1][:, by_phase] = own * factor
        # Other controllers may look at a generator, and pandapower blends the loads of a bus.
        if net.controller.in_service.any() or net.load.filter(like="const_").fillna(0).any(
            axis=None
        ):
            mine = loads.groupby("table").row.agg(list)
            given = [
                one._replace(
                    values=one.values.drop(columns=mine.get(one.table, []), errors="ignore")
                )
                for one in given
            ]
            net_profiles.hand_back(net, [one for one in given if one.values.shape[1]])
            given = []
        for table in nets.SIGNS:
            rows = self._varying(table, loads, given)
            if len(rows):
                shape = len(p_mw), len(rows), self._shares.shape[1]
                p, q = (nets.drawn(net, table, rows, given, kind) for kind in "pq")
                share = p.shape[-1] / shape[-1]
                powers.append(
                    (np.broadcast_to(p * share, shape), np.broadcast_to(q * share, shape))
                )
                self._rows += [self._as_load(table, row, live=True) for row in rows]
        self._p_mw, self._q_mvar = (
            np.concatenate(kind, axis=1) for kind in zip(*powers, strict=True)
        )

    def settle(
        self, battery_mw: Floats, steps: Ints, curve: Curve, rating_mva: Floats
    ) -> tuple[Flows, Bools]:
        """As `solve`, with vars on a curve at each load. Also the steps that did not settle."""
        own, rows = np.flatnonzero(rating_mva), np.arange(len(steps))
        settling, mvar = (
            Settling(np.zeros((len(steps), len(own)))),
            np.zeros((len(steps), len(rating_mva))),
        )
        flows = found = self.solve(battery_mw, steps)
        for turn in range(ROUNDS + 1):
            vm_pu = np.abs(found.vm_pu[:, self._buses[own]])
            vm_pu = (vm_pu * self._shares[own]).sum(axis=-1) if self.three_phase else vm_pu
            # Where the power flow failed, fewer vars are tried, down to none.
            moving = rows[settling.moves(rows, curve.at(vm_pu))]
            if not len(moving) or turn == ROUNDS:
                break
            # A controller may have a memory, so then no step can be left out.
            rows = rows if self.net.controller.in_service.any() else moving
            mvar[:, own] = -settling.share * rating_mva[own]
            found = self.solve(battery_mw, steps[rows], mvar[rows])
            for values, again in zip(flows, found, strict=True):
                values[rows] = again
        return flows, np.isin(np.arange(len(steps)), moving)

    def solve(self, battery_mw: Floats, steps: Ints, battery_mvar: Floats | None = None) -> Flows:
        """The flows at these steps, with `battery_mw` (all steps, loads) added to the readings."""
        p_mw, q_mvar = self._p_mw[steps], self._q_mvar[steps]
        p_mw[:, : len(self._shares)] += battery_mw[steps, :, None] * self._shares
        if battery_mvar is not None:
            q_mvar[:, : len(self._shares)] += battery_mvar[..., None] * self._shares
        columns = (
            pd.MultiIndex.from_product([self._rows, PHASES]) if self.three_phase else self._rows
        )
        frames = [
            pd.DataFrame(one.reshape(len(steps), -1), steps, columns) for one in (p_mw, q_mvar)
        ]
        for name, solve in list(self._candidates.items()):
            self.name = name
            try:
                flows: Flows = solve(copy.deepcopy(self.net), *frames)
                return flows
            except Unsuitable as why:
                self._refusals.append(f"{name} does not suit this net: {why}")
            except Exception as error:  # of a solver's library, which may raise anything
                if isinstance(error, InputError) and len(self._candidates) == 1:
                    raise
                text = str(error).partition("\n")[0]
                self._refusals.append(f"{name} failed on this net ({type(error).__name__}: {text})")
            self.reason = "; ".join(self._refusals)
            del self._candidates[name]
        raise InputError(
            f"{self.reason}. Check the net with runpp, or leave the choice of solver open."
        )

    def _varying(self, table: str, loads: pd.DataFrame, given: Sequence[Profile]) -> Ints:
        """The rows, other than the customers', whose power a solver has to be given."""
        rows = [row for one in given if one.table == table for row in one.values]
        if table == "storage" and self.three_phase:  # runpp_3ph would ignore it
            rows = self.net.storage.index.tolist()
        if table.startswith("asymmetric") and not self.three_phase:
            rows = []
        return np.setdiff1d(np.array(rows, int), loads.row[loads.table == table].to_numpy(int))

    def _as_load(self, table: str, row: int, live: bool = False) -> int:
        """The index of the load that carries this element's power."""
        net, target = self.net, "asymmetric_load" if self.three_phase else "load"
        element = net[table].loc[row]
        live |= element["in_service"]
        if table == target:
            net[table].at[row, "scaling"], net[table].at[row, "in_service"] = 1.0, live
            return row
        net[table].at[row, "in_service"] = False
        kind = "delta" if str(element["type"]) == "delta" else "wye"
        if self.three_phase:
            return int(pp.create_asymmetric_load(net, element["bus"], in_service=live, type=kind))
        return int(pp.create_load(net, element["bus"], 0.0, in_service=live))
