"""The public `share`: one battery for a group of meters, and each member's part of the cost.

This is the paper's pooling. A member pays what their load adds to the group's cost at the margin:
the derivative of that cost as their own load is scaled. The derivatives come from sizing the group
again with each member's load a little larger and a little smaller, all in one call of `size`.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control.reservations.rules import Controller
from toustorage.errors import InputError, first_few, quietly, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.meters import Meters
from toustorage.readers.fleets import FleetSource, Progress, read_meters
from toustorage.readers.tariff_files import TariffSource, read_tariff
from toustorage.sizing import accounts
from toustorage.sizing.purchase import annual_fixed_cost
from toustorage.sizing.size import size
from toustorage.sizing.sizing import Sizing
from toustorage.tariffs.tariff import Tariff

SHARED = "shared"
# A smaller change would be lost in the noise of the search for sizes.
_CHANGE = 0.1
# A member with readings for less than this share of the group's time is left out.
_LEAST_COVERAGE = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class SharedBattery:
    """One battery for several members, and what each pays. `share` returns one.

    Attributes
    ----------
    table : DataFrame
        A row for each member. A cost is the yearly bill plus the battery's cost, less any payments
        for events. The columns are:

        - ``annual_cost_today``: on the member's own meter, without a battery.
        - ``annual_cost_alone``, ``capacity_alone_kwh``: with the member's own best battery.
        - ``annual_cost_shared``: the member's part of the group's cost.
        - ``annual_gain``: the cost alone less the cost shared.
        - ``status``: ``"ok"``, or why the member was left out.
    sizing : Sizing
        The shared battery, as the sizing of one customer named ``"shared"``.
    meters : Meters
        That customer's readings, which are the sum of the members'.
    notes : tuple of str
        What was assumed or left out.

    Examples
    --------
    >>> import toustorage as ts
    >>> ts.share(ts.synthetic_fleet(3, days=28), "ontario-ulo-2025", ts.Battery(9))
    SharedBattery(3 members, 0 kWh)
    """

    table: pd.DataFrame
    sizing: Sizing
    meters: Meters
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        capacity_kwh = self.sizing.table.capacity_kwh.item()
        return f"SharedBattery({len(self.table):,} members, {capacity_kwh:.4g} kWh)"


def share(
    meters: FleetSource,
    tariff: TariffSource,
    battery: Battery,
    *,
    controller: str | Controller | None = None,
    progress: Progress | None = None,
) -> SharedBattery:
    """Size one battery for a group of meters, such as a block of flats, and split its cost.

    The group is billed as one customer, on the sum of its members' readings. Each member pays the
    derivative of the group's cost in the scale of their own load. The tariff's fixed charge and the
    battery's fixed cost are split equally. The parts add up to the group's cost.

    Parameters
    ----------
    meters : path, list of paths, DataFrame or Meters
        The readings of at least two members, in any form that `read_meters` takes. A shared solar
        roof can be one more member.
    tariff : Tariff, str or path
        The tariff of the group, and of each member alone.
    battery : Battery
        The battery on offer, to the group and to each member alone.
    controller : str, Policy or callable, optional
        What runs the batteries. By default it is the shipped controller that suits the tariff.
    progress : callable, optional
        Is called with the number of parts of the work that are done, and the number of all parts.

    Returns
    -------
    SharedBattery
        Its ``table`` has each member's ``annual_cost_alone`` and ``annual_cost_shared``, and its
        ``sizing`` has the shared battery.

    Examples
    --------
    Two homes use their evenings on alternate days, so one battery serves both.

    >>> import pandas as pd
    >>> import toustorage as ts
    >>> times = pd.date_range("2025-01-06", periods=28 * 24, freq="h")
    >>> evening, odd_day = times.hour == 18, times.day_of_year % 2 == 1
    >>> kwh = pd.DataFrame({"a": evening & odd_day, "b": evening & ~odd_day}, times, dtype=float)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("18-19", 0.5)])
    >>> table = ts.share(kwh, tariff, ts.Battery.ideal(0.1)).table
    >>> table[["annual_cost_alone", "annual_cost_shared"]].round(-1).to_numpy().tolist()
    [[50.0, 40.0], [50.0, 40.0]]
    """
    meters, tariff = read_meters(meters), read_tariff(tariff)
    kwh, status, notes = _complete_readings(meters, tariff)
    member_count, total_kwh = kwh.shape[1], kwh.sum(axis=1, skipna=False)
    moved = [(sign * _CHANGE * kwh).add(total_kwh, axis=0) for sign in (1, -1)]
    cases = pd.concat([kwh, *moved], axis=1, ignore_index=True).rename(columns=str)

    def as_meters(table: pd.DataFrame) -> Meters:
        minutes = meters.interval_minutes
        return Meters(
            table.rename_axis(columns="customer"), minutes, pd.Series(minutes, table.columns)
        )

    group_meters = as_meters(total_kwh.to_frame(SHARED))
    with quietly():
        sizing = size(group_meters, tariff, battery, controller=controller)
        rows = size(
            as_meters(cases),
            tariff,
            battery,
            controller=controller,
            holdout=False,
            progress=progress,
        ).table
    cost_alone, cost_if_more, cost_if_less = accounts.annual_outlay(rows).to_numpy().reshape(3, -1)
    cost_shared = _split(sizing, (cost_if_more - cost_if_less) / (2 * _CHANGE))
    columns = {
        "annual_cost_today": rows.annual_bill_before.to_numpy()[:member_count],
        "capacity_alone_kwh": rows.capacity_kwh.to_numpy()[:member_count],
        "annual_cost_alone": cost_alone,
        "annual_cost_shared": cost_shared,
        "annual_gain": cost_alone - cost_shared,
    }
    table = pd.DataFrame(columns, kwh.columns).reindex(status.index).assign(status=status)
    table.attrs = {"currency": tariff.currency}
    notes += [*sizing.notes, *_result_notes(table, sizing)]
    warn(notes)
    return SharedBattery(table, sizing, group_meters, (*meters.notes, *notes))


def _split(sizing: Sizing, marginal_costs: Floats) -> Floats:
    """Each member's part of the group's cost."""
    has_battery = sizing.table.capacity_kwh.item() > 0
    fixed_cost = 365 * sizing.tariff.fixed_charge_per_day
    fixed_cost += has_battery * annual_fixed_cost(sizing.battery)
    # The marginal costs add up to the rest only if doubling all loads would double it. Products,
    # tiers and rounding leave a remainder, which the members bear in proportion.
    remainder = accounts.annual_outlay(sizing.table).item() - fixed_cost - marginal_costs.sum()
    weights = np.abs(marginal_costs) + 1e-12
    equal_part = fixed_cost / len(marginal_costs)
    return np.asarray(equal_part + marginal_costs + remainder * weights / weights.sum())


def _complete_readings(meters: Meters, tariff: Tariff) -> tuple[pd.DataFrame, pd.Series, list[str]]:
    """The usable members' readings without gaps, every member's status, and notes.

    A gap would pass for no demand in the sum, so it repeats the same time of the day before. Steps
    in which most members lack a reading stay gaps.
    """
    status = pd.Series(accounts.statuses(meters, tariff), meters.kwh.columns)
    has_reading = meters.kwh.loc[:, status == accounts.OK].notna()
    is_observed = has_reading.mean(axis=1) > 0.5
    coverage = has_reading[is_observed].mean().fillna(0)
    status[coverage.index[coverage < _LEAST_COVERAGE]] = (
        "has readings for under half of the group's time"
    )
    members: list[Hashable] = status.index[status == accounts.OK].tolist()
    if len(members) < 2:
        raise InputError(
            f"Sharing takes the readings of at least two members on the same days, but there are "
            f"{len(members)}. Give a file with a column for each member."
        )
    kwh, notes = meters.kwh[members].astype(float), []
    if len(left_out := status[status != accounts.OK]):
        notes.append(f"Left out of the group: {first_few(left_out.index)}. The status says why.")
    if gap_count := int(kwh[is_observed].isna().to_numpy().sum()):
        notes.append(
            f"Missing readings that repeat the same time of an earlier day: {gap_count:,}."
        )
        kwh = kwh.groupby(kwh.index.time).ffill().groupby(kwh.index.time).bfill()
    kwh.loc[~is_observed.to_numpy() | kwh.isna().any(axis=1).to_numpy()] = np.nan
    return kwh, status, notes


def _result_notes(table: pd.DataFrame, sizing: Sizing) -> list[str]:
    notes = []
    apart, together = table.annual_cost_today.sum(), sizing.table.annual_bill_before.item()
    if not np.isclose(together, apart, rtol=1e-3):
        notes.append(
            "The group is billed as one customer, with one fixed charge, one peak and one set of "
            "tiers, and one member's exports serve the others. Even without a battery, that "
            f"changes the yearly bills from {apart:,.0f} to {together:,.0f}."
        )
    losers = table.index[table.annual_gain < -0.002 * table.annual_cost_alone.abs() - 0.01]
    if len(losers):
        notes.append(f"These members would pay less alone: {first_few(losers)}.")
    return notes
