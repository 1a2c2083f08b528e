"""One or several sizings, seen as one fleet.

The customers of a feeder may be on different tariffs, and each tariff has a sizing of its own.
`attach`, `populate` and the feeder studies all begin by making a `Sizings` of what the user gave.
"""

from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import InputError, first_few
from toustorage.inputs.connection import EXPORT_KW
from toustorage.simulation.charging import UsualDay
from toustorage.simulation.limits import StepLimits
from toustorage.sizing.load_profiles import LoadProfiles
from toustorage.sizing.sizing import Sizing, usual_day

OneOrMoreSizings: TypeAlias = Sizing | Sequence[Sizing]

# The columns of a sizing's table that placing customers and choosing buyers need.
_COLUMNS = [
    "status",
    "capacity_kwh",
    "power_kw",
    "solar_kw",
    "payback_years",
    "annual_net_saving",
    "days_observed",
]


class Sizings:
    """The sizings of one net's customers.

    Attributes
    ----------
    parts : list of Sizing
        The sizings, in the user's order.
    table : pandas.DataFrame
        A row for each customer of all the sizings. `part` is the position of the customer's sizing
        in `parts`, and `part_row` is the customer's position in that sizing.
    load_profiles : LoadProfiles
        Of the customers in `table`.
    """

    def __init__(self, sizing: OneOrMoreSizings) -> None:
        self.parts = list(sizing) if isinstance(sizing, Iterable) else [sizing]
        if not self.parts or not all(isinstance(part, Sizing) for part in self.parts):
            raise InputError("sizing must be a result of `size`, or a list of such results.")
        self.table = pd.concat(
            part.table.reindex(columns=_COLUMNS, fill_value=0.0).assign(
                part=number, part_row=np.arange(len(part.table))
            )
            for number, part in enumerate(self.parts)
        )
        repeated = self.table.index[self.table.index.astype(str).duplicated()]
        if len(repeated):
            raise InputError(
                f"{first_few(repeated.unique())} are in more than one sizing. Give each customer "
                "one tariff, by sizing each tariff on only its own customers' readings."
            )
        profiles_by_field = zip(*(part.load_profiles for part in self.parts), strict=True)
        self.load_profiles = LoadProfiles._make(np.hstack(kw) for kw in profiles_by_field)
        self.currency = self._common("currency") or ""
        self.timezone = self._common("timezone")
        self.curtail = any(EXPORT_KW in part.policy.params for part in self.parts)
        self.has_solar = any(part.solar for part in self.parts)

    def usual_day(
        self, part: int, members: pd.DataFrame, scale: Floats, capacity_kwh: Floats
    ) -> UsualDay:
        """What all the members draw on a mean day, and what those of one sizing charge."""
        in_part = (members.part == part).to_numpy()
        rows = members.part_row.to_numpy()[in_part]
        of_part = usual_day(self.parts[part], rows, scale[in_part], capacity_kwh[in_part])
        scale_by_customer = np.bincount(members.row, scale, len(self.table))
        return of_part._replace(profile_kw=self.load_profiles.profile_kw @ scale_by_customer)

    def notes_under(self, limits: StepLimits) -> list[str]:
        """A note on how several sizings share a limit on the feeder."""
        if len(self.parts) == 1 or not limits.couples:
            return []
        return [
            "The sizings' batteries take the room under the feeder's limit in the order in which "
            "the sizings were given."
        ]

    def _common(self, field: str) -> str | None:
        """A field of the tariffs, on which all that name one must agree."""
        values: list[str] = sorted(
            {getattr(part.tariff, field) or "" for part in self.parts} - {""}
        )
        if len(values) > 1:
            raise InputError(
                f"The sizings' tariffs differ in their {field}: {first_few(values)}. Give all "
                "tariffs of one net the same."
            )
        return values[0] if values else None
