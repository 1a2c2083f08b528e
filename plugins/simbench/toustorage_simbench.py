""" "simbench:CODE" as a net, and its own profiles as meter readings."""

from __future__ import annotations

import copy
import warnings
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import toustorage as ts

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

_PREFIX = "simbench:"
# For each table of the net: where its profiles are, their suffix, and their sign as a load.
_TABLES = {
    "load": (["load"], "_pload", 1),
    "sgen": (["renewables", "powerplants"], "", -1),
    "storage": (["storage"], "", 1),
}


def split(grid: pandapowerNet) -> tuple[pandapowerNet, pd.DataFrame]:
    """A net whose loads are the meters, and their net kWh by time.

    Generators and storage with a profile go behind the meter of their bus's first load. Where a bus
    has no load, they become one. The net keeps the loads' profiles of reactive power.
    """
    import pandapower as pp
    import pandas as pd

    net = copy.deepcopy(grid)
    profiles = net.pop("profiles")
    # The stamps are Berlin's clock, so only the first can be trusted to name an instant.
    stamps = profiles["load"]["time"]
    first = pd.to_datetime(stamps.iloc[0], dayfirst=True)
    times = pd.date_range(first, periods=len(stamps), freq="15min", tz="Europe/Berlin")
    meter_at = dict(zip(net.load.bus[::-1], net.load.name[::-1], strict=True))
    kwh: dict[str, Any] = {}
    for table, (kinds, suffix, sign) in _TABLES.items():
        for row in grid[table].itertuples():
            sources = (profiles.get(one, {}) for one in kinds)
            name = f"{getattr(row, 'profile', None)}{suffix}"
            shape = next((one[name].to_numpy(float) for one in sources if name in one), None)
            if shape is None:
                continue
            meter = row.name
            if table != "load":
                net[table] = net[table].drop(row.Index)
                if row.bus not in meter_at:
                    pp.create_load(net, row.bus, 0.0, name=row.name)
                meter = meter_at.setdefault(row.bus, row.name)
            kwh[meter] = kwh.get(meter, 0) + sign * row.in_service * 1e3 * row.p_mw * shape / 4
    net["profiles"] = {"load": profiles["load"].filter(regex="^time$|_qload$")}
    if len(own := grid.storage.drop(net.storage.index)):
        net["tou_notes"] = [
            f"The grid has storage of its own: {len(own):,} units of "
            f"{1e3 * own.max_e_mwh.sum():,.0f} kWh in all. Their profiles are in the readings, and "
            "new batteries come on top."
        ]
    return net, pd.DataFrame(kwh, times)


@lru_cache(maxsize=1)
def _load(code: str) -> tuple[pandapowerNet, pd.DataFrame]:
    import simbench

    if code not in simbench.collect_all_simbench_codes():
        raise ts.InputError(f"{code!r} is not a SimBench code. One is 1-LV-rural1--0-sw.")
    return split(simbench.get_simbench_net(code))


@ts.hookimpl
def toustorage_read_meters(path: Path, options: ts.ReadOptions) -> pd.DataFrame | None:
    if not str(path).startswith(_PREFIX):
        return None
    net, kwh = _load(str(path).removeprefix(_PREFIX))
    for note in net.get("tou_notes", ()):
        warnings.warn(note, ts.DataWarning, stacklevel=2)
    buses = "bus " + net.load.set_index("name").bus.astype(str)
    return kwh.T.groupby(buses, sort=False).sum().T if options.by else kwh


@ts.hookimpl
def toustorage_read_network(source: str) -> pandapowerNet | None:
    return (
        copy.deepcopy(_load(source.removeprefix(_PREFIX))[0])
        if source.startswith(_PREFIX)
        else None
    )
