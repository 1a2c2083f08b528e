"""What a comparison of tariffs assumes, and when its figures deserve a warning."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from toustorage.errors import CAUTION, first_few
from toustorage.studies.rate_design.outcomes import Outcome
from toustorage.studies.rate_design.utility import Utility

_NOTABLE_RISE = 1.02  # of the peak, if the customers without a reading were there too
_LEAST_READ_SHARE = 0.25  # a smaller part of the fleet says too little about the whole
_IMPLAUSIBLE_COST = 10  # times the revenue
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


def on_peak(utility: Utility) -> list[str]:
    """A caution if gaps may hide the peak. Those in a gap are taken to draw as the others do."""
    import_kw, read_share = utility.import_kw_before, utility.read_share
    peak_kw = import_kw.max()
    is_telling = np.array(read_share >= _LEAST_READ_SHARE)
    is_telling[import_kw.argmax()] = True
    whole_kw = import_kw[is_telling] / read_share[is_telling]
    if not peak_kw > 0 or not whole_kw.max() > _NOTABLE_RISE * peak_kw:
        return []
    return [
        f"{CAUTION}Customers without a reading add nothing to the peak, so the peak and its cost "
        f"are too low. With them, the peak without batteries would be about {whole_kw.max():,.1f} "
        f"kW on {whole_kw.idxmax().date()}, and not {peak_kw:,.1f} kW. Use customers whose "
        "readings cover the same days."
    ]


def on_costs(current: Outcome) -> list[str]:
    """A caution if the cost of energy seems to be in another unit than the tariff."""
    if not 0 < _IMPLAUSIBLE_COST * current.revenue < current.total("energy_cost"):
        return []
    return [
        f"{CAUTION}The energy costs {current.total('energy_cost') / current.revenue:,.0f} times "
        "the revenue. Give its cost per kWh, in the tariff's currency."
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
