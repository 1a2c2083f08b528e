"""What a comparison of tariffs assumes, and when its figures deserve a warning."""

from collections.abc import Mapping

import pandas as pd

from toustorage.errors import CAUTION, first_few
from toustorage.studies.rate_design.outcomes import Outcome
from toustorage.studies.rate_design.utility import Utility

_NOTABLE_GAPS = 0.02  # the share of customers without a reading at the peak that gets a caution
_COMPARABLE_SHARE_OF_DAYS = 0.95
_DAYS_OF_ALL_SEASONS = 330
_BALANCING = {
    "price": "The prices of imported energy in each proposal are scaled",
    "fixed": "The fixed charge of each proposal is moved",
}


def assumptions(utility: Utility, balance: str | None) -> tuple[str, ...]:
    """The terms of a study, in sentences."""
    costs, response = utility.costs, utility.response
    if isinstance(costs.energy, pd.Series):
        energy = f"on average {costs.energy.mean():.3g} for each kWh, by the hour,"
    else:
        energy = f"{costs.energy:g} for each kWh,"
    sentences = [
        f"The utility pays {energy} and {costs.peak_per_kw_year:g} a year for each kW of the "
        "customers' highest import together. Its margin is its revenue less these costs."
    ]
    if response.battery:
        sentences.append(
            f"{response.adoption.in_words} The charging mode is “{response.charging}”. Customers "
            "change nothing else about their demand."
        )
    else:
        sentences.append("No battery is on offer, so customers do not respond to a tariff.")
    if balance:
        sentences.append(
            f"{_BALANCING[balance]} until its margin after the response is the current one."
        )
    return tuple(sentences)


def on_peak(outcome: Outcome, kw_at_peak: pd.Series) -> list[str]:
    """A caution if many customers have no reading at the fleet's peak."""
    weight = outcome.customers.weight
    unread_share = weight[kw_at_peak.isna()].sum() / weight.sum()
    if unread_share <= _NOTABLE_GAPS:
        return []
    return [
        f"{CAUTION}{unread_share:.0%} of the customers have no reading at the peak on "
        f"{outcome.import_kw.idxmax().date()}, so the true peak and its cost are higher."
    ]


def on_days(outcomes: Mapping[str, Outcome]) -> list[str]:
    """Notes if the readings miss a season, or if some tariffs have no price for many of them."""
    notes = []
    days = pd.Series({name: outcome.total("days") for name, outcome in outcomes.items()})
    if len(short := days.index[days < _COMPARABLE_SHARE_OF_DAYS * days.max()]):
        notes.append(
            f"{CAUTION}The prices of {first_few(short)} cover only {days.min() / days.max():.0%} "
            "of the readings, so the tariffs are compared on different days. Cut the readings to "
            "the days that have prices."
        )
    times = next(iter(outcomes.values())).import_kw.index
    if (day_count := len(times.normalize().unique())) < _DAYS_OF_ALL_SEASONS:
        notes.append(
            f"The readings cover {day_count} days. Money is scaled to a year, and the peak of "
            "these days stands for the year's."
        )
    return notes
