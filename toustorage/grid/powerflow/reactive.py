"""The reactive power of loads that follow readings."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandapower import pandapowerNet

from toustorage.arrays import Floats
from toustorage.errors import InputError, first_few, number, option
from toustorage.readers import nets
from toustorage.readers.nets import Profile

# pandapower neither saves nor compares what starts with an underscore.
_RATED = "_tou_rated_power"
_LEAST_POWER_FACTOR = 0.5


def reactive_mvar(
    net: pandapowerNet,
    loads: pd.DataFrame,
    p_mw: Floats,
    given: Sequence[Profile],
    power_factor: float | None,
    scaling: Floats,
) -> tuple[Floats, list[str]]:
    """(steps, loads), from the first there is of: the net's profile, `power_factor`, the table.

    A power factor holds while a load imports. One that exports injects no reactive power.
    `scaling`, (steps or 1, loads), multiplies the net's own values.
    """
    notes, fixed_mvar = [], np.zeros(len(loads))
    profiled = nets.driven(given, loads, "q_").to_numpy()
    if power_factor is None:
        if len(lacking := loads.index[loads.q_mvar.isna() & ~profiled]):
            raise InputError(
                f"Loads {first_few(lacking)} have no q_mvar. Fill it in, or set "
                f"{option('power_factor')}."
            )
        rated_mw = _rated_mw(net, loads)
        factor = rated_mw / np.hypot(rated_mw, loads.q_mvar)
        keeps_factor = (factor >= _LEAST_POWER_FACTOR) | (loads.q_mvar == 0)
        ratio = (loads.q_mvar / rated_mw).where(keeps_factor).fillna(0).to_numpy()
        fixed_mvar = loads.q_mvar.where(~keeps_factor).fillna(0).to_numpy()
        if len(steady := loads.index[~keeps_factor & ~profiled]):
            notes.append(
                f"Loads {first_few(steady)} keep their q_mvar at every step, as in run_timeseries. "
                "Their p_mw is a profile's, or too small to show a power factor. To choose one, "
                f"set {option('power_factor', 0.95)}."
            )
    else:
        ratio = np.tan(np.arccos(number("power_factor", power_factor, 0, 1, above=True)))
        if profiled.any():
            notes.append(
                f"Loads {first_few(loads.index[profiled])} follow the net's profile of reactive power, "
                "and not power_factor."
            )
    q_mvar = np.maximum(p_mw, 0) * ratio + fixed_mvar * scaling
    for table, own in loads[profiled].groupby("table"):
        columns = nets.power_columns(table, "q")
        values = sum(nets.column_values(net, table, name, own.row, given) for name in columns)
        at = loads.index.get_indexer(own.index)
        q_mvar[:, at] = values * scaling[:, at]
    return q_mvar, notes


def _rated_mw(net: pandapowerNet, loads: pd.DataFrame) -> pd.Series:
    """The `p_mw` that goes with the table's `q_mvar`, or NaN if that is not known.

    A time series leaves its last step's `p_mw` in the table. So a load with a profile has no rated
    power, unless the net remembers one from a study that came before the profile.
    """
    has_profile = nets.driven(nets.profiles(net), loads, "p_")
    known: dict[tuple[str, int, float], float] = net.get(_RATED, {})
    keys = pd.Series(list(zip(loads.table, loads.row, loads.q_mvar, strict=True)), loads.index)
    remembered = pd.Series([known.get(key, np.nan) for key in keys], loads.index)
    overwritten = has_profile | (remembered.notna() & ("output_writer" in net))
    net[_RATED] = known | dict(zip(keys[~overwritten], loads.p_mw[~overwritten], strict=True))
    return remembered.where(overwritten, loads.p_mw)
