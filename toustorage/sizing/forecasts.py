"""A forecast of solar: read, checked, and laid on some customers' steps."""

from dataclasses import dataclass, field, replace
from typing import Self, TypeAlias

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.control import rule_based
from toustorage.control.policy import Policy
from toustorage.errors import InputError, first_few, option
from toustorage.inputs.meters import Meters, hides_solar, on_steps, positions
from toustorage.inputs.solar import LONGEST_STEP_MINUTES, SyntheticForecast, refuse_unlike_solar
from toustorage.readers import fleets
from toustorage.readers.fleets import FleetSource, Group
from toustorage.readers.readings import offering, with_options
from toustorage.readers.solar import series
from toustorage.simulation.rates import Pricing
from toustorage.tariffs.timeline import on_tariff_clock

ForecastSource: TypeAlias = FleetSource | SyntheticForecast | None
_UNLIKE = 30  # times the largest reading: such a forecast is in another unit
_DAYS = 2**17  # since 1900, each of which has its own synthetic error


@dataclass(frozen=True, eq=False)
class Forecast:
    """Without a source it is none. Groups are read only when their turn comes."""

    synthetic: SyntheticForecast | None = None
    groups: list[Group] = field(default_factory=list)
    names: pd.Index | None = None  # of all the groups' customers; None if one column serves all
    notes: tuple[str, ...] = ()
    fingerprint: str = ""

    def __repr__(self) -> str:
        return f"Forecast({self.synthetic}, {self.fingerprint})"

    @property
    def label(self) -> str:
        if self.synthetic:
            return f"a synthetic solar forecast with {self.synthetic.daily_error:.0%} daily error"
        return "a solar forecast" * bool(self.fingerprint)

    def among(self, customers: pd.Index) -> Self:
        """So that a task does not carry the whole fleet's."""
        if self.names is None:
            return self
        wanted = positions(customers, self.names) >= 0
        return replace(self, groups=[one for one in self.groups if wanted[one.positions].any()])

    def on(self, pricing: Pricing, peak_kwh: pd.Series) -> "StepForecast":
        """`peak_kwh` is by customer: about the most that it takes or gives in a step."""
        if self.synthetic:
            days = (pricing.times.tz_localize(None) - pd.Timestamp("1900")).days % _DAYS
            errors = np.random.default_rng(self.synthetic.seed).normal(size=_DAYS)[days]
            return StepForecast(
                factor=np.maximum(1 + self.synthetic.daily_error * errors, 0)[:, None]
            )
        if not self.label:
            return StepForecast()
        customers, notes = peak_kwh.index, list[str]()
        kwh = np.full((len(pricing.times), len(customers)), np.nan, np.float32)
        for group in self.among(customers).groups:
            with offering():
                read = group.read()
            at = 0 * np.arange(len(customers))
            at = at if self.names is None else positions(read.kwh.columns, customers)
            kwh[:, at >= 0] = _laid(read, pricing, notes)[:, at[at >= 0]]
        if self.names is not None or len(customers) == 1:
            wrong = np.fmax.reduce(kwh) > _UNLIKE * peak_kwh.where(peak_kwh > 0).to_numpy()
            text = (
                f"The forecast of {first_few(customers[wrong])} is far above any reading. Give it in "
                "kWh a step, not in W or Wh."
            )
            if 2 * wrong.sum() > np.isfinite(kwh).any(axis=0).sum():
                raise InputError(text)
            kwh[:, wrong] = np.nan
            notes += [f"{text} It was not used."] * bool(wrong.any())
        return StepForecast(pd.DataFrame(kwh, columns=customers, copy=False), notes=tuple(notes))

    def on_readings(self, meters: Meters, pricing: Pricing) -> "StepForecast":
        peak_kwh = np.fmax.reduce(np.abs(meters.kwh.to_numpy())) if self.groups else 0.0
        return self.on(pricing, pd.Series(peak_kwh, meters.kwh.columns))


@dataclass(frozen=True)
class StepForecast:
    """On some steps. A synthetic one is a `factor` on the readings' own solar."""

    given_kwh: pd.DataFrame | None = None
    factor: Floats | None = None
    notes: tuple[str, ...] = ()

    @property
    def exists(self) -> bool:
        return self.given_kwh is not None or self.factor is not None

    def kwh(self, meters: Meters) -> Floats | None:
        """In the shape of these customers' readings."""
        if self.factor is None:
            return None if self.given_kwh is None else self.given_kwh[meters.kwh.columns].to_numpy()
        if meters.solar_kwh.empty:
            return np.full(meters.kwh.shape, np.nan)
        return np.asarray(meters.solar_kwh.reindex(columns=meters.kwh.columns) * self.factor)


def read(given: ForecastSource, readings: fleets.Fleet | pd.Index, new_solar: bool) -> Forecast:
    """For these readings, or for customers without any."""
    if given is None or isinstance(given, SyntheticForecast):
        return Forecast() if given is None else _synthetic(given, readings, new_solar)
    if (np.isscalar(given) and not isinstance(given, str)) or isinstance(given, np.ndarray):
        raise InputError(
            "Give the forecast as a DataFrame by time and customer, one Series by time, or a "
            "file. To make one up, give toustorage.SyntheticForecast(0.15)."
        )
    customers = readings if isinstance(readings, pd.Index) else fleets.names(readings)
    try:
        found = series.scan_solar(given)
    except InputError as error:
        raise InputError(f"The forecast: {error}") from None
    names, own = fleets.names(found), found.assumptions if isinstance(found, Meters) else ()
    notes = [f"The forecast: {with_options(one)}" for one in own]
    lacking = customers[positions(names, customers) < 0]
    forecast = Forecast(None, fleets.groups(found), names, (), fleets.fingerprint(found))
    if len(lacking) < len(customers) and not isinstance(given, pd.Series):
        notes += [f"There is no forecast for {first_few(lacking)}."] * bool(len(lacking))
        return replace(forecast, notes=tuple(notes))
    if not isinstance(found, Meters) or len(names) > 1:
        raise InputError(
            f"The forecast names none of the customers ({first_few(customers, 3)}), but "
            f"{first_few(names, 3)}. Use the same names in both, or give one column per kW for all."
        )
    if len(customers) > 1:
        refuse_unlike_solar("The one forecast for all customers", found.kwh.iloc[:, 0])
    return replace(forecast, names=None, notes=tuple(notes))


def _synthetic(
    given: SyntheticForecast, readings: fleets.Fleet | pd.Index, new_solar: bool
) -> Forecast:
    if isinstance(readings, pd.Index) or (
        isinstance(readings, Meters) and readings.solar_kwh.empty and not new_solar
    ):
        raise InputError(
            "A synthetic forecast is made from readings that hold solar apart, and here are none. "
            f"Give load and solar as two columns, or a real {option('forecast')}."
        )
    forecast = Forecast(given)
    return replace(forecast, notes=(f"The batteries saw {forecast.label}, not a real one.",))


def _laid(read: Meters, pricing: Pricing, notes: list[str]) -> Floats:
    kwh, times, zone = read.kwh, pricing.times, pricing.tariff.timezone
    if read.interval_minutes > LONGEST_STEP_MINUTES:
        raise InputError("The forecast has too few values a day. Give one for each hour.")
    if kwh.index.tz and not times.tz:
        if not zone:
            notes.append("Only the forecast has a zone. Its clock was taken for the readings'.")
        kwh = kwh.tz_convert(zone) if zone else kwh
    found = on_steps(kwh, read.interval_minutes, times, pricing.minutes)
    if (unknown := np.isnan(found).all(axis=1)).all():
        raise InputError(
            f"The forecast runs from {kwh.index[0]} to {kwh.index[-1]}, but the steps from "
            f"{times[0]} to {times[-1]}. Give it the same dates."
        )
    if np.nansum(found) < 0:
        raise InputError("The forecast is negative. Give the solar that is expected, as positive.")
    if unknown.mean() > 0.01:
        notes.append(f"The forecast lacks {unknown.mean():.0%} of the steps, which go without it.")
    notes += [f"The forecast: {with_options(one)}" for one in read.faults.values()][:3]
    clock = on_tariff_clock(pricing.tariff, times)
    notes += series.noon_notes("The forecast", np.nansum(found, axis=1), clock)
    return found


def unused_notes(
    laid: StepForecast, meters: Meters, policy: Policy, capacity_kwh: Floats
) -> list[str]:
    """On batteries that have no use for it, and solar that a synthetic one cannot see."""
    if not laid.exists:
        return []
    notes, names = [], meters.kwh.columns
    sunny = (np.fmin.reduce(meters.kwh.to_numpy()) < 0) & (capacity_kwh > 0)
    deaf = rule_based.is_rule_based(policy) & ~rule_based.plans(policy) | (
        policy.name == "self-consumption"
    )
    if (sunny & deaf).any():
        notes.append(
            f"The batteries of {first_few(names[sunny & deaf])} do not plan by a forecast."
        )
    if laid.factor is not None and len(own := names[sunny & hides_solar(meters)]):
        notes.append(
            f"The readings of {first_few(own)} hold solar that is not apart, and has no forecast."
        )
    return notes


def missed_notes(sized_with: str, forecast: Forecast) -> list[str]:
    if not sized_with or forecast.label:
        return [*forecast.notes]
    return [
        f"The batteries were sized with {sized_with}, and run without: set {option('forecast')}."
    ]
