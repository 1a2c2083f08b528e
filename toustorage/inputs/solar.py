"""New solar that is on offer, and a solar forecast that is made up for a study.

Users pass a `Solar` to `size`, which then chooses the kW of solar together with the battery. A
`SyntheticForecast` stands in for a real forecast. Saved sizings hold the fields of `Solar` by name.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from toustorage.errors import InputError, number
from toustorage.inputs.battery import Battery, annuity_years
from toustorage.inputs.connection import KwByCustomer
from toustorage.inputs.frozen_fields import check_number, set_field, suggests_keywords

# Longer steps no longer show the sun's course through the day.
LONGEST_STEP_MINUTES = 180

# No plant reaches this output per kW of its rating, so a higher peak means a wrong unit.
_MOST_KW_PER_KW = 1.5

# A yield may dip below zero by this share of its peak. A deeper dip suggests a wrong sign.
_DEEPEST_DIP = 0.1

# The fields that `Solar` and `Battery` share. `Battery` checks them for both.
_PURCHASE_FIELDS = "fixed_cost_per_day", "life_years", "discount_rate", "fade_per_year", "subsidy"


@suggests_keywords
@dataclass(frozen=True, eq=False)
class Solar:
    """New solar, whose size is still to be chosen. It adds to any solar that the readings hold.

    Money is in the tariff's currency. To start from an installer's prices, use `from_quote`.

    Parameters
    ----------
    per_kw : pandas.Series
        The kWh that one kW of solar yields in each step, indexed by time. `solar_yield` makes such
        a series. Its steps may be up to three hours long.
    cost_per_kw_day : float
        The purchase price as an annuity, per kW and per day.
    max_kw : float, pandas.Series, mapping or path, optional
        The largest size allowed, in kW: one number for all customers, a value for each customer,
        or a table file with the columns ``customer`` and ``max_kw``.
    fixed_cost_per_day : float, default 0
        The part of the purchase that does not depend on the size, as an annuity per day.
    upkeep_per_kw_year : float, default 0
        A cost for each kW that is paid every year, in addition to the purchase.
    life_years : float, default 25
        The years over which the purchase is paid off, and the net present value is summed.
    discount_rate : float, default 0.05
        The yearly rate that turns daily costs into a purchase price, and discounts later gains.
    fade_per_year : float, default 0
        The share of the output that is lost each year. The losses compound.
    subsidy : float, default 0
        The share of the purchase that someone else pays.
    by_npv : bool, default False
        Whether the sizes are those with the highest net present value, and not with the highest net
        saving in a year. The two differ because solar outlives a battery. `from_quote` sets it.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=48, freq="h")
    >>> per_kw = pd.Series(0.5 * times.hour.isin([10, 11, 12, 13]), times)
    >>> ts.Solar(per_kw, cost_per_kw_day=0.2, max_kw=8).life_years
    25.0
    """

    per_kw: pd.Series
    cost_per_kw_day: float
    max_kw: KwByCustomer = None
    _: KW_ONLY
    fixed_cost_per_day: float = 0.0
    upkeep_per_kw_year: float = 0.0
    life_years: float = 25.0
    discount_rate: float = 0.05
    fade_per_year: float = 0.0
    subsidy: float = 0.0
    by_npv: bool = False

    def __post_init__(self) -> None:
        per_kw = self.per_kw
        if not isinstance(per_kw, pd.Series) or not isinstance(per_kw.index, pd.DatetimeIndex):
            raise InputError(
                "per_kw must be one Series by time. Make it with toustorage.solar_yield."
            )
        refuse_unlike_solar("per_kw", pd.to_numeric(per_kw, errors="coerce"))
        check_number(self, "cost_per_kw_day", 0)
        check_number(self, "upkeep_per_kw_year", 0)
        purchase = as_purchase(self)
        for name in _PURCHASE_FIELDS:
            set_field(self, name, getattr(purchase, name))

    @classmethod
    def from_quote(
        cls, per_kw: pd.Series, price_per_kw: float, fixed_price: float = 0, **options: Any
    ) -> Self:
        """Solar from an installer's prices, which are paid off as an annuity.

        Parameters
        ----------
        per_kw : pandas.Series
            The kWh that one kW of solar yields in each step, indexed by time.
        price_per_kw : float
            The purchase price of each kW.
        fixed_price : float, default 0
            The part of the purchase price that does not depend on the size.
        **options
            Other parameters of `Solar`. ``life_years`` and ``discount_rate`` set the annuity.

        Returns
        -------
        Solar
            Its ``cost_per_kw_day`` and ``fixed_cost_per_day`` are filled in.

        Examples
        --------
        >>> import toustorage as ts
        >>> import pandas as pd
        >>> times = pd.date_range("2025-01-06", periods=48, freq="h")
        >>> per_kw = pd.Series(0.5 * times.hour.isin([10, 11, 12, 13]), times)
        >>> ts.Solar.from_quote(per_kw, 730, life_years=20, discount_rate=0).cost_per_kw_day
        0.1
        """
        unpriced = cls(per_kw, 0, **{"by_npv": True} | options)
        annuity_days = 365 * annuity_years(as_purchase(unpriced))
        return replace(
            unpriced,
            cost_per_kw_day=number("price_per_kw", price_per_kw, 0) / annuity_days,
            fixed_cost_per_day=number("fixed_price", fixed_price, 0) / annuity_days,
        )


def as_purchase(solar: Solar, price_growth: float = 0) -> Battery:
    """A `Battery` with the solar's costs, so that one code does the accounts of both.

    Each kWh of that battery's capacity stands for one kW of solar.
    """
    terms = {name: getattr(solar, name) for name in _PURCHASE_FIELDS}
    return Battery(solar.cost_per_kw_day, price_growth=price_growth, **terms)


def refuse_unlike_solar(name: str, kwh_per_kw: pd.Series) -> None:
    """Raise an error if a series is too coarse, or has the wrong unit or sign, for a yield."""
    step = kwh_per_kw.index.to_series().diff().abs().median()
    if step > pd.Timedelta(minutes=LONGEST_STEP_MINUTES):
        raise InputError(f"{name} has too few values a day. Give one for each hour.")
    steps_per_hour = pd.Timedelta(hours=1) / step if step else np.nan
    lowest_kwh, highest_kwh = kwh_per_kw.min(), kwh_per_kw.max()
    peak_kw = highest_kwh * steps_per_hour
    if not 0 < peak_kw < _MOST_KW_PER_KW or lowest_kwh < -_DEEPEST_DIP * highest_kwh:
        sign_advice = " Its sign must be positive." if lowest_kwh < 0 else ""
        raise InputError(
            f"{name} peaks at {np.nan_to_num(peak_kw):,.3g} kW for each kW. Give kWh a step, not W "
            f"or Wh, divided by the plant's kW.{sign_advice}"
        )


@dataclass(frozen=True)
class SyntheticForecast:
    """A solar forecast that is made from the actual solar, to ask what a real one would be worth.

    The forecast has each day's true shape, scaled by a random error for that day. All customers
    share a day's error, as they share the weather. Pass it to `size` as ``forecast``.

    Parameters
    ----------
    daily_error : float
        The standard deviation of the normal error, as a share of the day's solar, from 0 to 1.
    seed : int, default 0
        The seed of the random errors.

    Examples
    --------
    >>> import toustorage as ts
    >>> ts.SyntheticForecast(0.15)
    SyntheticForecast(daily_error=0.15, seed=0)
    """

    daily_error: float
    seed: int = 0

    def __post_init__(self) -> None:
        error = number("A forecast's daily error, a share such as 0.15,", self.daily_error, 0, 1)
        set_field(self, "daily_error", error)
        set_field(self, "seed", int(number("seed", self.seed, 0)))
