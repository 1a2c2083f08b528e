"""The profiles of a net's loads, as the readings of customers.

When a user gives a pandapower net in place of meter files, `meter_files.py` calls
`load_profiles_mw`, and then reads the result as it reads any DataFrame.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import InputError, option
from toustorage.readers import nets
from toustorage.readers.nets import NetProfile
from toustorage.readers.readings import ReadOptions

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def load_profiles_mw(net: pandapowerNet, options: ReadOptions) -> pd.DataFrame:
    """Net demand in MW, by time and customer.

    A customer is a load, or with `options.by` a bus, together with the other elements behind its
    meter. Only customers for whom some element has a profile are included.
    """
    profiles = nets.profiles(net)
    loads = nets.elements(net, "load")
    behind_meters = nets.behind_meters(net, options.generators)
    names = nets.bus_names(loads) if options.by else nets.customer_names(loads)
    if options.by:
        loads = loads[loads.index.isin(nets.first_loads(loads).index)]
        behind_meters = nets.at_buses(net, loads, behind_meters)

    has_profile = nets.driven(profiles, loads)
    has_profile_behind = loads.index.isin(behind_meters.load[nets.driven(profiles, behind_meters)])
    loads = loads[has_profile | has_profile_behind]
    if loads.empty:
        raise InputError(
            "none of its loads has a profile. Give it a ConstControl on load.p_mw with a DFData, "
            "or give meter files."
        )

    frames = [loads, behind_meters] if len(behind_meters) else [loads]
    metered = pd.concat(frames, ignore_index=True)
    profiles = [profile for profile in profiles if nets.driven([profile], metered).any()]
    times, minutes = _common_steps(profiles, options)
    profiles = [_on_steps(profile, times, minutes) for profile in profiles]

    mw_by_meter: dict[Hashable, Floats] = dict.fromkeys(loads.index, np.zeros(len(times)))
    for elements in loads.assign(meter=loads.index), behind_meters.assign(meter=behind_meters.load):
        for table, rows in elements.groupby("table"):
            drawn_mw = nets.drawn(net, table, rows.row, profiles).sum(axis=-1)
            for meter, element_mw in zip(rows.meter, drawn_mw.T, strict=True):
                if meter in mw_by_meter:
                    # Not in place, since all meters start with the same array of zeros.
                    mw_by_meter[meter] = mw_by_meter[meter] + element_mw
    return pd.DataFrame(mw_by_meter, times).set_axis(names[loads.index].to_list(), axis=1)


def _common_steps(
    profiles: Sequence[NetProfile], options: ReadOptions
) -> tuple[pd.DatetimeIndex, int]:
    """The steps' starts and minutes: of the first profile with times, or else from the options."""
    for profile in profiles:
        times = profile.values.index
        if isinstance(times, pd.DatetimeIndex):
            return times, int(times.to_series().diff().median() / pd.Timedelta(minutes=1))
    if options.first_time is None or options.interval_minutes is None:
        raise InputError(
            f"its profiles have row numbers and no times. Set {option('first_time', '2025-01-01')} "
            f"and {option('interval_minutes', 15)}."
        )
    step = pd.Timedelta(minutes=options.interval_minutes)
    times = pd.date_range(
        options.first_time, periods=len(profiles[0].values), freq=step, tz=options.timezone
    )
    return times, options.interval_minutes


def _on_steps(profile: NetProfile, times: pd.DatetimeIndex, minutes: int) -> NetProfile:
    """The profile with one row for each step. A profile without times must have that already."""
    if isinstance(profile.values.index, pd.DatetimeIndex):
        return profile._replace(values=nets.at_times(profile.values, times, minutes))
    if len(profile.values) != len(times):
        raise InputError(
            f"its {profile} has {len(profile.values):,} rows, and another {len(times):,}. "
            "Give each a DatetimeIndex, or the same rows."
        )
    return profile
