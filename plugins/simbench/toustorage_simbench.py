"""SimBench's benchmark grids as nets, and their profiles as meter readings.

With this plugin, both `read_network` and `read_meters` accept a name such as
"simbench:1-LV-rural1--0-sw". `split` divides a grid into the two, so that no power counts twice.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import toustorage as ts

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    from numpy.typing import NDArray
    from pandapower import pandapowerNet

_PREFIX = "simbench:"
_STEPS_AN_HOUR = 4


class _ProfileSource(NamedTuple):
    """Where SimBench keeps the profiles of active power for one of the net's tables."""

    frames: list[str]  # keys of `net.profiles`
    suffix: str  # follows the element's profile name in a frame's column
    sign: int  # 1 if the element draws its power, and -1 if it feeds in


_SOURCES = {
    "load": _ProfileSource(["load"], "_pload", 1),
    "sgen": _ProfileSource(["renewables", "powerplants"], "", -1),
    "storage": _ProfileSource(["storage"], "", 1),
}


def split(grid: pandapowerNet) -> tuple[pandapowerNet, pd.DataFrame]:
    """A copy of the grid whose loads are the meters, and the meters' net kWh by time.

    A generator or storage unit with a profile leaves the net, and goes behind the meter of the
    first load at its bus. If the bus has no load, one is added. The net keeps the loads' profiles
    of reactive power.
    """
    import pandapower as pp
    import pandas as pd

    net = copy.deepcopy(grid)
    profiles = net.pop("profiles")
    # The stamps are Berlin's clock, so only the first can be trusted to name an instant.
    stamps = profiles["load"]["time"]
    start = pd.to_datetime(stamps.iloc[0], dayfirst=True)
    times = pd.date_range(start, periods=len(stamps), freq="15min", tz="Europe/Berlin")

    first_loads = net.load.drop_duplicates("bus")
    meter_by_bus = dict(zip(first_loads.bus, first_loads["name"], strict=True))
    kwh_by_meter: dict[str, NDArray[np.float64]] = {}
    for table, source in _SOURCES.items():
        for element in grid[table].itertuples():
            shape = _profile_shape(profiles, source, element)
            if shape is None:
                continue
            meter = element.name
            if table != "load":
                net[table] = net[table].drop(element.Index)
                if element.bus not in meter_by_bus:
                    pp.create_load(net, element.bus, 0.0, name=element.name)
                meter = meter_by_bus.setdefault(element.bus, element.name)
            drawn_kw = source.sign * element.in_service * 1e3 * element.p_mw * shape
            kwh_by_meter[meter] = kwh_by_meter.get(meter, 0) + drawn_kw / _STEPS_AN_HOUR

    net["profiles"] = {"load": profiles["load"].filter(regex="^time$|_qload$")}
    metered_storage = grid.storage.drop(net.storage.index)
    if len(metered_storage):
        # Every study of the net repeats the notes under this key.
        net["tou_notes"] = [
            f"The grid has storage of its own: {len(metered_storage):,} units of "
            f"{1e3 * metered_storage.max_e_mwh.sum():,.0f} kWh in all. Their profiles are in the "
            "readings, and new batteries come on top."
        ]
    return net, pd.DataFrame(kwh_by_meter, times)


def _profile_shape(
    profiles: Mapping[str, pd.DataFrame], source: _ProfileSource, element: object
) -> NDArray[np.float64] | None:
    """The element's power by step, as a share of its `p_mw`; or None if it has no profile."""
    column = f"{getattr(element, 'profile', None)}{source.suffix}"
    for frame in source.frames:
        if column in profiles.get(frame, {}):
            shape: NDArray[np.float64] = profiles[frame][column].to_numpy(float)
            return shape
    return None


@lru_cache(maxsize=1)  # a study asks for the net and the readings of the same grid
def _load(code: str) -> tuple[pandapowerNet, pd.DataFrame]:
    import simbench

    if code not in simbench.collect_all_simbench_codes():
        raise ts.InputError(f"{code!r} is not a SimBench code. One is 1-LV-rural1--0-sw.")
    return split(simbench.get_simbench_net(code))


@ts.hookimpl
def toustorage_read_meters(path: Path, options: ts.ReadOptions) -> pd.DataFrame | None:
    """The readings of "simbench:CODE": by load, or by bus if the options ask for that."""
    if not str(path).startswith(_PREFIX):
        return None
    net, kwh = _load(str(path).removeprefix(_PREFIX))
    for note in net.get("tou_notes", ()):
        warnings.warn(note, ts.DataWarning, stacklevel=2)
    bus_names = "bus " + net.load.set_index("name").bus.astype(str)
    return kwh.T.groupby(bus_names, sort=False).sum().T if options.by else kwh


@ts.hookimpl
def toustorage_read_network(source: str) -> pandapowerNet | None:
    """The net of "simbench:CODE", as a copy that the caller may change."""
    if not source.startswith(_PREFIX):
        return None
    net, _ = _load(source.removeprefix(_PREFIX))
    return copy.deepcopy(net)
