"""What it costs a utility to supply its customers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import InputError
from toustorage.inputs.frozen_fields import check_number, set_field, suggests_keywords
from toustorage.tariffs.series import IMPORT, PriceSeries, shared_dates
from toustorage.tariffs.series_steps import prices_by_step, zone_notes


@suggests_keywords
@dataclass(frozen=True, eq=False)
class Costs:
    """A utility's marginal costs, for `compare_tariffs` and `design_tariff`.

    Parameters
    ----------
    energy : float or pandas.Series, default 0
        The cost of each kWh that the customers take. A Series is indexed by time, as `read_prices`
        returns one. An exported kWh spares the same cost.
    peak_per_kw_year : float, default 0
        The yearly cost of each kW of the highest import of all customers together.

    Examples
    --------
    >>> import toustorage as ts
    >>> ts.Costs(energy=0.10, peak_per_kw_year=200)
    Costs(energy=0.1, peak_per_kw_year=200.0)
    """

    energy: float | pd.Series = 0.0
    peak_per_kw_year: float = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.energy, pd.Series | pd.DataFrame):
            try:
                set_field(self, "energy", PriceSeries(self.energy).price)
            except InputError as error:
                raise InputError(f"The cost of energy: {error}") from None
        else:
            check_number(self, "energy")
        check_number(self, "peak_per_kw_year", 0)


def energy_cost_per_kwh(
    costs: Costs, times: pd.DatetimeIndex, minutes: int, zone: str | None
) -> tuple[Floats, list[str]]:
    """The cost in each step, and notes. `zone` is that of times which have none."""
    if not isinstance(costs.energy, pd.Series):
        return np.full(len(times), costs.energy), []
    series = PriceSeries(costs.energy)
    per_kwh = prices_by_step(series, times, minutes, zone)[:, IMPORT]
    is_unknown = np.isnan(per_kwh)
    if is_unknown.mean() > 0.5:
        raise InputError(
            f"The costs of energy are from {shared_dates(series)}, and so cover less than half of "
            f"the readings from {times[0].date()} to {times[-1].date()}. Give costs for those days."
        )
    notes = [f"On the cost of energy: {note}" for note in zone_notes(series, times, zone)]
    if is_unknown.any():
        notes.append(
            f"The cost of energy is unknown in {is_unknown.sum():,} steps, which get the mean cost."
        )
    return np.where(is_unknown, np.nanmean(per_kwh), per_kwh), notes
