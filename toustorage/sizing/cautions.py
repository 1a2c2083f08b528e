"""Why figures are open to doubt: a table's column `caution`, and quotes that seem mistyped."""

import numpy as np

from toustorage.arrays import Texts
from toustorage.errors import CAUTION
from toustorage.inputs.battery import Battery, annuity_years
from toustorage.inputs.meters import Meters
from toustorage.inputs.solar import Solar, as_purchase
from toustorage.sizing.accounts import Accounts
from toustorage.tariffs.tariff import Tariff, price_table

_MONTH_HOURS = 72  # a month counts as observed once it has three days of readings
_FEWEST_MONTHS = 10  # with fewer, a whole season may be missing
_FEW_DAYS = 28  # with fewer, it says nothing more to count the months
_MANY_GAPS = 0.05  # as a share of the steps between a customer's first and last readings
# A kWh of battery or a kW of solar costs as much as a thousand kWh from the grid, or more. A price
# below so many is in a wrong unit, whatever the currency.
_LEAST_PRICE_IN_KWH = 30
_HIGHEST_C_RATE = 20


def on_quotes(tariff: Tariff, battery: Battery, solar: Solar | None) -> list[str]:
    """Cautions on products, or solar, whose figures seem to be swapped or in other units."""
    least_price = _LEAST_PRICE_IN_KWH * price_table(tariff)[..., 0].mean()
    notes = [
        f"{CAUTION}the product {product.name!r} has {product.kwh:,g} kWh and {product.kw:,g} kW "
        f"for {product.price:,g}, which is unlike any real quote. Check the order and the units."
        for product in battery.products
        if 0 < product.price < least_price * product.kwh
        or product.kw > _HIGHEST_C_RATE * product.kwh
    ]
    if solar and solar.by_npv:
        price_per_kw = 365 * solar.cost_per_kw_day * annuity_years(as_purchase(solar, 0))
        if 0 < price_per_kw < least_price:
            notes.append(
                f"{CAUTION}solar costs only {price_per_kw:.3g} per kW. If that is a price per "
                "watt, multiply it by 1000."
            )
    return notes


def cautions(meters: Meters, accounts: Accounts) -> Texts:
    """By customer: the readings' own cautions, and how much of a year the readings leave out."""
    hours, net_kwh = accounts.hours, accounts.fleet.net_kwh
    texts = [[meters.cautions.get(customer, "")] for customer in meters.kwh.columns]

    is_month_of_year = np.eye(12)[:, accounts.fleet.pricing.layout.periods.month - 1]
    hours_by_month = np.einsum("ij,jk", is_month_of_year, accounts.month_hours)
    months = (hours_by_month >= _MONTH_HOURS).sum(axis=0)
    for customer in np.flatnonzero((months < _FEWEST_MONTHS) & (hours > 0)):
        texts[customer].append(_on_short_readings(hours[customer], months[customer]))

    all_hours = len(net_kwh) * meters.interval_minutes / 60
    for customer in np.flatnonzero((hours < (1 - _MANY_GAPS) * all_hours) & (hours > 0)):
        read_steps = np.flatnonzero(~np.isnan(net_kwh[:, customer]))
        gap_share = 1 - len(read_steps) / (np.ptp(read_steps) + 1)
        if gap_share > _MANY_GAPS:
            texts[customer].append(f"{gap_share:.0%} of its intervals have no reading or no price")
    return np.array(["; ".join(filter(None, parts)) for parts in texts], object)


def _on_short_readings(hours: float, months: int) -> str:
    count, unit = (hours, "hour") if hours < 24 else (round(hours / 24), "day")
    text = (
        f"its annual figures rest on only {count:.3g} {unit}{'' if count == 1 else 's'} of readings"
    )
    return text if hours < 24 * _FEW_DAYS else f"{text}, from {months} of the year's 12 months"
