"""Solar on offer, and a forecast that is made up for a study."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from toustorage.errors import InputError, number
from toustorage.inputs.battery import Battery, annuity_years

LONGEST_STEP_MINUTES = 180  # beyond which the sun's course is lost
_MOST_KW_PER_KW = 1.5  # which no plant reaches


@dataclass(frozen=True, eq=False)
class Solar:
    """New solar, of a size still to be chosen. It comes on top of any that the readings hold.

    per_kw: the kWh of each kW by step, as from `solar_yield`.
    cost_per_kw_day: the purchase, per kW per day.
    max_kw: the largest size: one number, a Series or a mapping by customer, or a table file.
    fixed_cost_per_day: the part of the purchase that does not depend on the size.
    upkeep_per_kw_year: paid each year, beside the purchase.
    life_years, discount_rate: turn daily costs into a purchase price, for `npv` and payback.
    fade_per_year: the share of its output that it loses, compounded.
    subsidy: the share of the purchase that someone else pays.
    """

    per_kw: pd.Series
    cost_per_kw_day: float
    max_kw: Any = None
    _: KW_ONLY
    fixed_cost_per_day: float = 0.0
    upkeep_per_kw_year: float = 0.0
    life_years: float = 25.0
    discount_rate: float = 0.05
    fade_per_year: float = 0.0
    subsidy: float = 0.0

    def __post_init__(self) -> None:
        per_kw = self.per_kw
        if not isinstance(per_kw, pd.Series) or not isinstance(per_kw.index, pd.DatetimeIndex):
            raise InputError(
                "per_kw must be one Series by time. Make it with toustorage.solar_yield."
            )
        refuse_unlike_solar("per_kw", pd.to_numeric(per_kw, errors="coerce"))
        for name in "cost_per_kw_day", "upkeep_per_kw_year":
            object.__setattr__(self, name, number(name, getattr(self, name), 0))
        for name in _TERMS:
            object.__setattr__(self, name, getattr(as_purchase(self), name))

    @classmethod
    def from_quote(
        cls, per_kw: pd.Series, price_per_kw: float, fixed_price: float = 0, **options: Any
    ) -> Self:
        """An installer's prices, paid off as an annuity over `life_years` at `discount_rate`."""
        free = cls(per_kw, 0, **options)
        days = 365 * annuity_years(as_purchase(free))
        return replace(
            free,
            cost_per_kw_day=number("price_per_kw", price_per_kw, 0) / days,
            fixed_cost_per_day=number("fixed_price", fixed_price, 0) / days,
        )


_TERMS = "fixed_cost_per_day", "life_years", "discount_rate", "fade_per_year", "subsidy"


def as_purchase(solar: Solar, price_growth: float = 0) -> Battery:
    """Its money works as a battery's does, with kW for kWh."""
    terms = {name: getattr(solar, name) for name in _TERMS}
    return Battery(solar.cost_per_kw_day, price_growth=price_growth, **terms)


def refuse_unlike_solar(name: str, kwh_per_kw: pd.Series) -> None:
    step = kwh_per_kw.index.to_series().diff().abs().median()
    if step > pd.Timedelta(minutes=LONGEST_STEP_MINUTES):
        raise InputError(f"{name} has too few values a day. Give one for each hour.")
    peak_kw = kwh_per_kw.max() * (pd.Timedelta(hours=1) / step if step else np.nan)
    if not 0 < peak_kw < _MOST_KW_PER_KW or kwh_per_kw.min() < -0.1 * kwh_per_kw.max():
        lowest = " Its sign must be positive." * bool(kwh_per_kw.min() < 0)
        raise InputError(
            f"{name} peaks at {np.nan_to_num(peak_kw):,.3g} kW for each kW. Give kWh a step, not W "
            f"or Wh, divided by the plant's kW.{lowest}"
        )


@dataclass(frozen=True)
class SyntheticForecast:
    """A forecast that is made from the solar that came, to ask what a real one would be worth.

    It has each day's true shape, times a normal error with the standard deviation `daily_error`.
    All customers share a day's error, as they share the weather.
    """

    daily_error: float
    seed: int = 0

    def __post_init__(self) -> None:
        error = number("A forecast's daily error, a share such as 0.15,", self.daily_error, 0, 1)
        object.__setattr__(self, "daily_error", error)
        object.__setattr__(self, "seed", int(number("seed", self.seed, 0)))
