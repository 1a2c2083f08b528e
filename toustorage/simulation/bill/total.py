"""The terms of a bill, in the order in which they add up."""

from contextlib import nullcontext
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from toustorage.arrays import Floats
from toustorage.simulation.bill.demand import DemandCharge
from toustorage.simulation.bill.energy import Energy
from toustorage.simulation.bill.fixed import Fixed, Minimum
from toustorage.simulation.bill.usage import Bills, Coupling, Layout, Months, Usage
from toustorage.tariffs.tariff import billed_peaks, billing_periods

TERMS: list[Any] = [Energy, DemandCharge, Fixed, Minimum]


class Term(Protocol):
    """A NamedTuple of arrays. Its class method `lay_out(layout)` lists those that a tariff has."""

    def coupling(self, exports: bool) -> Coupling:
        """For a meter that ever `exports`, or never. Short cuts rely on it."""

    def added(self, usage: Usage, bills: Bills) -> Bills: ...


class Billing(NamedTuple):
    months: Months
    terms: tuple[Term, ...]

    def bills(self, usage: Usage) -> Bills:
        bills = Bills(*[0 * usage.hours] * len(Bills._fields))
        # Or a GPU would multiply matrices with ten bits.
        with nullcontext() if usage.xp is np else jax.default_matmul_precision("highest"):
            for term in self.terms:
                bills = term.added(usage, bills)
        return bills


def lay_out(layout: Layout) -> Billing:
    return Billing(layout.months, tuple(term for kind in TERMS for term in kind.lay_out(layout)))


def notes(layout: Layout, hours: Floats) -> list[str]:
    """On bills whose calendar months were observed for so many `hours`."""
    tariff, months, shares = layout.tariff, layout.periods, hours / layout.months.hours
    monthly = tariff.demand or tariff.minimum_per_month or billing_periods(tariff).tiered
    found = []
    if monthly and ((shares > 0) & (shares < 0.99)).any():
        found.append(
            "A month that was observed in part counts for that share of its demand charges, "
            "tiers and minimum. Its true peak may be higher."
        )
    seen = hours[:, hours.any(axis=0)] > 0
    in_first_year = np.arange(len(seen))[:, None] < seen.argmax(axis=0) + 12
    repeated = layout.repeats and bool(((seen & in_first_year).sum(axis=0) == 12).all())
    by_calendar = not layout.repeats and (months[0].month, months[-1].month) == (1, 12)
    if not repeated and any(
        one.ratchet or (one.over == "year" and not by_calendar) for one in billed_peaks(tariff)
    ):
        found.append(
            "A ratchet or a year's peak looks at months outside the readings. Peaks there are "
            "unknown, and may raise the bill."
        )
    months_seen = 1.0 * (np.unique(layout.year)[:, None] == layout.year) @ seen
    if tariff.minimum_per_year and not layout.repeats and (months_seen % 12).any():
        found.append(
            "The yearly minimum holds for each calendar year, and a year that was observed in "
            "part owes that share of it. If the utility's year begins in another month, its bill "
            "may be lower."
        )
    return found
