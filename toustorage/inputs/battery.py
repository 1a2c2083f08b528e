"""A battery on offer: how it behaves and what it costs.

Users pass a `Battery` to `size`, which chooses its capacity for each customer. Saved sizings hold
the fields of `Battery` and `Product` by name.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from toustorage.errors import InputError, number, option
from toustorage.inputs.frozen_fields import check_number, set_field, suggests_keywords

# In kW per kWh: where the search for a power ends, if a quote prices power and sets no limit.
_FASTEST_C_RATE = 4.0
_SET_BY_PRODUCTS = "Each product has its own capacity, power and price. Leave out {}."


@suggests_keywords
@dataclass(frozen=True)
class Product:
    """A battery as an installer quotes it. `Battery.from_products` chooses among several.

    Parameters
    ----------
    name : str
        What a sizing's column ``product`` calls it.
    kwh : float
        Its usable capacity, in kWh.
    kw : float
        Its power at the meter, in kW, for charging and for discharging.
    price : float
        Its installed price before any subsidy, in the tariff's currency.

    Examples
    --------
    >>> import toustorage as ts
    >>> ts.Product("Small", kwh=5, kw=2.5, price=4000)
    Product(name='Small', kwh=5.0, kw=2.5, price=4000.0)
    """

    name: str
    kwh: float
    kw: float
    price: float

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(
                f'A product needs a name, not {self.name!r}. Write Product("Small", kwh=5, kw=2.5, '
                "price=4000)."
            )
        for field in "kwh", "kw", "price":
            label = f"{field} of the product {self.name!r}"
            set_field(self, field, number(label, getattr(self, field), 0, above=field != "price"))


@suggests_keywords
@dataclass(frozen=True)
class Battery:
    """A kind of battery, whose capacity is still to be chosen.

    Capacity is the usable energy in store, and money is in the tariff's currency. To start from an
    installer's prices, use `from_quote` or `from_products`.

    Parameters
    ----------
    cost_per_kwh_day : float
        The storage cost: the purchase price as an annuity, per kWh of capacity and per day.
    round_trip : float, default 0.9
        The share of a kWh that comes back out. The efficiency of one direction is its square root.
    c_rate : float, default 0.5
        The power at the meter, in kW per kWh of capacity. Give ``math.inf`` for no limit.
    fixed_cost_per_day : float, default 0
        The part of the purchase that does not depend on the size, as an annuity per day.
    wear_cost_per_kwh : float, default 0
        A cost for each kWh that is taken out of store.
    max_kwh : float, optional
        The largest capacity allowed, in kWh.
    sizes_kwh : sequence of float, optional
        The capacities on sale, in kWh. By default any capacity can be bought.
    life_years : float, default 10
        The years over which the purchase is paid off, and the net present value is summed.
    discount_rate : float, default 0.05
        The yearly rate that turns daily costs into a purchase price, and discounts later gains.
    exports : bool, default False
        Whether the battery may feed the grid, and not only serve its own customer.
    grid_charging : bool, default True
        Whether the battery may charge from the grid. If not, it stores only surplus solar.
    reserve : float, default 0
        The share of the capacity that is filled once and kept for backup.
    max_kw : float, optional
        The largest power at the meter, in kW, whatever the capacity.
    export_limit_kw : float, optional
        The battery never raises the meter's export above this power, in kW. This limit does not
        curtail solar, whereas that of a `Connection` does.
    fade_per_year, fade_per_cycle : float, default 0
        The share of the capacity that is lost each year, and with each cycle. Both compound.
    price_growth : float, default 0
        The share by which all the tariff's prices grow each year.
    subsidy : float, default 0
        The share of the purchase that someone else pays.
    cost_per_kw_day : float, default 0
        The part of ``cost_per_kwh_day`` that pays for power, expressed per kW and per day. With
        this cost, a battery under demand charges may get another power than ``c_rate`` gives.
    max_c_rate : float, optional
        The most kW per kWh that such a battery may get. The default is ``c_rate``.
    standby_w : float, default 0
        The power that the battery always draws at the meter, in W.
    running_w : float, default 0
        The power that is lost in every step in which the battery charges or discharges, in W.
    products : sequence of Product, optional
        The only batteries on sale, each with its own power and price. `from_products` sets them.

    Examples
    --------
    >>> import toustorage as ts
    >>> battery = ts.Battery(0.1, round_trip=0.85, sizes_kwh=[10, 5])
    >>> battery.sizes_kwh
    (5.0, 10.0)
    """

    cost_per_kwh_day: float
    round_trip: float = 0.9
    c_rate: float = 0.5
    _: KW_ONLY
    fixed_cost_per_day: float = 0.0
    wear_cost_per_kwh: float = 0.0
    max_kwh: float | None = None
    sizes_kwh: Sequence[float] | None = None
    life_years: float = 10.0
    discount_rate: float = 0.05
    exports: bool = False
    grid_charging: bool = True
    reserve: float = 0.0
    max_kw: float | None = None
    export_limit_kw: float | None = None
    fade_per_year: float = 0.0
    fade_per_cycle: float = 0.0
    price_growth: float = 0.0
    subsidy: float = 0.0
    cost_per_kw_day: float = 0.0
    max_c_rate: float | None = None
    standby_w: float = 0.0
    running_w: float = 0.0
    products: Sequence[Product] = ()

    def __post_init__(self) -> None:
        for name in "cost_per_kwh_day", "fixed_cost_per_day", "wear_cost_per_kwh":
            check_number(self, name, 0)
        check_number(self, "round_trip", 0, 1, above=True)
        check_number(self, "life_years", 0, 1000, above=True)
        check_number(self, "discount_rate", 0, 1)
        if self.c_rate != math.inf:
            check_number(self, "c_rate", 0, above=True)
        check_number(self, "reserve", 0, 1)
        for name in "fade_per_year", "fade_per_cycle", "subsidy":
            check_number(self, name, 0, 0.99)
        check_number(self, "price_growth", -0.5, 1)
        for name in "cost_per_kw_day", "standby_w", "running_w":
            check_number(self, name, 0)
        for name in "max_kwh", "max_kw", "export_limit_kw", "max_c_rate":
            if getattr(self, name) is not None:
                check_number(self, name, 0, above=name != "export_limit_kw")
        for name in "exports", "grid_charging":
            flag = getattr(self, name)
            if flag not in (True, False):
                raise InputError(f"{name} must be True or False, not {flag!r}.")
            set_field(self, name, bool(flag))
        if self.sizes_kwh is not None:
            set_field(self, "sizes_kwh", _checked_sizes(self.sizes_kwh, self.max_kwh))
        set_field(self, "products", _checked_products(self))

    @classmethod
    def ideal(cls, cost_per_kwh_day: float, **options: Any) -> Self:
        """The paper's battery, which has no losses and no power limit.

        Parameters
        ----------
        cost_per_kwh_day : float
            The purchase price as an annuity, per kWh of capacity and per day.
        **options
            Keyword-only parameters of `Battery`, such as ``max_kwh``.

        Returns
        -------
        Battery
            Its round trip is 1, and its C-rate is infinite.

        Examples
        --------
        >>> import toustorage as ts
        >>> ts.Battery.ideal(0.1).round_trip
        1.0
        """
        return cls(cost_per_kwh_day, 1.0, math.inf, **options)

    @classmethod
    def from_quote(
        cls, price_per_kwh: float, price_per_kw: float = 0, fixed_price: float = 0, **options: Any
    ) -> Self:
        """A battery from an installer's prices, which are paid off as an annuity.

        Parameters
        ----------
        price_per_kwh : float
            The purchase price of each kWh of capacity.
        price_per_kw : float, default 0
            The purchase price of each kW of power. With this price, `size` also chooses the power
            under demand charges: up to ``max_c_rate`` or ``c_rate`` if given, or else 4 kW per kWh.
        fixed_price : float, default 0
            The part of the purchase price that does not depend on the size.
        **options
            Other parameters of `Battery`. ``life_years`` and ``discount_rate`` set the annuity.

        Returns
        -------
        Battery
            Its ``cost_per_kwh_day``, ``cost_per_kw_day`` and ``fixed_cost_per_day`` are filled in.

        Examples
        --------
        >>> import toustorage as ts
        >>> ts.Battery.from_quote(365, life_years=10, discount_rate=0).cost_per_kwh_day
        0.1
        """
        unpriced = cls(0, **options)
        total_per_kwh = number("price_per_kwh", price_per_kwh, 0)
        if number("price_per_kw", price_per_kw, 0):
            total_per_kwh += price_per_kw * number("c_rate, with a price per kW,", unpriced.c_rate)
        annuity_days = 365 * annuity_years(unpriced)
        fixed_price = number("fixed_price", fixed_price, 0)
        limits_power = "c_rate" in options or "max_c_rate" in options
        if price_per_kw and not limits_power:
            unpriced = replace(unpriced, max_c_rate=_FASTEST_C_RATE)
        return replace(
            unpriced,
            cost_per_kwh_day=total_per_kwh / annuity_days,
            fixed_cost_per_day=fixed_price / annuity_days,
            cost_per_kw_day=price_per_kw / annuity_days,
        )

    @classmethod
    def from_products(cls, products: Iterable[Product], **options: Any) -> Self:
        """A choice among quoted products, each with its own capacity, power and price.

        Parameters
        ----------
        products : iterable of Product
            The quotes, with different names.
        **options
            Options of `Battery` that all the products share, such as ``life_years`` or
            ``round_trip``. Each price is paid off as an annuity over ``life_years``.

        Returns
        -------
        Battery
            `size` gives each customer the product with the highest net present value, or none,
            and adds the columns ``product`` and ``purchase_price``.

        Examples
        --------
        >>> import toustorage as ts
        >>> quotes = [ts.Product("Small", 5, 2.5, 4000), ts.Product("Large", 13.5, 5, 9000)]
        >>> len(ts.Battery.from_products(quotes, life_years=12).products)
        2
        """
        prices = "cost_per_kwh_day", "price_per_kwh", "price_per_kw", "fixed_price"
        if conflicting := options.keys() & {"c_rate", *prices}:
            raise InputError(_SET_BY_PRODUCTS.format(option(min(conflicting))))
        # `__post_init__` turns any iterable into a tuple.
        battery = cls(0, products=products, **options)  # type: ignore[arg-type]
        if not battery.products:
            raise InputError("products is empty. Give at least one toustorage.Product.")
        return battery


def _checked_sizes(sizes_kwh: Sequence[float], max_kwh: float | None) -> tuple[float, ...]:
    """The distinct capacities above zero, in rising order."""
    distinct_kwh = {number("sizes_kwh", kwh, 0) for kwh in np.atleast_1d(sizes_kwh).tolist()}
    rising_kwh = sorted(distinct_kwh - {0})
    if not rising_kwh or rising_kwh[0] > (max_kwh or math.inf):
        raise InputError("sizes_kwh must hold a size above 0 and within max_kwh.")
    return tuple(rising_kwh)


def _checked_products(battery: Battery) -> tuple[Product, ...]:
    quotes = battery.products
    products = tuple(quotes) if isinstance(quotes, Iterable) else (quotes,)
    if not all(isinstance(product, Product) for product in products):
        raise InputError(
            'Give each product as toustorage.Product("Small", kwh=5, kw=2.5, price=4000).'
        )
    if not products:
        return ()
    names = [product.name for product in products]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"Two products are named {min(repeated)!r}. Give each its own name.")
    for field in "sizes_kwh", "cost_per_kw_day", "max_c_rate":
        if getattr(battery, field):
            raise InputError(_SET_BY_PRODUCTS.format(option(field)))
    if min(product.kwh for product in products) > (battery.max_kwh or math.inf):
        raise InputError(f"Every product is larger than {option('max_kwh')}. Raise it.")
    return products


def as_any_size(battery: Battery, product: Product) -> Battery:
    """A battery of any size that, at the product's capacity, has the product's power and price."""
    cost_per_kwh_day = product.price / (365 * annuity_years(battery) * product.kwh)
    return replace(
        battery,
        cost_per_kwh_day=battery.cost_per_kwh_day + cost_per_kwh_day,
        c_rate=product.kw / product.kwh,
        products=(),
    )


def no_such_product(battery: Battery, capacity_kwh: float) -> str:
    """The message for a capacity that none of the battery's products has."""
    sizes = ", ".join(dict.fromkeys(f"{product.kwh:g}" for product in battery.products))
    return f"no product has {capacity_kwh:g} kWh; give one of their capacities ({sizes})"


def has_idle_losses(battery: Battery) -> bool:
    """Whether the battery draws standby power or has a running loss."""
    return bool(battery.standby_w or battery.running_w)


def annuity_years(battery: Battery, years: float | None = None) -> float:
    """The present value of 1 paid at the end of each year, for `years` or the battery's life.

    A purchase price divided by this number is the equal yearly payment that pays it off.
    """
    rate = battery.discount_rate
    if years is None:
        years = battery.life_years
    return float((1 - (1 + rate) ** -years) / rate) if rate else years
