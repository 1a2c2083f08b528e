"""Works out the reactive power of the loads that follow readings.

Meters record only active energy, so `Feeder` takes a load's reactive power from the first of these
sources that exists:

1. The net's profile of the load's reactive power.
2. The study's `power_factor`, lagging.
3. The power factor of the load's row.
4. The row's `q_mvar`, unchanged at every step, if the row shows no plausible power factor.

A power factor holds while a load imports. A load that exports injects no reactive power.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Bools, Floats
from toustorage.errors import InputError, first_few, number, option
from toustorage.readers import nets
from toustorage.readers.nets import NetProfile

# A key in the user's net. pandapower neither saves nor compares keys with a leading underscore.
_RATED_POWER_KEY = "_tou_rated_power"
# Below this, a row's `p_mw` is taken to be too small to show the load's power factor.
_LEAST_POWER_FACTOR = 0.5


class _ReactiveModel(NamedTuple):
    """Reactive power as a multiple of the import, plus a fixed part. Arrays are by load."""

    mvar_per_mw: Floats
    fixed_mvar: Floats
    notes: list[str]


def reactive_mvar(
    net: pandapowerNet,
    loads: pd.DataFrame,
    p_mw: Floats,
    profiles: Sequence[NetProfile],
    power_factor: float | None,
    scaling: Floats,
) -> tuple[Floats, list[str]]:
    """The reactive power that goes with `p_mw`, both (steps, loads), and notes.

    `scaling`, (steps or 1, loads), multiplies the values that come from the net.
    """
    has_q_profile = nets.driven(profiles, loads, "q_").to_numpy()
    if power_factor is None:
        model = _from_rows(net, loads, has_q_profile)
    else:
        model = _from_power_factor(power_factor, loads, has_q_profile)
    q_mvar = np.maximum(p_mw, 0) * model.mvar_per_mw + model.fixed_mvar * scaling
    for table, table_loads in loads[has_q_profile].groupby("table"):
        profile_mvar = sum(
            nets.column_values(net, table, column, table_loads.row, profiles)
            for column in nets.power_columns(table, "q")
        )
        sites = loads.index.get_indexer(table_loads.index)
        q_mvar[:, sites] = profile_mvar * scaling[:, sites]
    return q_mvar, model.notes


def _from_power_factor(
    power_factor: float, loads: pd.DataFrame, has_q_profile: Bools
) -> _ReactiveModel:
    mvar_per_mw = np.tan(np.arccos(number("power_factor", power_factor, 0, 1, above=True)))
    notes = []
    if has_q_profile.any():
        notes.append(
            f"Loads {first_few(loads.index[has_q_profile])} follow the net's profile of reactive "
            "power, and not power_factor."
        )
    return _ReactiveModel(mvar_per_mw, np.zeros(len(loads)), notes)


def _from_rows(net: pandapowerNet, loads: pd.DataFrame, has_q_profile: Bools) -> _ReactiveModel:
    without_mvar = loads.index[loads.q_mvar.isna() & ~has_q_profile]
    if len(without_mvar):
        raise InputError(
            f"Loads {first_few(without_mvar)} have no q_mvar. Fill it in, or set "
            f"{option('power_factor')}."
        )
    rated_mw = _rated_mw(net, loads)
    power_factor = rated_mw / np.hypot(rated_mw, loads.q_mvar)
    has_power_factor = (power_factor >= _LEAST_POWER_FACTOR) | (loads.q_mvar == 0)
    mvar_per_mw = (loads.q_mvar / rated_mw).where(has_power_factor).fillna(0).to_numpy()
    fixed_mvar = loads.q_mvar.where(~has_power_factor).fillna(0).to_numpy()
    notes = []
    with_fixed_mvar = loads.index[~has_power_factor & ~has_q_profile]
    if len(with_fixed_mvar):
        notes.append(
            f"Loads {first_few(with_fixed_mvar)} keep their q_mvar at every step, as in "
            "run_timeseries. Their p_mw is a profile's, or too small to show a power factor. To "
            f"choose one, set {option('power_factor', 0.95)}."
        )
    return _ReactiveModel(mvar_per_mw, fixed_mvar, notes)


def _rated_mw(net: pandapowerNet, loads: pd.DataFrame) -> pd.Series:
    """The `p_mw` that goes with the table's `q_mvar`, or NaN if that is not known.

    pandapower's time series leaves its last step's `p_mw` in the table. So a load with a profile
    has no rated power, unless the net remembers one from a study that came before the profile.
    """
    has_p_profile = nets.driven(nets.profiles(net), loads, "p_")
    # By table, row and q_mvar, so that a rating is forgotten when the user changes q_mvar.
    ratings_mw: dict[tuple[str, int, float], float] = net.get(_RATED_POWER_KEY, {})
    keys = pd.Series(list(zip(loads.table, loads.row, loads.q_mvar, strict=True)), loads.index)
    remembered_mw = pd.Series([ratings_mw.get(key, np.nan) for key in keys], loads.index)
    has_run_time_series = "output_writer" in net
    is_overwritten = has_p_profile | (remembered_mw.notna() & has_run_time_series)
    new_ratings_mw = dict(zip(keys[~is_overwritten], loads.p_mw[~is_overwritten], strict=True))
    net[_RATED_POWER_KEY] = ratings_mw | new_ratings_mw
    return remembered_mw.where(is_overwritten, loads.p_mw)
