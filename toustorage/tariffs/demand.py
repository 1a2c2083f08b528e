"""A demand charge: a charge on the highest import of a day, a month or a year.

This module describes and checks a charge, and `simulation.bill` computes the amounts. The repr of a
`Demand` goes into `periods.periods_digest`, so its name and fields are part of the stored formats.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from toustorage.arrays import Bools
from toustorage.errors import InputError, check_choice, number, plain
from toustorage.inputs.frozen_fields import check_number, set_field, suggests_keywords
from toustorage.tariffs import calendars
from toustorage.tariffs.calendars import DAY_MINUTES, MONTHS

Pairs: TypeAlias = Sequence[Sequence[float]]
"""Tiers or stepped fees, as a list of [size, price]."""

_SPANS = ("day", "month", "year")
_MOST_PEAKS = 5
_MOST_RATCHET_MONTHS = 120

# The last step of a fee has no end, so users may write its size as inf. This finite size is stored.
_ENDLESS_SIZE = 1e12


@suggests_keywords
@dataclass(frozen=True)
class Demand:
    """A charge on the highest import of a day, a month or a year.

    The parameters are also the keys of ``[[demand]]`` in a tariff file. A charge needs either a
    price per kW, which may have tiers, or stepped fees. Money is in the tariff's currency.

    Parameters
    ----------
    price_per_kw : float, default 0
        The price of each billed kW.
    hours : str, optional
        The hours in which import counts, such as ``"16:00-21:00"``. By default all hours count.
    days : str, optional
        The days on which import counts, such as ``"mon-fri"``. By default all days count.
    months : str, optional
        The months in which import counts, such as ``"jun-sep"``. By default all months count.
    also : sequence of [hours, days, months], optional
        More times in which import counts towards the same peak.
    tiers : sequence of [kW, price], optional
        The price of each kW above so many kW. The sizes must rise.
    steps : sequence of [kW, fee], optional
        Stepped fees in place of a price: a peak of up to so many kW costs this fee. The last fee
        also holds for any higher peak.
    minutes : int, optional
        Demand is the mean power over so many minutes, which must divide a day. By default demand
        is the mean power over each reading.
    over : "month", "day" or "year", default "month"
        The span that has one peak. A year is a calendar year.
    per : "day", "month" or "year", optional
        The span for which the price or the fee is quoted. The default is the span of ``over``.
    peaks : int, default 1
        The billed demand is the mean of so many of the highest daily peaks, from 1 to 5.
    min_kw : float, default 0
        The least demand that is billed, in kW.
    ratchet : float, default 0
        The billed demand is at least this share of the highest peak of the earlier months. A
        ratchet needs ``over="month"``.
    ratchet_months : int, default 11
        How many months the ratchet looks back, from 1 to 120.
    ratchet_from : str, optional
        The ratchet looks only at these months, such as ``"jun-sep"``. By default it looks at all.

    Examples
    --------
    >>> import toustorage as ts
    >>> charge = ts.Demand(15, hours="16:00-21:00", days="mon-fri")
    >>> print(charge)
    15 per kW a month, on the peak of each month in 16:00-21:00 mon-fri
    >>> tariff = ts.Tariff(price=0.12, demand=[charge])
    """

    price_per_kw: float = 0.0
    hours: str | None = None
    days: str | None = None
    months: str | None = None
    _: KW_ONLY
    also: Sequence[Sequence[str | None]] = ()
    tiers: Pairs = ()
    steps: Pairs = ()
    minutes: int | None = None
    over: str = "month"
    per: str | None = None
    peaks: int = 1
    min_kw: float = 0.0
    ratchet: float = 0.0
    ratchet_months: int = 11
    ratchet_from: str | None = None

    def __post_init__(self) -> None:
        for name in "days", "months", "ratchet_from":
            set_field(self, name, calendars.as_text(getattr(self, name)))
        if not isinstance(self.also, list | tuple) or any(
            not isinstance(times, list | tuple) or len(times) != 3 for times in self.also
        ):
            raise InputError(
                'also must list [hours, days, months], such as [["07:00-09:00", "sat", "jan-dec"]].'
            )
        set_field(self, "also", tuple(map(tuple, self.also)))
        set_field(self, "tiers", rising_pairs("tiers", self.tiers))
        set_field(self, "steps", rising_pairs("steps", self.steps))
        check_number(self, "price_per_kw")
        check_number(self, "min_kw", 0)
        check_number(self, "ratchet", 0, 1)
        self._check_count("peaks", _MOST_PEAKS)
        self._check_count("ratchet_months", _MOST_RATCHET_MONTHS)
        if self.minutes is not None:
            self._check_count("minutes", DAY_MINUTES)
        check_choice("over", self.over, _SPANS)
        check_choice("per", self.per or self.over, _SPANS)
        self._refuse_contradictions()
        # Parsing the calendar's texts now refuses any that are not understood.
        calendars.members("ratchet_from", self.ratchet_from, MONTHS)
        counted(self)

    def _check_count(self, name: str, most: int) -> None:
        count = getattr(self, name)
        if not number(name, count, 1, most).is_integer():
            raise InputError(f"{name} must be a whole number, not {count}.")
        set_field(self, name, int(count))

    def _refuse_contradictions(self) -> None:
        has_price = bool(self.price_per_kw or self.tiers)
        if bool(self.steps) == has_price:
            raise InputError("A demand charge needs either price_per_kw or steps.")
        if self.minutes and DAY_MINUTES % self.minutes:
            raise InputError(
                f"minutes must divide a day, as 15 or 60 do, and not be {self.minutes}."
            )
        if (self.ratchet and self.over != "month") or (self.peaks > 1 and self.over == "day"):
            raise InputError('A ratchet needs over = "month", and several peaks more than a day.')

    def __str__(self) -> str:
        if self.steps:
            prices = [f"{fee:g} up to {kw:g} kW" for kw, fee in self.steps]
        else:
            prices = [f"{self.price_per_kw:g} per kW"]
            prices += [f"{price:g} above {kw:g} kW" for kw, price in self.tiers]
        peak = f"the mean of the {self.peaks} highest daily peaks" if self.peaks > 1 else "the peak"
        text = f"{', '.join(prices)} a {self.per or self.over}, on {peak} of each {self.over}"
        if self.hours or self.days or self.months:
            text += " in " + "; ".join(" ".join(filter(None, times)) for times in _times(self))
        if self.minutes:
            text += f", over {self.minutes} minutes"
        if self.min_kw:
            text += f", at least {self.min_kw:g} kW"
        if self.ratchet:
            text += f", ratchet {self.ratchet:.0%} over {self.ratchet_months} months"
            if self.ratchet_from:
                text += f", from the peaks of {self.ratchet_from}"
        return text


@lru_cache(maxsize=256)
def counted(charge: Demand) -> Bools:
    """By (month, weekday, minute of the day): whether import then counts for the charge."""
    is_counted = np.zeros((12, 7, DAY_MINUTES), bool)
    for hours, days, months in _times(charge):
        is_counted[np.ix_(*calendars.cells(hours or "00:00-24:00", days, months))] = True
    return is_counted


def _times(charge: Demand) -> list[Sequence[str | None]]:
    """Each [hours, days, months] in which import counts."""
    return [(charge.hours, charge.days, charge.months), *charge.also]


def rising_pairs(name: str, pairs: object) -> tuple[tuple[float, float], ...]:
    """Tiers or stepped fees as tuples of (size, price), or an error unless the sizes rise."""
    pairs = plain(pairs)
    if isinstance(pairs, list | tuple):
        pairs = [plain(pair) for pair in pairs]
    if not isinstance(pairs, list) or any(
        not isinstance(pair, list | tuple) or len(pair) != 2 for pair in pairs
    ):
        raise InputError(f"{name} must be a list of pairs, such as [[5, 0.2], [10, 0.3]].")
    checked_pairs = []
    for size, price in pairs:
        finite_size = _ENDLESS_SIZE if size == np.inf else number(name, size, 0, above=True)
        checked_pairs.append((finite_size, number(name, price)))
    sizes = [size for size, _ in checked_pairs]
    if any(size >= next_size for size, next_size in pairwise(sizes)):
        raise InputError(f"The first numbers of {name} must rise.")
    return tuple(checked_pairs)
