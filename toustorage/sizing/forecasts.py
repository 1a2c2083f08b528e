"""A forecast of solar: read, checked, and laid on some customers' steps.

`read` turns what a user gives as `forecast=` into a `Forecast`, which stays on disk if it is large.
For each group of customers, that gives a `StepForecast`, whose kWh go to the controllers.
"""

from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control import rule_based
from toustorage.control.policy import Policy
from toustorage.errors import InputError, first_few, option
from toustorage.inputs.meters import Meters, hides_solar, positions, resampled_kwh
from toustorage.inputs.solar import LONGEST_STEP_MINUTES, SyntheticForecast, refuse_unlike_solar
from toustorage.readers import fleets
from toustorage.readers.fleets import FleetSource, Group
from toustorage.readers.readings import advising_only, errors_advising
from toustorage.readers.solar import series
from toustorage.simulation.rates import Pricing
from toustorage.tariffs.timeline import on_tariff_clock

ForecastSource: TypeAlias = FleetSource | SyntheticForecast | None
_IMPLAUSIBLE_MULTIPLE = 30  # of a customer's largest reading: such a forecast is in another unit
_SYNTHETIC_DAYS = 2**17  # since 1900. Each date has its own error, whatever readings hold it.
_NOTABLE_GAPS = 0.01  # as a share of the steps
_MOST_FAULTS = 3  # that notes repeat of a forecast's file


@dataclass(frozen=True)
class StepForecast:
    """A forecast on some steps: given kWh, a synthetic factor on the true solar, or neither."""

    given_kwh: pd.DataFrame | None = None
    factor: Floats | None = None
    notes: tuple[str, ...] = ()

    @property
    def exists(self) -> bool:
        """Whether there is any forecast."""
        return self.given_kwh is not None or self.factor is not None

    def kwh(self, meters: Meters) -> Floats | None:
        """The expected solar, in the shape of these customers' readings."""
        customers = meters.kwh.columns
        if self.factor is None:
            return None if self.given_kwh is None else self.given_kwh[customers].to_numpy()
        if meters.solar_kwh.empty:
            return np.full(meters.kwh.shape, np.nan)
        return np.asarray(meters.solar_kwh.reindex(columns=customers) * self.factor)


@dataclass(frozen=True, eq=False)
class Forecast:
    """A whole fleet's forecast. `Forecast()` stands for none. Groups are read when needed."""

    synthetic: SyntheticForecast | None = None
    groups: list[Group] = field(default_factory=list)
    names: pd.Index | None = None  # of all the groups' customers; None if one column serves all
    notes: tuple[str, ...] = ()
    fingerprint: str = ""

    def __repr__(self) -> str:  # a checkpoint compares it
        return f"Forecast({self.synthetic}, {self.fingerprint})"

    @property
    def label(self) -> str:
        """Words for it in a note, which are empty if there is no forecast."""
        if self.synthetic:
            return f"a synthetic solar forecast with {self.synthetic.daily_error:.0%} daily error"
        return "a solar forecast" if self.fingerprint else ""

    def among(self, customers: pd.Index) -> Self:
        """With only the groups that hold these customers, so that a task stays small."""
        if self.names is None:
            return self
        is_wanted = positions(customers, self.names) >= 0
        groups = [group for group in self.groups if is_wanted[group.positions].any()]
        return replace(self, groups=groups)

    def on_readings(self, meters: Meters, pricing: Pricing) -> StepForecast:
        """The forecast for the steps and customers of some readings."""
        peak_kwh = np.fmax.reduce(np.abs(meters.kwh.to_numpy())) if self.groups else 0.0
        return self.on(pricing, pd.Series(peak_kwh, meters.kwh.columns))

    def on(self, pricing: Pricing, peak_kwh: pd.Series) -> StepForecast:
        """The forecast on these steps. `peak_kwh` is about each customer's largest reading."""
        if self.synthetic:
            day = (pricing.times.tz_localize(None) - pd.Timestamp("1900")).days % _SYNTHETIC_DAYS
            errors = np.random.default_rng(self.synthetic.seed).normal(size=_SYNTHETIC_DAYS)[day]
            return StepForecast(
                factor=np.maximum(1 + self.synthetic.daily_error * errors, 0)[:, None]
            )
        if not self.label:
            return StepForecast()

        customers, notes = peak_kwh.index, list[str]()
        kwh = np.full((len(pricing.times), len(customers)), np.nan, np.float32)
        for group in self.among(customers).groups:
            with errors_advising():
                forecast = group.read()
            if self.names is None:
                column = np.zeros(len(customers), int)
            else:
                column = positions(forecast.kwh.columns, customers)
            kwh[:, column >= 0] = _on_steps(forecast, pricing, notes)[:, column[column >= 0]]
        is_per_kw_for_all = self.names is None and len(customers) != 1
        if not is_per_kw_for_all:
            notes += _drop_implausible(kwh, peak_kwh)
        return StepForecast(pd.DataFrame(kwh, columns=customers, copy=False), notes=tuple(notes))


def read(source: ForecastSource, readings: fleets.Fleet | pd.Index, new_solar: bool) -> Forecast:
    """The forecast for these readings, or for the names of customers who have none."""
    if source is None:
        return Forecast()
    if isinstance(source, SyntheticForecast):
        return _synthetic(source, readings, new_solar)
    if (np.isscalar(source) and not isinstance(source, str)) or isinstance(source, np.ndarray):
        raise InputError(
            "Give the forecast as a DataFrame by time and customer, one Series by time, or a "
            "file. To make one up, give toustorage.SyntheticForecast(0.15)."
        )
    customers = readings if isinstance(readings, pd.Index) else fleets.names(readings)
    try:
        table = series.scan_solar(source)
    except InputError as error:
        raise InputError(f"The forecast: {error}") from None
    names = fleets.names(table)
    assumptions = table.assumptions if isinstance(table, Meters) else ()
    notes = [f"The forecast: {advising_only(assumption)}" for assumption in assumptions]
    forecast = Forecast(groups=fleets.groups(table), fingerprint=fleets.fingerprint(table))

    unnamed = customers[positions(names, customers) < 0]
    if len(unnamed) < len(customers) and not isinstance(source, pd.Series):
        if len(unnamed):
            notes.append(f"There is no forecast for {first_few(unnamed)}.")
        return replace(forecast, names=names, notes=tuple(notes))

    # It names no customer, so it must be one column that serves all.
    if not isinstance(table, Meters) or len(names) > 1:
        raise InputError(
            f"The forecast names none of the customers ({first_few(customers, 3)}), but "
            f"{first_few(names, 3)}. Use the same names in both, or give one column per kW for all."
        )
    if len(customers) > 1:
        refuse_unlike_solar("The one forecast for all customers", table.kwh.iloc[:, 0])
    return replace(forecast, notes=tuple(notes))


def unused_notes(
    forecast: StepForecast, meters: Meters, policy: Policy, capacity_kwh: Floats
) -> list[str]:
    """Notes on batteries that ignore the forecast, and on solar that a synthetic one cannot see."""
    if not forecast.exists:
        return []
    notes, customers = [], meters.kwh.columns
    could_use_it = (np.fmin.reduce(meters.kwh.to_numpy()) < 0) & (capacity_kwh > 0)
    does_not_plan = rule_based.is_rule_based(policy) & ~rule_based.plans(policy)
    ignores_it = could_use_it & (does_not_plan | (policy.name == "self-consumption"))
    if ignores_it.any():
        notes.append(
            f"The batteries of {first_few(customers[ignores_it])} do not plan by a forecast."
        )
    if forecast.factor is not None and len(hidden := customers[could_use_it & hides_solar(meters)]):
        notes.append(
            f"The readings of {first_few(hidden)} hold solar that is not apart, and has no "
            "forecast."
        )
    return notes


def missed_notes(sized_with: str, forecast: Forecast) -> list[str]:
    """The forecast's notes, or a note that a sizing which had a forecast now runs without one."""
    if not sized_with or forecast.label:
        return [*forecast.notes]
    return [
        f"The batteries were sized with {sized_with}, and run without: set {option('forecast')}."
    ]


def _synthetic(
    source: SyntheticForecast, readings: fleets.Fleet | pd.Index, new_solar: bool
) -> Forecast:
    lacks_solar = isinstance(readings, Meters) and readings.solar_kwh.empty and not new_solar
    if isinstance(readings, pd.Index) or lacks_solar:
        raise InputError(
            "A synthetic forecast is made from readings that hold solar apart, and here are none. "
            f"Give load and solar as two columns, or a real {option('forecast')}."
        )
    forecast = Forecast(source)
    return replace(forecast, notes=(f"The batteries saw {forecast.label}, not a real one.",))


def _drop_implausible(forecast_kwh: Floats, peak_kwh: pd.Series) -> list[str]:
    """Blank the forecasts that must be in another unit. If most are, that is an error."""
    plausible_kwh = _IMPLAUSIBLE_MULTIPLE * peak_kwh.where(peak_kwh > 0).to_numpy()
    is_implausible = np.fmax.reduce(forecast_kwh) > plausible_kwh
    if not is_implausible.any():
        return []
    text = (
        f"The forecast of {first_few(peak_kwh.index[is_implausible])} is far above any reading. "
        "Give it in kWh a step, not in W or Wh."
    )
    if 2 * is_implausible.sum() > np.isfinite(forecast_kwh).any(axis=0).sum():
        raise InputError(text)
    forecast_kwh[:, is_implausible] = np.nan
    return [f"{text} It was not used."]


def _on_steps(forecast: Meters, pricing: Pricing, notes: list[str]) -> Floats:
    """A group's forecast on the steps of the readings. Adds to `notes`."""
    kwh, times, zone = forecast.kwh, pricing.times, pricing.tariff.timezone
    if forecast.interval_minutes > LONGEST_STEP_MINUTES:
        raise InputError("The forecast has too few values a day. Give one for each hour.")
    if kwh.index.tz and not times.tz:
        if zone:
            kwh = kwh.tz_convert(zone)
        else:
            notes.append("Only the forecast has a zone. Its clock was taken for the readings'.")
    step_kwh = resampled_kwh(kwh, forecast.interval_minutes, times, pricing.minutes)
    is_unknown = np.isnan(step_kwh).all(axis=1)
    if is_unknown.all():
        raise InputError(
            f"The forecast runs from {kwh.index[0]} to {kwh.index[-1]}, but the steps from "
            f"{times[0]} to {times[-1]}. Give it the same dates."
        )
    if np.nansum(step_kwh) < 0:
        raise InputError("The forecast is negative. Give the solar that is expected, as positive.")
    if is_unknown.mean() > _NOTABLE_GAPS:
        notes.append(
            f"The forecast lacks {is_unknown.mean():.0%} of the steps, which go without it."
        )
    faults = [*forecast.faults.values()][:_MOST_FAULTS]
    notes += [f"The forecast: {advising_only(fault)}" for fault in faults]
    clock = on_tariff_clock(pricing.tariff, times)
    notes += series.noon_notes("The forecast", np.nansum(step_kwh, axis=1), clock)
    return step_kwh
