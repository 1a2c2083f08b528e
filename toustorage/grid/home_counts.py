"""How many customers `placement.populate` draws for each load."""

from collections.abc import Mapping

import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Ints
from toustorage.errors import InputError, first_few, number, option, warn
from toustorage.grid.sizings import Sizings
from toustorage.readers import nets
from toustorage.readers.nets import Label

_MOST_CUSTOMERS = 1_000_000


def by_load(
    net: pandapowerNet,
    loads: pd.DataFrame,
    homes: int | Mapping[Label, int] | None,
    sizings: Sizings,
    eligible_rows: Ints,
) -> pd.Series:
    """The number of customers for each load that gets any, by the load's label.

    `homes` is the user's choice, if any. `eligible_rows` are the sizing's rows that can be drawn.
    """
    if homes is None:
        counts = _to_reach_rated_power(net, loads, _peak_kw(sizings, eligible_rows))
    else:
        counts = _as_requested(loads, homes)
    if not 0 < counts.sum() <= _MOST_CUSTOMERS:
        raise InputError(
            f"That would be {counts.sum():,.0f} customers, and from 1 to {_MOST_CUSTOMERS:,} can "
            f"be drawn. Set {option('homes', 10)}."
        )
    return counts[counts > 0].astype(int)


def _as_requested(loads: pd.DataFrame, homes: int | Mapping[Label, int]) -> pd.Series:
    if isinstance(homes, Mapping | pd.Series):
        requested = dict(homes)
    else:
        requested = dict.fromkeys(loads.index, homes)
    unknown_loads = [label for label in requested if label not in loads.index]
    if unknown_loads:
        raise InputError(f"homes names no load in service: {first_few(unknown_loads)}.")
    counts = pd.Series(
        {label: number("homes", count, 0) for label, count in requested.items()}, dtype=float
    )
    if (counts % 1).any():
        raise InputError(f"homes must be whole numbers, not {counts[counts % 1 > 0].iloc[0]}.")
    return counts


def _peak_kw(sizings: Sizings, rows: Ints) -> float:
    """What one of these customers adds, on average, to the peak of many."""
    profile_kw = sizings.load_profiles.profile_kw[:, rows].mean(axis=1)
    month_kw = sizings.load_profiles.month_kw[:, rows].mean(axis=1)
    # The daily profile's peak is scaled to the highest month. Solar lowers the mean day, but not
    # the evenings of that month.
    peak_kw = float(profile_kw.max() * month_kw.max() / max(month_kw.mean(), 1e-12))
    if not peak_kw > 0:
        raise InputError(f"These customers import nothing on a mean day. Set {option('homes', 1)}.")
    return peak_kw


def _to_reach_rated_power(net: pandapowerNet, loads: pd.DataFrame, peak_kw: float) -> pd.Series:
    rated_mw = loads.p_mw * loads.scaling
    # A load with a profile is rated at its highest value, as the table has only the last step's.
    profiles = nets.profiles(net)
    highest = [profile._replace(values=profile.values.max().to_frame().T) for profile in profiles]
    for table, driven_loads in loads[nets.driven(profiles, loads)].groupby("table"):
        by_phase_mw = nets.drawn(net, table, driven_loads.row, highest)[0]
        rated_mw[driven_loads.index] = by_phase_mw.sum(axis=-1)

    is_rated = rated_mw > 0
    if not is_rated.all():
        unrated = first_few(loads.index[~is_rated])
        warn([f"Loads without a rated power get no customers: {unrated}. Give `homes` for them."])
    return (1e3 * rated_mw[is_rated] / peak_kw).round().clip(lower=1)
