"""The whole bill: its terms in the order in which they add up, and the notes on partial months."""

from contextlib import nullcontext
from typing import NamedTuple, Protocol, Self

import jax
import numpy as np

from toustorage.arrays import Floats
from toustorage.simulation.bill.demand import DemandCharge
from toustorage.simulation.bill.energy import Energy
from toustorage.simulation.bill.fixed import Fixed, Minimum
from toustorage.simulation.bill.months import Layout, Months
from toustorage.simulation.bill.usage import Bills, Coupling, Usage
from toustorage.tariffs.tariff import billed_peaks, billing_periods

_WHOLE_MONTH = 0.99  # a month that lacks only a few hours needs no note


class Term(Protocol):
    """One term of the bill. It is a NamedTuple of arrays, so that a kernel can take it."""

    @classmethod
    def lay_out(cls, layout: Layout) -> list[Self]:
        """The terms of this kind that the tariff has."""

    def coupling(self, exports: bool) -> Coupling:
        """How far it ties steps together, for a meter that ever `exports` or never does."""

    def added(self, usage: Usage, bills: Bills) -> Bills:
        """The bills so far, with this term."""


TERMS: list[type[Term]] = [Energy, DemandCharge, Fixed, Minimum]


class Billing(NamedTuple):
    """All that is needed to bill readings under one tariff."""

    months: Months
    terms: tuple[Term, ...]

    def bills(self, usage: Usage) -> Bills:
        """The bills by month and customer."""
        bills = Bills.zero(usage)
        # By default a GPU would multiply matrices with a precision of only ten bits.
        with nullcontext() if usage.xp is np else jax.default_matmul_precision("highest"):
            for term in self.terms:
                bills = term.added(usage, bills)
        return bills


def lay_out(layout: Layout) -> Billing:
    """The billing of the layout's tariff."""
    return Billing(layout.months, tuple(term for kind in TERMS for term in kind.lay_out(layout)))


def notes(layout: Layout, hours: Floats) -> list[str]:
    """Notes on bills whose months were observed for `hours`, by month and customer."""
    tariff, months, texts = layout.tariff, layout.periods, []

    has_monthly_terms = tariff.demand or tariff.minimum_per_month or billing_periods(tariff).tiered
    shares = hours / layout.months.hours
    if has_monthly_terms and ((shares > 0) & (shares < _WHOLE_MONTH)).any():
        texts.append(
            "A month that was observed in part counts for that share of its demand charges, "
            "tiers and minimum. Its true peak may be higher."
        )

    is_observed = hours[:, hours.any(axis=0)] > 0
    in_first_year = np.arange(len(is_observed))[:, None] < is_observed.argmax(axis=0) + 12
    all_have_a_year = bool(((is_observed & in_first_year).sum(axis=0) == 12).all())
    has_calendar_years = not layout.repeats and (months[0].month, months[-1].month) == (1, 12)
    looks_outside = any(
        charge.ratchet or (charge.over == "year" and not has_calendar_years)
        for charge in billed_peaks(tariff)
    )
    if looks_outside and not (layout.repeats and all_have_a_year):
        texts.append(
            "A ratchet or a year's peak looks at months outside the readings. Peaks there are "
            "unknown, and may raise the bill."
        )

    months_by_year = 1.0 * (np.unique(layout.year)[:, None] == layout.year) @ is_observed
    if tariff.minimum_per_year and not layout.repeats and (months_by_year % 12).any():
        texts.append(
            "The yearly minimum holds for each calendar year, and a year that was observed in "
            "part owes that share of it. If the utility's year begins in another month, its bill "
            "may be lower."
        )
    return texts
