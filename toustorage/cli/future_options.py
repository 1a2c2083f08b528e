"""The groups of options with which `grid` looks ahead: estimates, new devices, and risk.

`option_groups` explains how a command takes a group.
"""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import toustorage as ts
from toustorage.cli.option_groups import Keywords, flags_in_use, panel_option
from toustorage.cli.options import flag_name
from toustorage.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from toustorage.readers.fleets import Fleet

_totals = partial(panel_option, "Yearly totals")
_devices = partial(panel_option, "Cars, heat pumps and rooftop solar")
_risk = partial(panel_option, "Risk")

# A standard profile is laid on steps of this length.
_PROFILE_STEP = "15min"
_FIRST_YEAR, _LAST_YEAR = 1970, 2100


@dataclass
class EstimateFlags:
    """Readings that are estimated from yearly totals."""

    annual_kwh: Annotated[
        Path | None,
        _totals(
            "A table with the columns customer and annual_kwh. Any meter files are the sample "
            "that gives the estimates their shape."
        ),
    ] = None
    like: Annotated[
        str | None, _totals("A standard profile in place of a sample: H25, G25 or L25.")
    ] = None
    year: Annotated[int | None, _totals("The year on which the standard profile is laid.")] = None

    def check(self, has_sample: bool) -> None:
        """Refuse flags that do not go together."""
        if not self.annual_kwh:
            if self.like or self.year:
                raise InputError("--like and --year go with --annual-kwh FILE.")
        elif has_sample == bool(self.like) or (self.like is None) != (self.year is None):
            raise InputError(
                "With --annual-kwh, give either meter files as a sample, or --like H25 --year 2025."
            )
        elif self.year is not None and not _FIRST_YEAR <= self.year <= _LAST_YEAR:
            raise InputError(f"--year takes a year such as 2025, not {self.year}.")

    def meters(
        self, totals_kwh: "pd.Series", sample: "Fleet | None", seed: int, timezone: str | None
    ) -> "ts.Meters":
        """The estimated readings. `timezone` is that of a standard profile."""
        import pandas as pd

        from toustorage.tariffs import calendars

        if sample is not None:
            return ts.estimate_meters(totals_kwh, sample, seed=seed)
        start = pd.Timestamp(str(self.year), tz=calendars.zone(timezone) if timezone else None)
        end = start + pd.DateOffset(years=1)
        times = pd.date_range(start, end, freq=_PROFILE_STEP, inclusive="left")
        return ts.estimate_meters(
            totals_kwh, dict.fromkeys(totals_kwh.index, str(self.like)), times
        )


@dataclass
class DeviceFlags:
    """The devices that are added to a random share of the customers."""

    cars: Annotated[float | None, _devices("The share of customers with a car, such as 0.4.")] = (
        None
    )
    car_kw: Annotated[float | None, _devices("A charger's power. The default is 11.")] = None
    car_charging: Annotated[
        str | None, _devices("When cars charge: on-arrival (the default), cheapest or spread.")
    ] = None
    car_sessions: Annotated[
        Path | None,
        _devices("A table of car, plug_in, plug_out and kwh. By default, synthetic sessions."),
    ] = None
    heat_pumps: Annotated[float | None, _devices("The share with a heat pump.")] = None
    temperature: Annotated[
        Path | None,
        _devices("For heat pumps: a weather file, or a table of time and temperature_c."),
    ] = None
    annual_heat_kwh: Annotated[
        float | None, _devices("A home's heat in a year. The default is 12000.")
    ] = None
    rooftops: Annotated[float | None, _devices("The share with rooftop solar.")] = None
    rooftop_yield: Annotated[
        Path | None, _devices("For rooftops: a weather file, or a table of kWh per kW.")
    ] = None
    rooftop_kw: Annotated[float | None, _devices("A plant's size. The default is 8.")] = None

    def keywords(self) -> Keywords:
        """The devices, as the keywords of `electrify`. It is empty if no share was given."""
        devices: Keywords = {}
        if cars := self._of("cars", kw="car_kw", charging="car_charging", sessions="car_sessions"):
            devices["cars"] = ts.Cars(**cars)
        if pumps := self._of(
            "heat_pumps", air_temperature_c="temperature", annual_heat_kwh="annual_heat_kwh"
        ):
            if not self.temperature:
                raise InputError("--heat-pumps needs the weather. Give --temperature FILE.")
            devices["heat_pumps"] = ts.HeatPumps(**pumps)
        if rooftops := self._of("rooftops", per_kw="rooftop_yield", kw="rooftop_kw"):
            if not self.rooftop_yield:
                raise InputError("--rooftops needs the sun. Give --rooftop-yield FILE.")
            devices["solar"] = ts.Rooftops(**rooftops)
        return devices

    def possible_paths(self) -> list[Path | None]:
        """The values that name input files."""
        return [self.car_sessions, self.temperature, self.rooftop_yield]

    def _of(self, share_field: str, **field_by_keyword: str) -> Keywords:
        """The keywords for one kind of device, from those of its fields that were given."""
        given = flags_in_use(self)
        keywords = {key: given[field] for key, field in field_by_keyword.items() if field in given}
        if share_field not in given:
            if keywords:
                stray_flag = flag_name(field_by_keyword[next(iter(keywords))])
                raise InputError(f"{stray_flag} goes with {flag_name(share_field)} SHARE.")
            return {}
        if not 0 <= given[share_field] <= 1:
            raise InputError(f"{flag_name(share_field)} takes a share from 0 to 1, such as 0.4.")
        return {"share": given[share_field], **keywords}


@dataclass
class RiskFlags:
    """Many random draws, the options to compare in them, and the grid's costs."""

    draws: Annotated[
        int | None, _risk("Solve so many random futures, and give each asset's risk.")
    ] = None
    option: Annotated[
        list[str] | None,
        _risk(
            "An option to compare with doing nothing: dim=KW, tariff=FILE, cars=MODE or "
            "battery=LIMIT_KW. Join several by commas, and repeat the flag for each option."
        ),
    ] = None
    line_cost_per_km: Annotated[float | None, _risk("The cost of replacing a km of line.")] = None
    trafo_cost: Annotated[float | None, _risk("The cost of replacing a transformer.")] = None
    grid_battery_price_per_kwh: Annotated[
        float | None, _risk("The price of a grid battery's capacity.")
    ] = None
    grid_battery_price_per_kw: Annotated[
        float | None, _risk("The price of a grid battery's power.")
    ] = None

    def check(self) -> None:
        """Refuse flags that need draws, if there are none."""
        if self.draws is None:
            for name in flags_in_use(self):
                raise InputError(f"{flag_name(name)} goes with --draws, such as --draws 50.")
        elif self.draws < 1:
            raise InputError(f"--draws must be at least 1, not {self.draws}.")
