"""A charge on the highest import."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from toustorage.arrays import Bools
from toustorage.errors import InputError, check_choice, number, plain
from toustorage.tariffs import calendars
from toustorage.tariffs.calendars import DAY_MINUTES, MONTHS

Pairs: TypeAlias = Sequence[Sequence[float]]
SPANS = ("day", "month", "year")
MOST_PEAKS = 5


@dataclass(frozen=True)
class Demand:
    """The fields are the keys of `[[demand]]` in a tariff file.

    price_per_kw: on the billed kW. `tiers` lists [kW, price] for what lies above that many kW.
    steps: or [kW, fee]: up to so many kW, this fee. The last has no end.
    hours, days, months: when import counts, if not always. `also` lists more [hours, days, months].
    minutes: demand is the mean over so many, if not over each reading.
    over: the peak is that of each "day", "month" or calendar "year".
    per: the price or fee is for each "day", "month" or "year", if not for each `over`.
    peaks: bill the mean of so many daily peaks, the highest.
    min_kw: the least that is billed.
    ratchet: bill at least this share of the highest peak of the last `ratchet_months`, or of those
        among them that `ratchet_from` names.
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
        def keep(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        for name in "days", "months", "ratchet_from":
            keep(name, calendars.as_text(getattr(self, name)))
        if not isinstance(self.also, list | tuple) or any(
            isinstance(one, str) or len(one) != 3 for one in self.also
        ):
            raise InputError(
                'also must list [hours, days, months], such as [["07:00-09:00", "sat", "jan-dec"]].'
            )
        keep("also", tuple(map(tuple, self.also)))
        keep("tiers", rising_pairs("tiers", self.tiers))
        keep("steps", rising_pairs("steps", self.steps))
        keep("price_per_kw", number("price_per_kw", self.price_per_kw))
        keep("min_kw", number("min_kw", self.min_kw, 0))
        keep("ratchet", number("ratchet", self.ratchet, 0, 1))
        for name, most in ("peaks", MOST_PEAKS), ("ratchet_months", 120), ("minutes", DAY_MINUTES):
            if getattr(self, name) is not None or name != "minutes":
                if number(name, getattr(self, name), 1, most) % 1:
                    raise InputError(f"{name} must be a whole number, not {getattr(self, name)}.")
                keep(name, int(getattr(self, name)))
        check_choice("over", self.over, SPANS)
        check_choice("per", self.per or self.over, SPANS)
        if bool(self.steps) == bool(self.price_per_kw or self.tiers):
            raise InputError("A demand charge needs either price_per_kw or steps.")
        if self.minutes and DAY_MINUTES % self.minutes:
            raise InputError(
                f"minutes must divide a day, as 15 or 60 do, and not be {self.minutes}."
            )
        if (self.ratchet and self.over != "month") or (self.peaks > 1 and self.over == "day"):
            raise InputError('A ratchet needs over = "month", and several peaks more than a day.')
        calendars.members("ratchet_from", self.ratchet_from, MONTHS)
        counted(self)

    def __str__(self) -> str:
        fees = ", ".join(f"{fee:g} up to {kw:g} kW" for kw, fee in self.steps)
        price = fees or f"{self.price_per_kw:g} per kW" + "".join(
            f", {price:g} above {kw:g} kW" for kw, price in self.tiers
        )
        peak = f"the mean of the {self.peaks} highest daily peaks" if self.peaks > 1 else "the peak"
        times = [(self.hours, self.days, self.months), *self.also]
        parts = {
            f"{price} a {self.per or self.over}, on {peak} of each {self.over}": True,
            f" in {'; '.join(' '.join(filter(None, one)) for one in times)}": any(times[0]),
            f", over {self.minutes} minutes": self.minutes,
            f", at least {self.min_kw:g} kW": self.min_kw,
            f", ratchet {self.ratchet:.0%} over {self.ratchet_months} months": self.ratchet,
        }
        return "".join(text for text, holds in parts.items() if holds)


@lru_cache(maxsize=256)
def counted(charge: Demand) -> Bools:
    """By (month, weekday, minute of the day): whether import then counts."""
    table = np.zeros((12, 7, DAY_MINUTES), bool)
    for hours, days, months in (charge.hours, charge.days, charge.months), *charge.also:
        table[np.ix_(*calendars.cells(hours or "00:00-24:00", days, months))] = True
    return table


def rising_pairs(name: str, given: Any) -> tuple[tuple[float, float], ...]:
    given = plain(given)
    given = [*map(plain, given)] if isinstance(given, list | tuple) else given
    if not isinstance(given, list | tuple) or any(
        not isinstance(pair, list | tuple) or len(pair) != 2 for pair in given
    ):
        raise InputError(f"{name} must be a list of pairs, such as [[5, 0.2], [10, 0.3]].")
    # The last step has no end, so it may as well be written as inf.
    pairs = [
        (1e12 if size == np.inf else number(name, size, 0, above=True), number(name, price))
        for size, price in given
    ]
    if any(a[0] >= b[0] for a, b in pairwise(pairs)):
        raise InputError(f"The first numbers of {name} must rise.")
    return tuple(pairs)
