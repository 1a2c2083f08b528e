"""Groups of options that several commands share, and the decorator that lets a command take them.

A group is a dataclass. Each field becomes a flag, and a method turns the flags that the user gave
into an input of the package. The groups for the battery and for solar are in `purchase_options`.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

import toustorage as ts
from toustorage.cli.options import flag_name, parse_number_or_path
from toustorage.errors import InputError

if TYPE_CHECKING:
    from toustorage.readers.fleets import Fleet, FleetSource

Keywords: TypeAlias = dict[str, Any]
"""Keyword arguments of mixed types. The function that receives them checks their values."""


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take groups as parameters.

    Typer sees a signature in which the groups' fields stand in place of the groups. When the
    command runs, the values of those fields are gathered into groups again.
    """
    plain_parameters = []
    group_classes: dict[str, type] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        annotation = parameter.annotation
        if isinstance(annotation, type) and dataclasses.is_dataclass(annotation):
            group_classes[name] = annotation
        else:
            plain_parameters.append(parameter)
    fields_by_group = {
        name: inspect.signature(group_class).parameters
        for name, group_class in group_classes.items()
    }

    @functools.wraps(command)
    def run(**arguments: object) -> None:
        groups = {}
        for name, fields in fields_by_group.items():
            groups[name] = group_classes[name](**{field: arguments.pop(field) for field in fields})
        command(**arguments, **groups)

    group_fields = [field for fields in fields_by_group.values() for field in fields.values()]
    parameters = [
        parameter.replace(kind=parameter.KEYWORD_ONLY)
        for parameter in plain_parameters + group_fields
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def panel_option(panel: str, help_text: str, *flags: str) -> object:
    """A Typer option that `--help` lists in the panel of this title."""
    return typer.Option(*flags, help=help_text, rich_help_panel=panel, show_default=False)


def flags_in_use(group: object) -> Keywords:
    """The fields of a group that are not None. The package's defaults hold for the others."""
    return {name: value for name, value in vars(group).items() if value is not None}


_reading = functools.partial(panel_option, "Reading meter files")
_limits = functools.partial(panel_option, "Limits")
_solar = functools.partial(panel_option, "Solar")
_running = functools.partial(panel_option, "Running")


@dataclass
class MeterFlags:
    """How to read meter files, where the files themselves leave that open."""

    timezone: Annotated[str | None, _reading("The time zone of stamps that name none.")] = None
    unit: Annotated[str | None, _reading("The values' unit: Wh, kWh, MWh, W, kW or MW.")] = None
    stamps: Annotated[
        str | None, _reading("Which end of its step a stamp marks: start or end.")
    ] = None
    date_order: Annotated[str | None, _reading("The order within a date: dmy, mdy or ymd.")] = None
    interval_minutes: Annotated[int | None, _reading("The length of a step.")] = None
    cumulative: Annotated[bool | None, _reading("Whether the values are running totals.")] = None
    column: Annotated[
        list[str] | None,
        _reading(
            "A column's role, as NAME=ROLE. The roles are customer, time, import, export, load, "
            "pv, net and ignore."
        ),
    ] = None
    customer: Annotated[
        str | None,
        _reading("The one customer to take from a fleet, or the name for files that give none."),
    ] = None
    decimal: Annotated[str | None, _reading("The decimal mark.")] = None
    separator: Annotated[str | None, _reading("The character between cells, or tab.")] = None
    encoding: Annotated[str | None, _reading("A text file's encoding.")] = None
    sheet: Annotated[str | None, _reading("The sheet of a workbook.")] = None
    by: Annotated[
        str | None, _reading("Give bus to read all of a net's profiles at a bus as one customer.")
    ] = None
    first_time: Annotated[
        str | None, _reading("The time at which the first row of a net's profiles starts.")
    ] = None

    def scan(self, source: "FleetSource", **more: Any) -> "Fleet":
        """The readings. Of a fleet, `--customer` picks one."""
        from toustorage.readers import fleets

        fleet = ts.scan_meters(source, **more, **self.keywords())
        is_pattern = "{" in (self.customer or "")
        if self.customer is None or is_pattern or len(fleets.names(fleet)) == 1:
            return fleet
        return fleets.with_notes_of(fleet, fleets.one_customer(fleet, self.customer))

    def keywords(self) -> Keywords:
        """The keywords for `read_meters` and `scan_meters`."""
        keywords = flags_in_use(self)
        roles = {}
        for text in keywords.pop("column", ()):
            name, equals_sign, role = text.rpartition("=")
            if not equals_sign:
                raise InputError("--column takes NAME=ROLE, such as 'Usage=load'.")
            roles[name] = role
        return keywords | {"columns": roles}


@dataclass
class ConnectionFlags:
    """The limits on import and export at each customer's meter."""

    import_kw: Annotated[
        str | None,
        _limits(
            "The most that a customer may import: a number, or a table with the columns customer "
            "and import_kw."
        ),
    ] = None
    export_kw: Annotated[
        str | None,
        _limits(
            "The most that a customer may export: a number, or a table with the columns customer "
            "and export_kw. Solar above it is curtailed."
        ),
    ] = None

    curtail_below_price: Annotated[
        float | None, _limits("Export nothing while the export price is below this, such as 0.")
    ] = None

    def connection(self) -> "ts.Connection | None":
        """The connection, or None if no limit was given."""
        limits = _numbers_or_paths(self)
        return ts.Connection(**limits) if limits else None

    def possible_paths(self) -> list[str | None]:
        """The values that may name input files."""
        return [self.import_kw, self.export_kw]


@dataclass
class FeederLimitFlags:
    """The limits that the grid operator sets for the batteries of a feeder."""

    feeder_limit_kw: Annotated[
        str | None,
        _limits(
            "Batteries keep the feeder's demand below this: a number, or a table with the columns "
            "time and kw."
        ),
    ] = None
    reverse_limit_kw: Annotated[
        str | None, _limits("Batteries keep reverse flow below this: a number, or such a table.")
    ] = None
    dim_kw: Annotated[
        str | None,
        _limits(
            "The most that each battery, car and heat pump may draw: a number, or such a table."
        ),
    ] = None

    def keywords(self) -> Keywords:
        """The keywords for a replay or a feeder study, with any files read."""
        from toustorage.readers.schedules import read_kw

        return {
            name: read_kw(limit) if isinstance(limit, Path) else limit
            for name, limit in _numbers_or_paths(self).items()
        }

    def possible_paths(self) -> list[str | None]:
        """The values that may name input files."""
        return [self.feeder_limit_kw, self.reverse_limit_kw, self.dim_kw]


@dataclass
class ForecastFlags:
    """The solar forecast that the controllers see."""

    forecast: Annotated[
        Path | None,
        _solar("A table of the expected solar: a column for each customer, or one column per kW."),
    ] = None
    forecast_error: Annotated[
        float | None, _solar("Make a synthetic forecast with this daily error, such as 0.15.")
    ] = None

    def source(self) -> "Path | ts.SyntheticForecast | None":
        """The value for the keyword `forecast`."""
        if self.forecast_error is None:
            return self.forecast
        if self.forecast:
            raise InputError("Give either --forecast or --forecast-error.")
        return ts.SyntheticForecast(self.forecast_error)


@dataclass
class EngineFlags:
    """Where the work runs."""

    engine: Annotated[
        str | None, _running("What runs the work: local (the default), or a plugin's such as dask.")
    ] = None
    scheduler: Annotated[str | None, _running("The address of the engine's cluster.")] = None
    device: Annotated[str | None, _running("The kind of device: cpu, gpu or tpu.")] = None
    chunk_size: Annotated[int | None, _running("The customers on a device at one time.")] = None

    def keywords(self) -> Keywords:
        """The keywords for a sizing or a replay."""
        return flags_in_use(self)


@dataclass
class SizingFlags(EngineFlags):
    """Where a sizing runs, and which controller it uses."""

    controller: Annotated[
        str | None,
        _running(
            "The controller: adaptive, planner, peak-shaver, paper, self-consumption, or a "
            "plugin's."
        ),
    ] = None


def _numbers_or_paths(group: ConnectionFlags | FeederLimitFlags) -> Keywords:
    return {
        name: parse_number_or_path(flag_name(name), str(text))
        for name, text in flags_in_use(group).items()
    }
