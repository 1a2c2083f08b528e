"""A finished sizing, and the ways to join sizings and to take some customers of one."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints, Numeric
from toustorage.control import catalog, rule_based, variants
from toustorage.control.policy import Policy, for_customers
from toustorage.errors import InputError, first_few, option, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import Connection
from toustorage.inputs.meters import caution_notes, flaw_notes
from toustorage.inputs.solar import Solar
from toustorage.readers.tariff_files import TariffSource, read_tariff
from toustorage.simulation.charging import UsualDay
from toustorage.sizing import connections, storage
from toustorage.sizing.load_profiles import LoadProfiles
from toustorage.sizing.storage import StoredSizing
from toustorage.tariffs.periods import periods_digest
from toustorage.tariffs.tariff import Tariff


@dataclass(frozen=True, eq=False, repr=False)
class Sizing:
    """Each customer's battery, its policy and its money. `size` and `load_sizing` return one.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each customer. `size` describes the columns.
    tariff : Tariff
        The tariff under which the batteries run.
    battery : Battery
        The battery that was on offer.
    controller : str
        The name of the controller.
    policy : Policy
        The controller with each customer's fitted params, in the order of the table. `simulate`
        takes it.
    solar : Solar or None
        The solar that was on offer, if any.

    Notes
    -----
    The other fields are the package's own, and may change.

    Examples
    --------
    >>> import pandas as pd
    >>> import toustorage as ts
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> ts.size(kwh, tariff, ts.Battery.ideal(0.1)).controller
    'adaptive'
    """

    table: pd.DataFrame
    tariff: Tariff
    battery: Battery
    controller: str
    policy: Policy
    load_profiles: LoadProfiles
    assumptions: tuple[str, ...] = ()
    flaws: Mapping[str, int] = field(default_factory=dict)  # counts of what the readings lacked
    solar: Solar | None = None
    forecast: str = ""  # words for the forecast that it was sized with
    sized_under: str = ""  # after `with_tariff`, the name of the tariff that the table is of

    def __post_init__(self) -> None:
        if self.policy.fit:
            policy = self.policy._replace(fitted_to=periods_digest(self.tariff))
            object.__setattr__(self, "policy", policy)

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was assumed or left out, and on the flaws of the readings."""
        cautions = caution_notes(self.table.get("caution", {}))
        return self.assumptions + flaw_notes(self.flaws) + cautions

    @property
    def connection(self) -> Connection | None:
        """The limits on import and export that the batteries were sized under, if any."""
        return connections.from_params(self.policy.params, self.table.index)

    def __repr__(self) -> str:
        batteries = (self.table.capacity_kwh > 0).sum()
        return (
            f"Sizing({len(self.table):,} customers, {batteries:,} batteries, {self.tariff.name!r})"
        )

    def with_tariff(self, tariff: TariffSource) -> "Sizing":
        """Give the same batteries other prices, for `replay`, `impact` or `attach`.

        Parameters
        ----------
        tariff : Tariff, str, path or mapping
            The new tariff, the name of a built-in one, or a tariff file. It must have the same
            demand charges.

        Returns
        -------
        Sizing
            A copy that runs under the new tariff. Its ``table`` still holds what the batteries
            earned under the old one.

        Notes
        -----
        Reservations are made for one tariff, so batteries that follow them are refused. Size with
        ``controller="planner"`` to be free to change the prices. Batteries that traded at their
        bill's marginal prices see the listed prices of the new tariff.

        Examples
        --------
        >>> import pandas as pd
        >>> import toustorage as ts
        >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
        >>> kwh = pd.DataFrame({"home": 1.0}, times)
        >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
        >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1), controller="planner")
        >>> dearer = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.6)], name="dearer")
        >>> sizing.with_tariff(dearer).tariff.name
        'dearer'
        """
        new_tariff = read_tariff(tariff)
        customers, has_battery = self.table.index, self.table.capacity_kwh > 0
        with_reservations = customers[rule_based.follows_reservations(self.policy) & has_battery]
        if len(with_reservations):
            raise InputError(
                f"The batteries of {first_few(with_reservations, 3)} follow reservations that were "
                f"made for their tariff. Size them again, with {option('controller', 'planner')} "
                "to change it later."
            )
        if new_tariff.demand != self.tariff.demand and (self.policy.fit or self.policy.tunings):
            raise InputError("The batteries were fitted to other demand charges. Size them again.")
        note = f"The batteries were sized under {self.tariff.name!r}, with other prices."
        not_trading = customers[rule_based.ignores_prices(self.policy) & has_battery]
        if len(not_trading):
            note += (
                f" Those of {first_few(not_trading, 3)} did best without trading then, and still "
                "do not trade."
            )
            warn([note])
        policy = rule_based.repriced(self.policy, new_tariff)
        return replace(
            self,
            tariff=new_tariff,
            policy=policy,
            assumptions=(*self.assumptions, note),
            sized_under=self.sized_under or self.tariff.name or "another tariff",
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the sizing to a Parquet file, which `load_sizing` opens again.

        Parameters
        ----------
        path : str or path
            The file to write. pandas can also read it, as the table with some more columns.

        Notes
        -----
        The file holds no code. A controller of your own must be registered under its name before
        the saved batteries can be run again.

        Examples
        --------
        >>> import pandas as pd
        >>> import toustorage as ts
        >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
        >>> kwh = pd.DataFrame({"home": 1.0}, times)
        >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
        >>> ts.size(kwh, tariff, ts.Battery.ideal(0.1)).save("sizing.parquet")
        """
        stored = StoredSizing._make(getattr(self, name) for name in StoredSizing._fields)
        storage.write(Path(path), stored)
        warn(catalog.saving_notes(self.policy))


def load_sizing(path: str | PathLike[str]) -> Sizing:
    """Open a sizing that `Sizing.save` or ``toustorage size --save`` wrote.

    Parameters
    ----------
    path : str or path
        The Parquet file. It may come from any earlier release.

    Returns
    -------
    Sizing
        The table, the tariff, the battery and the fitted policy, ready for `replay`, `impact` or
        `attach`.

    Examples
    --------
    >>> import pandas as pd
    >>> import toustorage as ts
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> ts.size(kwh, tariff, ts.Battery.ideal(0.1), capacity_kwh=5).save("sizing.parquet")
    >>> ts.load_sizing("sizing.parquet").table.capacity_kwh.to_dict()
    {'home': 5.0}
    """
    stored = storage.read(Path(path))
    return Sizing(controller=stored.policy.name, **stored._asdict())


def joined(parts: Sequence[Sizing]) -> Sizing:
    """The sizings of consecutive groups of customers, as one."""
    any_values = {name: values for part in parts for name, values in part.policy.params.items()}

    def values_of(part: Sizing, name: str) -> Numeric:
        """A group lacks the params that none of its customers needs, and gets zeros for them."""
        like = any_values[name]
        zeros = np.broadcast_to(like.dtype.type(0), (*like.shape[:-1], len(part.table)))
        return part.policy.params.get(name, zeros)

    params = {
        name: np.concatenate([values_of(part, name) for part in parts], axis=-1)
        for name in any_values
    }
    profiles_by_field = zip(*(part.load_profiles for part in parts), strict=True)
    return replace(
        parts[0],
        table=pd.concat([part.table for part in parts]),
        policy=variants.in_use(parts[0].policy._replace(params=params)),
        load_profiles=LoadProfiles._make(np.concatenate(kw, axis=-1) for kw in profiles_by_field),
        assumptions=tuple(dict.fromkeys(note for part in parts for note in part.assumptions)),
        flaws=dict(sum((Counter(part.flaws) for part in parts), Counter[str]())),
    )


def for_rows(sizing: Sizing, rows: Ints) -> Sizing:
    """The sizing of only these rows of the table, so that a task does not carry the whole fleet's.

    Each row is kept once. A -1, for a customer whom the sizing lacks, keeps the first row.
    """
    rows = np.unique(np.maximum(rows, 0))
    return replace(
        sizing,
        table=sizing.table.iloc[rows],
        policy=for_customers(sizing.policy, rows),
        load_profiles=LoadProfiles._make(kw[:, rows] for kw in sizing.load_profiles),
    )


def usual_day(sizing: Sizing, rows: Ints, scale: Floats, capacity_kwh: Floats) -> UsualDay:
    """What these rows of the sizing, each scaled, draw and charge on a mean day."""
    policy = for_customers(sizing.policy, rows)
    reservations_kwh = rule_based.usual_reservations_kwh(policy, sizing.tariff)
    stored_kwh = np.clip(reservations_kwh, 0, capacity_kwh).sum(axis=1)
    profile_kw = sizing.load_profiles.profile_kw @ np.bincount(rows, scale, len(sizing.table))
    return UsualDay(profile_kw, charge_kwh=stored_kwh / sizing.battery.round_trip**0.5)
