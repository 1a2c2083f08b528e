"""A battery on offer: how it behaves and what it costs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from toustorage.errors import InputError, number, option

_FASTEST_C_RATE = 4.0
_SET_BY_PRODUCTS = "Each product has its own capacity, power and price. Leave out {}."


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
            value = number(label, getattr(self, field), 0, above=field != "price")
            object.__setattr__(self, field, value)


@dataclass(frozen=True)
class Battery:
    """A kind of battery, of a capacity still to be chosen. Capacity is usable energy in store.

    cost_per_kwh_day: the purchase, per kWh of capacity per day.
    round_trip: the share of a kWh that comes back. Each direction loses its square root.
    c_rate: the power limit at the meter, in kW per kWh of capacity. `math.inf` for none.
    fixed_cost_per_day: the part of the purchase that does not depend on the size.
    wear_cost_per_kwh: per kWh taken out of store.
    max_kwh: the largest capacity allowed.
    sizes_kwh: the capacities on sale, if not any.
    life_years, discount_rate: turn daily costs into a purchase price, for `npv` and payback.
    exports: whether it may feed the grid, and not only serve its own customer.
    grid_charging: False if it charges from solar surplus alone.
    reserve: the share of the capacity that is filled once and kept for backup.
    max_kw: the largest power at the meter, whatever the capacity.
    export_limit_kw: the battery never takes the meter's export above this.
    fade_per_year, fade_per_cycle: the share of its capacity that it loses, compounded.
    price_growth: of all prices in the tariff, per year.
    subsidy: the share of the purchase that someone else pays.
    cost_per_kw_day: the part of `cost_per_kwh_day` that is for power, per kW. With it, a battery
        under demand charges may have another power than `c_rate` gives, up to `max_c_rate`.
    standby_w: drawn at the meter always.
    running_w: lost in every step in which it charges or discharges.
    products: the only batteries on sale, each with its own power and price; see `from_products`.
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
        def check(name: str, high: float = math.inf, *, above: bool = False) -> None:
            object.__setattr__(self, name, number(name, getattr(self, name), 0, high, above=above))

        for name in "cost_per_kwh_day", "fixed_cost_per_day", "wear_cost_per_kwh":
            check(name)
        check("round_trip", 1, above=True)
        check("life_years", 1000, above=True)
        check("discount_rate", 1)
        if self.c_rate != math.inf:
            check("c_rate", above=True)
        for name in "reserve", "fade_per_year", "fade_per_cycle", "subsidy":
            check(name, 0.99)
        object.__setattr__(self, "price_growth", number("price_growth", self.price_growth, -0.5, 1))
        for name in "cost_per_kw_day", "standby_w", "running_w":
            check(name)
        for name in "max_kwh", "max_kw", "export_limit_kw", "max_c_rate":
            if getattr(self, name) is not None:
                check(name, above=name != "export_limit_kw")
        for name in "exports", "grid_charging":
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}.")
            object.__setattr__(self, name, bool(getattr(self, name)))
        if self.sizes_kwh is not None:
            given = np.atleast_1d(self.sizes_kwh).tolist()
            sizes = sorted({number("sizes_kwh", size, 0) for size in given} - {0})
            if not sizes or sizes[0] > (self.max_kwh or math.inf):
                raise InputError("sizes_kwh must hold a size above 0 and within max_kwh.")
            object.__setattr__(self, "sizes_kwh", tuple(sizes))
        object.__setattr__(self, "products", _checked_products(self))

    @classmethod
    def ideal(cls, cost_per_kwh_day: float, **options: Any) -> Self:
        """The paper's battery: no losses and no power limit."""
        return cls(cost_per_kwh_day, 1.0, math.inf, **options)

    @classmethod
    def from_quote(
        cls, price_per_kwh: float, price_per_kw: float = 0, fixed_price: float = 0, **options: Any
    ) -> Self:
        """An installer's prices, paid off as an annuity over `life_years` at `discount_rate`.

        With a price per kW, demand charges size the power too: up to `c_rate` if that is given.
        """
        free = cls(0, **options)
        price = number("price_per_kwh", price_per_kwh, 0)
        if number("price_per_kw", price_per_kw, 0):
            price += price_per_kw * number("c_rate, with a price per kW,", free.c_rate)
        days = 365 * annuity_years(free)
        fixed = number("fixed_price", fixed_price, 0)
        if price_per_kw and not options.keys() & {"c_rate", "max_c_rate"}:
            free = replace(free, max_c_rate=_FASTEST_C_RATE)
        return replace(
            free,
            cost_per_kwh_day=price / days,
            fixed_cost_per_day=fixed / days,
            cost_per_kw_day=price_per_kw / days,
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
        >>> quotes = [Product("Small", 5, 2.5, 4000), Product("Large", 13.5, 5, 9000)]
        >>> len(Battery.from_products(quotes, life_years=12).products)
        2
        """
        prices = "cost_per_kwh_day", "price_per_kwh", "price_per_kw", "fixed_price"
        for name in sorted(options.keys() & {"c_rate", *prices}):
            raise InputError(_SET_BY_PRODUCTS.format(option(name)))
        if not (battery := cls(0, products=products, **options)).products:  # type: ignore[arg-type]
            raise InputError("products is empty. Give at least one toustorage.Product.")
        return battery


def _checked_products(battery: Battery) -> tuple[Product, ...]:
    given = battery.products
    products = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(product, Product) for product in products):
        raise InputError(
            'Give each product as toustorage.Product("Small", kwh=5, kw=2.5, price=4000).'
        )
    if not products:
        return ()
    names = [product.name for product in products]
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"Two products are named {twice[0]!r}. Give each its own name.")
    for name in "sizes_kwh", "cost_per_kw_day", "max_c_rate":
        if getattr(battery, name):
            raise InputError(_SET_BY_PRODUCTS.format(option(name)))
    if min(product.kwh for product in products) > (battery.max_kwh or math.inf):
        raise InputError(f"Every product is larger than {option('max_kwh')}. Raise it.")
    return products


def as_any_size(battery: Battery, product: Product) -> Battery:
    """A battery that, at the product's capacity, has the product's power and price."""
    cost_per_kwh_day = product.price / (365 * annuity_years(battery) * product.kwh)
    return replace(
        battery,
        cost_per_kwh_day=battery.cost_per_kwh_day + cost_per_kwh_day,
        c_rate=product.kw / product.kwh,
        products=(),
    )


def no_such_product(battery: Battery, capacity_kwh: float) -> str:
    sizes = ", ".join(dict.fromkeys(f"{product.kwh:g}" for product in battery.products))
    return f"no product has {capacity_kwh:g} kWh; give one of their capacities ({sizes})"


def has_idle_losses(battery: Battery) -> bool:
    return bool(battery.standby_w or battery.running_w)


def annuity_years(battery: Battery, years: float | None = None) -> float:
    """The present value of 1 at the end of each year of the battery's life, or `years`."""
    rate, years = battery.discount_rate, battery.life_years if years is None else years
    return float((1 - (1 + rate) ** -years) / rate) if rate else years
