"""A tariff in sentences. The command line and the report show them beside the windows' prices."""

import numpy as np

from toustorage.tariffs import events
from toustorage.tariffs.calendars import MONTHS
from toustorage.tariffs.series import PriceSeries, shared_dates
from toustorage.tariffs.tariff import Tariff


def added_prices(tariff: Tariff) -> list[str]:
    """A sentence on each part of the tariff that the windows' prices do not show."""
    sentences = []
    if tariff.series:
        sentences.append(_series_sentence(tariff.series))
    if tariff.events:
        sentences.append(
            f"Events: {events.in_words(tariff.events)} that a battery delivers. Each is announced "
            f"at {tariff.events.announced} on the day before."
        )
    if tariff.export_table:
        prices = np.array(list(dict(tariff.export_table).values()))
        sentences.append(
            f"Export prices come from a table, from {prices.min():g} to {prices.max():g}."
        )
    sentences += [f"Demand charge: {charge}." for charge in tariff.demand]
    sentences += _tier_sentences(tariff)
    if tariff.netting:
        sentences.append(
            "Each period's exports offset its imports, in that month and later ones. Credits lapse "
            f"at the end of {MONTHS[tariff.true_up_month - 1].title()}."
        )
    if tariff.minimum_per_month:
        sentences.append(f"The bill is at least {tariff.minimum_per_month:g} a month.")
    if tariff.minimum_per_year:
        sentences.append(f"The bill is at least {tariff.minimum_per_year:g} a year.")
    return sentences


def _series_sentence(series: PriceSeries) -> str:
    means = " and ".join(
        f"{prices.mean():.3g} for {'imports' if name == 'price' else 'exports'}"
        for name, prices in series.parts.items()
    )
    is_live = series.published_minute is None
    when_known = "only as they start" if is_live else f"from {series.published} the day before"
    return (
        f"Prices from {shared_dates(series)} are added, on average {means}. They are "
        f"known {when_known}."
    )


def _tier_sentences(tariff: Tariff) -> list[str]:
    prices_and_tiers = [(tariff.price, tariff.tiers)]
    prices_and_tiers += [(window.price, window.tiers) for window in tariff.windows]
    sentences = []
    for first_price, tiers in dict.fromkeys(prices_and_tiers):
        if tiers:
            later_prices = ", ".join(
                f"{price:g} above {size:g} {tariff.tier_unit}" for size, price in tiers
            )
            sentences.append(
                f"The price of {first_price:g} becomes {later_prices}, by the month's total."
            )
    if tariff.tier_peak:
        keys = ", ".join(f"{key} = {value}" for key, value in dict(tariff.tier_peak).items())
        sentences.append(f"The kW of the tiers is the month's peak, with {keys}.")
    return sentences
