"""Volt-var: reactive power that follows the voltage at a battery's bus.

A `Curve` gives the reactive power for a voltage, as a *share* of the inverter's rating. Reactive
power changes the voltage in turn, so power flows are repeated until the two agree. `Settling`
steers that iteration, both for a feeder study and for the attached controller.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import InputError, check_choice, option

VoltVar: TypeAlias = str | ArrayLike | None
"""A curve's name, or its points: pairs of a voltage in pu and a share of the rating."""

# The most tries for one step. pandapower's control loop gives up at 30.
ROUNDS = 25
# An inverter is rated at its power over this factor, so that vars never cost it active power.
_POWER_FACTOR = 0.9
# VDE-AR-N 4105 asks less of an inverter up to this rating: a higher power factor, and so a smaller
# share than the 0.436 of its curve.
_SMALL_INVERTER_KVA = 4.6
_SMALL_POWER_FACTOR = 0.95
_SMALL_SHARE_OF_CURVE = 0.312 / 0.436
# A bus whose phase voltage is this near to a standard's own is one that the standard speaks of.
_NEAR_NOMINAL_SHARE = 0.1
# A step has settled once every inverter is this near its curve, as a share of the rating.
_SETTLED_SHARE = 1e-4
# The part of the error that the first try corrects. A full correction can overshoot.
_FIRST_DAMPING = 0.7
# The least that a later try corrects, so that the iteration never stands still.
_LEAST_DAMPING = 0.02


class Curve(NamedTuple):
    """The points of a volt-var curve, which straight lines join."""

    vm_pu: Floats | Sequence[float]
    share: Floats | Sequence[float]  # of the rating; a positive share injects
    eases_small_inverters: bool = False
    nominal_volts: float | None = None  # of 1 pu, if the standard gives its points in volts

    def at(self, vm_pu: Floats) -> Floats:
        """The share at each voltage. A bus without a voltage (NaN) gets no vars."""
        return np.asarray(np.nan_to_num(np.interp(vm_pu, self.vm_pu, self.share)))

    def ratings_mva(self, power_kw: Floats) -> Floats:
        """What a share of 1 stands for, for batteries of this power."""
        if not np.isfinite(power_kw).all():
            raise InputError(
                f"{option('volt_var')} rates an inverter by its power, but this battery has no "
                "limit. Size one with a c_rate."
            )
        rating_kva = power_kw / _POWER_FACTOR
        if self.eases_small_inverters:
            small_kva = power_kw / _SMALL_POWER_FACTOR
            is_small = small_kva <= _SMALL_INVERTER_KVA
            rating_kva = np.where(is_small, small_kva * _SMALL_SHARE_OF_CURVE, rating_kva)
        return np.asarray(rating_kva / 1e3)

    def voltage_factors(self, bus_kv: Floats) -> Floats:
        """What turns the pu of buses with these nominal voltages into the curve's pu.

        A bus of another level, such as a medium-voltage one, stands for sockets at the same pu.
        """
        factors = np.ones(len(bus_kv))
        if self.nominal_volts is not None:
            # A bus is rated between its phases, but a single-phase model may give a phase's volts.
            for phase_volts in 1e3 * bus_kv / 3**0.5, 1e3 * bus_kv:
                ratio = phase_volts / self.nominal_volts
                factors = np.where(np.abs(ratio - 1) < _NEAR_NOMINAL_SHARE, ratio, factors)
        return factors


CURVES = {
    "ieee-1547": Curve([0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44]),  # 2018, category B
    "vde-4105": Curve([0.93, 0.97, 1.03, 1.07], [0.436, 0, 0, -0.436], eases_small_inverters=True),
    "as-4777": Curve(
        [volts / 230 for volts in (207, 220, 240, 258)], [0.44, 0, 0, -0.6], nominal_volts=230
    ),
}


def curve(volt_var: VoltVar) -> Curve | None:
    """The checked curve that a user's `volt_var` argument stands for, if there is one."""
    if volt_var is None:
        return None
    if isinstance(volt_var, str):
        check_choice("volt_var", volt_var, CURVES)
        return CURVES[volt_var]
    try:
        points = [*volt_var.items()] if hasattr(volt_var, "items") else volt_var
        vm_pu, share = np.array(points, float).T
        is_valid = _are_valid_points(vm_pu, share)
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(
            f"volt_var must be one of {', '.join(CURVES)}, or points such as [(0.95, 0.44), (1.05, "
            "-0.44)]: rising voltages in pu, each with a share of the rating from -1 to 1 that "
            "does not rise. A positive share injects."
        )
    return Curve(vm_pu, share)


def _are_valid_points(vm_pu: Floats, share: Floats) -> bool:
    voltages_rise = len(vm_pu) > 1 and (np.diff(vm_pu) > 0).all()
    if not voltages_rise or not (abs(vm_pu - 1) < 0.5).all():  # others cannot be meant as pu
        return False
    return bool((abs(share) <= 1).all() and not (np.diff(share) > 0).any())


class Settling:
    """A damped iteration toward the shares at which the curve and the power flow agree.

    `share` is (time steps, inverters), and is updated in place. Each time step has its own damping,
    which Aitken's rule works out from that step's last two errors.
    """

    def __init__(self, share: Floats) -> None:
        self.share = share
        self._last_error = np.zeros_like(share)
        self._damping = np.full((len(share), 1), _FIRST_DAMPING)

    def moves(self, rows: Ints, wanted_share: Floats) -> Bools:
        """Move these rows of `share` toward `wanted_share`, and say which rows had not settled."""
        error = wanted_share - self.share[rows]
        is_unsettled: Bools = np.abs(error).max(axis=1, initial=0) > _SETTLED_SHARE
        rows, error = rows[is_unsettled], error[is_unsettled]
        factor = _aitken_factor(self._last_error[rows], error)
        self._damping[rows] = np.clip(self._damping[rows] * factor[:, None], _LEAST_DAMPING, 1)
        self.share[rows] += self._damping[rows] * error
        self._last_error[rows] = error
        return is_unsettled


def _aitken_factor(last_error: Floats, error: Floats) -> Floats:
    """What multiplies each row's damping: 1 at the first try, and 0.5 where the rule fails."""
    change = error - last_error
    factor = -(last_error * change).sum(axis=1) / np.maximum((change**2).sum(axis=1), 1e-30)
    factor = np.where(factor > 0, factor, 0.5)
    return np.where(last_error.any(axis=1), factor, 1)
