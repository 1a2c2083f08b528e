"""Reactive power that follows the voltage at a battery's bus."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import InputError, check_choice, option

VoltVar: TypeAlias = str | ArrayLike | None
"""A curve's name, or its points: pairs of a voltage in pu and a share of the rating."""
ROUNDS = 25  # pandapower's control loop gives up at 30
_POWER_FACTOR = 0.9  # an inverter is rated so far above its power that vars cost it none
_SMALL_KVA = 4.6
_SETTLED = 1e-4  # of the rating
_FIRST_DAMPING, _LEAST_DAMPING = 0.7, 0.02


class Curve(NamedTuple):
    vm_pu: Any
    share: Any  # of the rating; positive injects
    small: float = 1.0  # what multiplies the shares of a small inverter

    def at(self, vm_pu: Floats) -> Floats:
        """A bus without a voltage gets no vars."""
        return np.asarray(np.nan_to_num(np.interp(vm_pu, self.vm_pu, self.share)))

    def ratings_mva(self, power_kw: Floats) -> Floats:
        if not np.isfinite(power_kw).all():
            raise InputError(
                f"{option('volt_var')} rates an inverter by its power, but this battery has no "
                "limit. Size one with a c_rate."
            )
        kva = power_kw / _POWER_FACTOR
        return np.asarray(kva * np.where(kva <= _SMALL_KVA, self.small, 1) / 1e3)


CURVES = {
    "ieee-1547": Curve([0.92, 0.98, 1.02, 1.08], [0.44, 0, 0, -0.44]),  # 2018, category B
    "vde-4105": Curve([0.93, 0.97, 1.03, 1.07], [0.436, 0, 0, -0.436], 0.312 / 0.436),
    "as-4777": Curve([volts / 230 for volts in (207, 220, 240, 258)], [0.44, 0, 0, -0.6]),
}


def curve(given: VoltVar) -> Curve | None:
    if given is None:
        return None
    if isinstance(given, str):
        check_choice("volt_var", given, CURVES)
        return CURVES[given]
    try:
        vm_pu, share = np.array([*given.items()] if hasattr(given, "items") else given, float).T
        rising = len(vm_pu) > 1 and (np.diff(vm_pu) > 0).all() and (abs(vm_pu - 1) < 0.5).all()
    except (TypeError, ValueError):
        rising = False
    if not rising or not (abs(share) <= 1).all() or (np.diff(share) > 0).any():
        raise InputError(
            f"volt_var must be one of {', '.join(CURVES)}, or points such as [(0.95, 0.44), (1.05, "
            "-0.44)]: rising voltages in pu, each with a share of the rating from -1 to 1 that "
            "does not rise. A positive share injects."
        )
    return Curve(vm_pu, share)


class Settling:
    """Damped steps toward a curve's fixed point. `share` is (time steps, inverters).

    Each time step has its own damping, which Aitken's rule takes from its last two errors.
    """

    def __init__(self, share: Floats) -> None:
        self.share, self._error = share, np.zeros_like(share)
        self._damping = np.full((len(share), 1), _FIRST_DAMPING)

    def moves(self, rows: Ints, wanted: Floats) -> Bools:
        """Which of these rows have not settled. They move toward what the curve now wants."""
        error = wanted - self.share[rows]
        moves: Bools = np.abs(error).max(axis=1, initial=0) > _SETTLED
        rows, error = rows[moves], error[moves]
        last, change = self._error[rows], error - self._error[rows]
        factor = -(last * change).sum(axis=1) / np.maximum((change**2).sum(axis=1), 1e-30)
        factor = np.where(last.any(axis=1), np.where(factor > 0, factor, 0.5), 1)
        self._damping[rows] = np.clip(self._damping[rows] * factor[:, None], _LEAST_DAMPING, 1)
        self.share[rows] += self._damping[rows] * error
        self._error[rows] = error
        return moves
