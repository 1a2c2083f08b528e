"""The Typer app and its commands, in the order in which `--help` lists them.

A command's docstring is its help text. The longer commands have modules of their own.
"""

import json
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import toustorage as ts
from toustorage.cli import output
from toustorage.cli.compare import compare
from toustorage.cli.grid import grid
from toustorage.cli.option_groups import (
    ConnectionFlags,
    ForecastFlags,
    Keywords,
    MeterFlags,
    SizingFlags,
    flags_in_use,
    with_groups,
)
from toustorage.cli.options import (
    ControllerName,
    EnergyOnly,
    FixedCapacity,
    MeterPaths,
    ReportPath,
    Seed,
    TablePath,
    TariffName,
    flag_name,
    parse_number_or_path,
    parse_numbers,
)
from toustorage.cli.outages import outages
from toustorage.cli.purchase_options import BatteryFlags
from toustorage.cli.replay import replay
from toustorage.cli.results import deliver, prepare_run, try_compilation_cache
from toustorage.cli.size import size
from toustorage.errors import InputError, first_few, warn
from toustorage.progress import progress_bar

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback(invoke_without_command=True)
def about(
    show_version: Annotated[bool, Option("--version", help="Show the version.")] = False,
) -> None:
    """Size batteries for customers on time-of-use tariffs, and see what they do to the feeder."""
    if show_version:
        output.print_line(version("toustorage"))


@app.command()
def demo(
    out: Annotated[Path | None, Option(help="A folder for a report, a table and the net.")] = None,
) -> None:
    """Size a synthetic fleet, attach it to a feeder, and show what changes."""
    try_compilation_cache()
    from toustorage.cli.demo import LABEL, run_demo

    output.print_line(f"{LABEL}.\n")
    sections, time_series_check = run_demo(out)
    output.print_sections(sections)
    output.print_line(time_series_check)
    if out:
        output.print_line(
            f"Wrote report.html, client.html, sizes.csv, feeder.png and net.json to {out}."
        )


app.command()(with_groups(size))


@app.command()
@with_groups
def bill(
    meters: MeterPaths,
    tariff: TariffName,
    meter_flags: MeterFlags,
    out: TablePath = None,
    report: ReportPath = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Show each customer's bill by month, split into its parts."""
    loaded_tariff = ts.read_tariff(tariff, energy_only=energy_only)
    prepare_run(inputs=[*meters, tariff], tables=[out], other_outputs=[report])
    table = ts.bill(ts.read_meters(meters, **meter_flags.keywords()), loaded_tariff)
    deliver([table], table.rename(str, level="month"), out, report)


@app.command()
@with_groups
def inspect(
    meters: MeterPaths,
    meter_flags: MeterFlags,
    are_price_files: Annotated[
        bool, Option("--prices", help="Read price files. --column then names the column of prices.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print JSON, for a program to read.")] = False,
) -> None:
    """Show how meter files or price files were understood."""
    from toustorage.readers import prices

    faults: dict[str, str] = {}
    if are_price_files:
        keywords = flags_in_use(meter_flags)
        column = " ".join(keywords.pop("column", ())) or None
        unit = keywords.pop("unit", None)
        for name in keywords:
            if name not in prices.OPTIONS:
                raise InputError(f"{flag_name(name)} is for meter files. Leave it out.")
        _, facts, notes = prices.inspect_prices(meters, column, unit, keywords)
        warn(notes)
        readable_facts = facts
    else:
        readings = ts.read_meters(meters, **meter_flags.keywords())
        facts = dict(readings.facts)
        notes = list(readings.notes)
        faults = {str(customer): fault for customer, fault in readings.faults.items()}
        customers = f"{facts['customers']:,}: {first_few(readings.kwh.columns)}"
        readable_facts = facts | {"customers": customers}
    if as_json:
        output.print_line(json.dumps({**facts, "faults": faults, "notes": notes}, indent=2))
    else:
        output.print_facts(readable_facts, notes, faults.values())


app.command()(with_groups(replay))
app.command()(with_groups(grid))
app.command()(with_groups(outages))


@app.command()
@with_groups
def sweep(
    meters: MeterPaths,
    tariff: Annotated[list[str], Option(help="A tariff's name or file. Repeat it for each.")],
    battery_flags: BatteryFlags,
    meter_flags: MeterFlags,
    sizing_flags: SizingFlags,
    connection_flags: ConnectionFlags,
    forecast_flags: ForecastFlags,
    controllers: Annotated[
        list[str] | None,
        Option(help="The controllers to compare, such as self-consumption,adaptive."),
    ] = None,
    capacity_kwh: FixedCapacity = None,
    out: TablePath = None,
    report: ReportPath = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Compare tariffs, battery prices and controllers. Repeat an option, or list with commas."""
    if controllers:
        controllers = [name.strip() for text in controllers for name in text.split(",")]
    batteries = battery_flags.batteries()
    loaded_tariffs = [ts.read_tariff(source, energy_only=energy_only) for source in tariff]
    prepare_run(
        inputs=[
            *meters,
            *tariff,
            capacity_kwh,
            *connection_flags.possible_paths(),
            forecast_flags.forecast,
        ],
        tables=[out],
        other_outputs=[report],
    )
    with progress_bar("Sizing") as progress:
        fleet = meter_flags.scan(meters)
        table = ts.sweep(
            fleet,
            loaded_tariffs,
            batteries,
            controllers=controllers,
            capacity_kwh=parse_number_or_path("--capacity-kwh", capacity_kwh),
            connection=connection_flags.connection(),
            forecast=forecast_flags.source(),
            progress=progress,
            **sizing_flags.keywords(),
        )
    offers = [(loaded_tariff, battery) for loaded_tariff in loaded_tariffs for battery in batteries]
    deliver([table], table, out, report, offers=offers)


app.command()(with_groups(compare))


@app.command()
@with_groups
def share(
    meters: MeterPaths,
    tariff: TariffName,
    battery_flags: BatteryFlags,
    meter_flags: MeterFlags,
    controller: ControllerName = None,
    out: TablePath = None,
    report: ReportPath = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Size one battery for a group of meters, and split its cost among the members."""
    battery = battery_flags.battery()
    loaded_tariff = ts.read_tariff(tariff, energy_only=energy_only)
    prepare_run(inputs=[*meters, tariff], tables=[out], other_outputs=[report])
    with progress_bar("Sizing") as progress:
        members = meter_flags.scan(meters)
        shared = ts.share(members, loaded_tariff, battery, controller=controller, progress=progress)
    deliver([shared], shared.table, out, report)


@app.command()
@with_groups
def pool(
    meters: MeterPaths,
    tariff: TariffName,
    battery_flags: BatteryFlags,
    meter_flags: MeterFlags,
    sizes: Annotated[
        list[str] | None, Option(help="The numbers of customers who share, such as 1,10,20.")
    ] = None,
    draws: Annotated[int, Option(help="Draw at least this many groups of each size.")] = 400,
    seed: Seed = 0,
    controller: ControllerName = None,
    out: TablePath = None,
    report: ReportPath = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Show what random groups of each size gain by sharing one battery."""
    battery = battery_flags.battery()
    loaded_tariff = ts.read_tariff(tariff, energy_only=energy_only)
    prepare_run(inputs=[*meters, tariff], tables=[out], other_outputs=[report])
    # The sizes are parsed as floats. `ts.pool` checks them.
    group_sizes: Any = parse_numbers("--sizes", sizes) or None
    with progress_bar("Pooling") as progress:
        fleet = meter_flags.scan(meters)
        keywords: Keywords = {"controller": controller, "progress": progress}
        table = ts.pool(fleet, loaded_tariff, battery, group_sizes, seed, draws=draws, **keywords)
        randomness = ts.randomness(fleet, loaded_tariff, battery, **keywords)
    deliver([table, randomness], table, out, report, offers=[(loaded_tariff, battery)])


@app.command()
def tariffs(
    name: Annotated[str | None, Argument(help="A built-in tariff's name, or a file.")] = None,
    energy_only: EnergyOnly = False,
) -> None:
    """List the built-in tariffs, or show one tariff as it was understood."""
    from toustorage.readers.tariff_files import built_in

    if name is None:
        rows = [[short_name, ts.read_tariff(short_name).name] for short_name in built_in()]
        output.print_table(["Name", "Tariff"], rows)
    else:
        output.print_tariff(ts.read_tariff(name, energy_only=energy_only))


@app.command()
def plugins() -> None:
    """List the installed plugins and what each adds."""
    from toustorage.registry import inventory

    rows = [[plugin, "\n".join(additions)] for plugin, additions in inventory().items()]
    output.print_table(["Plugin", "Adds"], rows)
