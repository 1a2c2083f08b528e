"""Finding the grid among series of unknown names, from the energy balance of a home.

A home uses what its solar, the grid and its battery give. So `solve` looks for a series, the load,
that is a signed sum of other series, and then tells the terms of that sum apart by their shapes.
`net_energy` calls it for files such as an inverter's, whose names do not say which is the grid.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.readers.assembly.plausibility import is_signed, is_sunlike
from toustorage.readers.assembly.series import CustomerSeries
from toustorage.readers.tables import vocabulary
from toustorage.tariffs.calendars import DAY_MINUTES

FEWEST_SERIES = 3
"""A balance needs a load and two terms."""
# Each further series triples the number of signed sums to try.
_MOST_SERIES = 9
# The sums are tried on a sample of about this many steps, to save time.
_SAMPLE_STEPS = 400
# With this many steps or fewer, a sum could fit by chance.
_TOO_FEW_STEPS = 12
# A load is above zero in more than this share of the steps.
_LOAD_IS_ON = 0.9
# The share of the load by which the sum of rounded flows may miss it.
_MOST_MISMATCH = 0.04
# Charge and discharge differ by less than this share of all that passes a battery.
_BATTERY_IMBALANCE = 0.4

_ONLY_NET = ["net"]
_ONLY_IMPORT = ["import"]
_BOTH_DIRECTIONS = ["export", "import"]


class SignedFlow(NamedTuple):
    """A series' flow, and the factor that gives the series the usual sign of that flow."""

    flow: str
    sign: int = 1


class BalanceSolution(NamedTuple):
    """The load, solar and grid series by name, and whether the home has a battery."""

    roles: dict[str, SignedFlow]
    has_battery: bool


class _BalanceTerm(NamedTuple):
    series: CustomerSeries
    sign: int  # with which the series enters the sum that gives the load


def is_battery(name: str) -> bool:
    """Whether a name speaks of a battery, and not of a path such as "grid to battery"."""
    return vocabulary.has("battery", name) and not vocabulary.has("path", name)


def solve(all_series: Sequence[CustomerSeries], minute_of_day: Ints) -> BalanceSolution | None:
    """The first balance that explains the series, if any. None of the series is all zero."""
    if not FEWEST_SERIES <= len(all_series) <= _MOST_SERIES:
        return None
    kwh = np.array([series.kwh for series in all_series])
    kwh = kwh[:, ~np.isnan(kwh).any(axis=0)]
    odd_stride = kwh.shape[1] // _SAMPLE_STEPS | 1
    kwh = kwh[:, ::odd_stride]
    sunlike_names = _sunlike_names(all_series, minute_of_day)

    for load_row, load in enumerate(all_series):
        if load.name in sunlike_names or load.flow not in ("", "load"):
            continue
        for signs in _signs_that_sum_to(kwh, load_row):
            terms = [
                _BalanceTerm(series, sign)
                for series, sign in zip(all_series, signs, strict=True)
                if sign
            ]
            if solution := _interpret(load, terms, all_series, sunlike_names):
                return solution
    return None


def _sunlike_names(all_series: Sequence[CustomerSeries], minute_of_day: Ints) -> set[str]:
    """The names of the series that are called solar, or have its daily shape."""
    sunlike = {
        series.name
        for series in all_series
        if not is_signed(series.kwh) and is_sunlike(series.kwh, minute_of_day)
    }
    # Import that a battery replaces for hours has that shape too, but not around noon.
    around_noon = {
        series.name for series in all_series if _is_centred_on_noon(series.kwh, minute_of_day)
    }
    called_solar = {series.name for series in all_series if series.flow == "pv"}
    return ((sunlike & around_noon) or sunlike) | called_solar


def _is_centred_on_noon(kwh: Floats, minute_of_day: Ints) -> bool:
    """Whether the mean time of day of the energy lies within four hours of noon."""
    # On this circle midnight is at 1 and noon at -1, and four hours are 60 degrees.
    phasor = np.nansum(kwh * np.exp(2j * np.pi * minute_of_day / DAY_MINUTES))
    return bool(phasor.real < -abs(phasor) / 2)


def _signs_that_sum_to(kwh: Floats, load_row: int) -> list[Ints]:
    """The signs (0, 1 or -1) with which the rows add up to the load, the fewest terms first."""
    load_kwh = kwh[load_row]
    if len(load_kwh) <= _TOO_FEW_STEPS or (load_kwh > 0).mean() <= _LOAD_IS_ON:
        return []
    other_signs = np.array(list(product((0, 1, -1), repeat=len(kwh) - 1)))
    signs = np.insert(other_signs, load_row, 0, axis=1)
    mismatch = np.abs(signs @ kwh - load_kwh).sum(axis=1) / load_kwh.sum()
    nearly_the_best = 2 * mismatch.min() + 1e-3
    return sorted(signs[mismatch < min(_MOST_MISMATCH, nearly_the_best)], key=np.count_nonzero)


def _interpret(
    load: CustomerSeries,
    terms: list[_BalanceTerm],
    all_series: Sequence[CustomerSeries],
    sunlike_names: set[str],
) -> BalanceSolution | None:
    """Sort the terms into solar, battery and grid. None if that leaves any doubt about the grid."""
    battery_names = {series.name for series in all_series if is_battery(series.name)}
    solar = [
        term.series
        for term in terms
        if term.sign > 0 and term.series.name in sunlike_names - battery_names
    ]
    solar_names = {series.name for series in solar}
    grid = [term for term in terms if term.series.name not in battery_names | solar_names]
    if not battery_names:
        battery_names = _battery_by_shape(grid)
        grid = [term for term in grid if term.series.name not in battery_names]

    grid_roles = {term.series.name: _grid_role(term) for term in grid}
    agrees_with_names = all(
        term.series.flow in ("", "load", grid_roles[term.series.name].flow) for term in grid
    )
    for series in all_series:
        if series.flow == "export":
            grid_roles[series.name] = SignedFlow("export")
    grid_flows = sorted(role.flow for role in grid_roles.values())

    # Two circuits that add up to a total balance too. Only a battery, solar or a grid series of
    # both signs shows that the sum is the balance of a home.
    has_sure_solar = any(series.flow == "pv" or "export" in grid_flows for series in solar)
    could_be_circuits = (
        not battery_names and not has_sure_solar and grid_flows in (_ONLY_IMPORT, _BOTH_DIRECTIONS)
    )
    explained_names = {load.name, *grid_roles, *battery_names, *solar_names}
    if grid_flows == _ONLY_IMPORT and all(series.name in explained_names for series in all_series):
        # No series is left that could be the export, so the import is all that passed the meter.
        grid_roles = dict.fromkeys(grid_roles, SignedFlow("net"))
        grid_flows = _ONLY_NET
    is_whole_grid = grid_flows in (_ONLY_NET, _BOTH_DIRECTIONS)
    if not agrees_with_names or could_be_circuits or len(solar) > 1 or not is_whole_grid:
        return None

    called_solar = [series for series in all_series if series.flow == "pv"]
    solar_roles = {series.name: SignedFlow("pv") for series in called_solar[:1] or solar}
    roles = {load.name: SignedFlow("load"), **solar_roles, **grid_roles}
    return BalanceSolution(roles, has_battery=bool(battery_names))


def _battery_by_shape(terms: list[_BalanceTerm]) -> set[str]:
    """Among several terms, the name of the one that gives back about what it takes, if any."""
    two_way = [term.series for term in terms if is_signed(term.series.kwh)]
    if len(terms) < 2 or not two_way:
        return set()
    most_balanced = min(two_way, key=_imbalance)
    return {most_balanced.name} if _imbalance(most_balanced) < _BATTERY_IMBALANCE else set()


def _imbalance(series: CustomerSeries) -> float:
    return float(abs(np.nansum(series.kwh)) / np.nansum(np.abs(series.kwh)))


def _grid_role(term: _BalanceTerm) -> SignedFlow:
    if is_signed(term.series.kwh):
        return SignedFlow("net", term.sign)
    return SignedFlow("import" if term.sign > 0 else "export")
