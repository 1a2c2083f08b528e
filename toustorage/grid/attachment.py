"""Putting sized batteries into a pandapower net, and taking them out again."""

import hashlib
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import pandapowerNet

from toustorage.control.charging import paced
from toustorage.errors import InputError, some, warn
from toustorage.grid.controller import KEY, STATE, FleetController
from toustorage.inputs.meters import positions
from toustorage.sizing.simulator import step_physics
from toustorage.sizing.sizing import Sizing, usual_day
from toustorage.tariffs.timeline import openings

_ANNOTATIONS = ("capacity_kwh", "power_kw", "annual_net_saving")


class Attachment(NamedTuple):
    """Who was matched to whom."""

    customers: pd.Series
    """By index of load."""
    storage: pd.Series
    """The index of each battery in `net.storage`, by index of load."""
    unmatched_loads: list[int]
    unmatched_customers: list[Hashable]


def attach(
    net: pandapowerNet,
    sizing: Sizing,
    times: pd.DatetimeIndex,
    loads: Mapping[int, Hashable] | None = None,
    *,
    charging: str = "immediate",
) -> Attachment:
    """Annotate the loads, and add a storage row for each battery and one controller for them all.

    times: the start of each time step of the coming `run_timeseries`.
    loads: customers by index of load. Without it, loads are matched by name.
    charging: as in `replay`.

    Batteries start empty. What an earlier call added is replaced.
    """
    rows = match(net, sizing, loads)
    times, minutes = _steps(times)
    line = paced(sizing.tariff, times, minutes, charging, usual_day(sizing))
    table = sizing.table.iloc[rows].reset_index().set_axis(rows.index)
    owners = table.index[table.capacity_kwh > 0]
    policy = sizing.policy.take(rows[owners].to_numpy())
    efficiency, limit_share = step_physics(sizing.battery, minutes)
    plan = {
        **policy._asdict(),
        **{name: getattr(line, name) for name in ("period", "pace", "steps_left", "days_per_hour")},
        "opens": openings(line).astype(int),
        "clock_minutes": times.tz_localize(None)
        .to_numpy()
        .astype("datetime64[m]")
        .astype(np.int64),
        "hours": minutes / 60,
        "efficiency": efficiency,
        "limit_share": limit_share,
    }
    content = b"".join(np.asarray(values).tobytes() for values in plan.values())
    plan["token"] = hashlib.sha256(content).hexdigest()[:12]
    keys = pd.Series([f"{plan['token']}:{i}" for i in range(len(owners))], owners, object)

    detach(net)
    net.load["tou_customer"] = table.customer.astype(str)
    for name in _ANNOTATIONS:
        net.load[f"tou_{name}"] = table[name]
    net.load[KEY] = keys
    added = np.array([], int)
    if len(owners):
        # Arrays, because `create_storages` may or may not align a Series by label.
        added = pp.create_storages(
            net,
            net.load.bus[owners].to_numpy(),
            p_mw=0.0,
            max_e_mwh=table.capacity_kwh[owners].to_numpy() / 1e3,
            soc_percent=0.0,
            name=table.customer[owners].astype(str).to_numpy(),
        )
    net.storage[KEY] = pd.Series(keys.to_numpy(), added, object)
    for name, start in zip(STATE[1:], (policy.mean_kw, 0.0, 0.0), strict=True):
        net.storage[name] = pd.Series(start, added, float)
    FleetController(net, plan)
    return Attachment(table.customer, pd.Series(added, owners), *unmatched(net, sizing, rows))


def detach(net: pandapowerNet) -> None:
    """Remove all that `attach` added. The net then opens where toustorage is not installed."""
    if KEY in net.storage:
        ours = net.storage.index[net.storage[KEY].notna()]
        net.storage = net.storage.drop(index=ours, columns=[KEY, *STATE[1:]], errors="ignore")
        net.res_storage = net.res_storage.drop(index=ours, errors="ignore")
    columns = [KEY, *(f"tou_{name}" for name in ("customer", *_ANNOTATIONS))]
    net.load = net.load.drop(columns=columns, errors="ignore")
    controllers = net.controller.object[
        [isinstance(one, FleetController) for one in net.controller.object]
    ]
    net.controller = net.controller.drop(index=controllers.index)
    if net.controller.empty and any(one.adds_name_column for one in controllers):
        net.controller = net.controller.drop(columns="name")


def match(net: pandapowerNet, sizing: Sizing, loads: Mapping[int, Hashable] | None) -> pd.Series:
    """The row of the sizing for each load that has one, by index of load."""
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"net must be a pandapower net, not {type(net).__name__}.")
    if len(net.asymmetric_load) or len(net.asymmetric_sgen):
        raise InputError(
            "This is a three-phase net with asymmetric elements, and pandapower's three-phase "
            "power flow ignores storage. Use a balanced net with its loads in net.load."
        )
    wanted = net.load.name.dropna() if loads is None else pd.Series(dict(loads), dtype=object)
    rows = pd.Series(positions(sizing.table.index, wanted), wanted.index)
    if len(strangers := wanted.index.difference(net.load.index)):
        raise InputError(f"loads names rows that net.load does not have: {some(strangers)}.")
    if (rows < 0).all():
        raise InputError(
            f"No load ({some(wanted, 3) or 'none has a name'}) matches a customer "
            f"({some(sizing.table.index, 3)}). Name the loads after the customers, or pass "
            "loads={load index: customer} (--loads FILE)."
        )
    rows = rows[rows >= 0]
    lone_loads, lone_customers = unmatched(net, sizing, rows)
    if lone_loads:
        warn([f"Loads without a customer, left as they are: {some(lone_loads)}."])
    if lone_customers:
        warn([f"Customers without a load, left out: {some(lone_customers)}."])
    return rows


def unmatched(
    net: pandapowerNet, sizing: Sizing, rows: pd.Series
) -> tuple[list[int], list[Hashable]]:
    return net.load.index.difference(rows.index).tolist(), sizing.table.index.delete(
        rows.to_numpy()
    ).tolist()


def _steps(given: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, int]:
    """The times and the length of a step in minutes."""
    times = pd.Index(given)
    if not isinstance(times, pd.DatetimeIndex) or times.hasnans or not len(times):
        raise InputError("times must be a DatetimeIndex with the start of each time step.")
    if len(times) == 1 and not isinstance(times.freq, pd.offsets.Tick):
        raise InputError("One time does not show the length of a step. Give at least two.")
    gaps = np.array(
        [pd.Timedelta(times.freq)] if len(times) == 1 else times[1:] - times[:-1], "timedelta64[s]"
    )
    seconds = gaps.astype(int)
    step = int(np.min(seconds[seconds > 0], initial=86400))
    # Without a zone, the hour that repeats when clocks go back looks like a step backwards.
    back = (seconds == step - 3600) & (times.tz is None) & (times[-len(seconds) :].hour < 4)
    wrong = ((seconds <= 0) & ~back) | (seconds % step != 0) | (step % 60 != 0)
    if wrong.any():
        raise InputError(
            f"times must go forward in equal steps of whole minutes, but not so after "
            f"{times[wrong.argmax()]}. Sort them, or use pandas.date_range."
        )
    return times, step // 60
