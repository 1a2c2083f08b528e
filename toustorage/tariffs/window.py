"""A window of a tariff: hours, days and months that have a price of their own."""

from dataclasses import dataclass

from toustorage.inputs.frozen_fields import check_number, set_field, suggests_keywords
from toustorage.tariffs import calendars
from toustorage.tariffs.demand import Pairs, rising_pairs


@suggests_keywords
@dataclass(frozen=True)
class Window:
    """Hours, days and months in which a tariff has a price of its own.

    The parameters are also the keys of ``[[window]]`` in a tariff file.

    Parameters
    ----------
    hours : str
        A range such as ``"17:00-21:00"`` or ``"5pm-9pm"``, whose end is not included. The range
        may cross midnight.
    price : float
        The price of each imported kWh, in the tariff's currency.
    days : str, optional
        Ranges or lists of days, such as ``"mon-fri"``. The default is every day.
    months : str, optional
        Ranges or lists of months, such as ``"nov-feb, jul"``. The default is every month.
    export_price : float, optional
        What each exported kWh earns. The default is the tariff's export price.
    tiers : sequence of [size, price], optional
        The window's price for the energy above each size. A size refers to the month's total over
        all hours, in the tariff's ``tier_unit``.
    period : str, optional
        A name for the tariff's ``netting``, which nets windows of the same name together. Windows
        without a name are netted together if they have the same prices.

    Notes
    -----
    ``days`` and ``months`` apply to each minute's own date. A Friday window of 22:00-06:00 thus
    covers Friday's early morning and Friday's late evening, and no part of Saturday.

    Examples
    --------
    >>> import toustorage as ts
    >>> print(ts.Window("16:00-21:00", 0.5, days="mon-fri"))
    16:00-21:00 mon-fri
    """

    hours: str
    price: float
    days: str | None = None
    months: str | None = None
    export_price: float | None = None
    tiers: Pairs = ()
    period: str | None = None

    def __post_init__(self) -> None:
        set_field(self, "days", calendars.as_text(self.days))
        set_field(self, "months", calendars.as_text(self.months))
        set_field(self, "tiers", rising_pairs("tiers", self.tiers))
        calendars.cells(self.hours, self.days, self.months)  # refuses what it does not understand
        check_number(self, "price")
        if self.export_price is not None:
            check_number(self, "export_price")

    def __str__(self) -> str:
        return " ".join(filter(None, (self.hours, self.days, self.months)))
