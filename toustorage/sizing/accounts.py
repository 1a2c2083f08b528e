"""From a replay's totals to the columns of a table."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Texts
from toustorage.errors import InputError
from toustorage.inputs.battery import Battery, annuity_years
from toustorage.inputs.meters import Meters
from toustorage.tariffs.periods import schedule
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import Timeline

OK = "ok"
UNPRICED = "no days observed: the tariff has no price for any of the readings"
YEAR_HOURS = 365 * 24


def statuses(meters: Meters, tariff: Tariff) -> Texts:
    """For each customer "ok", or why the readings cannot be used under this tariff."""
    shortest = round(schedule(tariff).hours.min() * 60)
    shortest = min(shortest, 60) if tariff.series else shortest
    kwh = meters.kwh.to_numpy()
    status = np.full(kwh.shape[1], OK, object)
    for position in np.flatnonzero(meters.coarsest_minutes > shortest):
        status[position] = (
            f"readings of {meters.coarsest_minutes.iloc[position]} minutes are too coarse for the "
            f"tariff, whose shortest period is {shortest} minutes; use finer interval readings"
        )
    largest = np.fmax.reduce(np.abs(kwh), axis=0)
    status[largest > 1e9] = "a reading is above a billion kWh; check the file for placeholders"
    status[np.isnan(largest)] = "no days observed: every reading is missing"
    for name, fault in meters.faults.items():
        status[meters.kwh.columns.get_loc(name)] = fault
    return status


def usable_kwh(meters: Meters, status: Texts, line: Timeline) -> Floats:
    kwh: Floats = meters.kwh.to_numpy()
    if (status == OK).all() and line.priced.all():
        return kwh
    return np.where((status == OK) & line.priced[:, None], kwh, np.nan)


def per_year(hours: Floats) -> Floats:
    """What makes a sum over the observed `hours` an annual figure."""
    return YEAR_HOURS / np.where(hours > 0, hours, np.nan)


def purchase_per_day(battery: Battery, capacity_kwh: Floats) -> Floats:
    fixed = battery.fixed_cost_per_day * (capacity_kwh > 0)
    return np.asarray(battery.cost_per_kwh_day * capacity_kwh + fixed)


class Totals(NamedTuple):
    """By customer, over a whole replay."""

    hours: Floats  # that were observed
    energy_bill: Floats  # without a battery
    saving: Floats
    cycled_kwh: Floats  # taken from store


def energy_bill(line: Timeline, import_kwh: Floats, export_kwh: Floats) -> Floats:
    return np.asarray(line.price @ import_kwh - line.export_price @ export_kwh)


def accounts(
    totals: Totals, tariff: Tariff, battery: Battery, capacity_kwh: Floats
) -> pd.DataFrame:
    """A row for each customer. Without an observed hour, its money is NaN."""
    annual = per_year(totals.hours)
    before = totals.energy_bill * annual + 365 * tariff.fixed_charge_per_day
    saving, cycled_kwh = totals.saving * annual, totals.cycled_kwh * annual
    purchase = 365 * purchase_per_day(battery, capacity_kwh)
    wear = battery.wear_cost_per_kwh * cycled_kwh
    owned, income = capacity_kwh > 0, saving - wear
    with np.errstate(all="ignore"):
        power_kw = np.minimum(battery.c_rate * capacity_kwh, battery.max_kw or np.inf)
        payback = np.where(income <= 0, np.inf, purchase * annuity_years(battery) / income)
        return pd.DataFrame({
            "capacity_kwh": capacity_kwh,
            "power_kw": np.where(owned, power_kw, 0),
            "annual_bill_before": before,
            "annual_bill_after": before - saving,
            "annual_storage_cost": purchase + wear,
            "annual_net_saving": income - purchase,
            "npv": (income - purchase) * annuity_years(battery),
            "payback_years": np.where(owned, payback, np.nan),
            "cycles_per_year": np.where(owned, cycled_kwh / capacity_kwh, 0),
            "days_observed": totals.hours / 24,
        })  # fmt: skip


def with_status(table: pd.DataFrame, status: Texts) -> pd.DataFrame:
    """`table` with its status column, and without figures for those who have no answer."""
    table.loc[status != OK, table.select_dtypes(float).columns.drop("days_observed")] = np.nan
    return table.assign(status=status)


def refuse_if_none(table: pd.DataFrame) -> None:
    if not (table.status == OK).any():
        raise InputError(f"No customer has an answer. {table.index[0]}: {table.status.iloc[0]}.")
