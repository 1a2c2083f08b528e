"""The commands: arguments in, calls to the product, results out."""

import json
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import toustorage as ts
from toustorage.cli import output
from toustorage.cli.grid import grid
from toustorage.cli.options import (
    Capacity,
    Connected,
    Controller,
    EnergyOnly,
    Expected,
    Offer,
    Out,
    Paths,
    Reading,
    Report,
    Roof,
    Running,
    Seed,
    TariffName,
    keep_compilations,
    number_or_file,
    numbers,
    with_groups,
)
from toustorage.cli.outages import outages
from toustorage.cli.replay import replay
from toustorage.cli.results import deliver, prepare
from toustorage.errors import InputError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback(invoke_without_command=True)
def about(show: Annotated[bool, Option("--version", help="Show the version.")] = False) -> None:
    """Size batteries for customers on time-of-use tariffs, and see what they do to the feeder."""
    if show:
        output.say(version("toustorage"))


@app.command()
def demo(
    out: Annotated[Path | None, Option(help="A folder for a report, a table and the net.")] = None,
) -> None:
    """Size a synthetic fleet, attach it to a feeder, and show what changes."""
    keep_compilations()
    from toustorage.cli import demo

    output.say(f"{demo.LABEL}.\n")
    sections, check = demo.demo(out)
    output.sections(sections)
    output.say(check)
    if out:
        output.say(f"Wrote report.html, sizes.csv, feeder.png and net.json to {out}.")


@app.command()
@with_groups
def size(
    meters: Paths,
    tariff: TariffName,
    offer: Offer,
    reading: Reading,
    running: Running,
    connected: Connected,
    roof: Roof,
    expected: Expected,
    out: Out = None,
    report: Report = None,
    save: Annotated[
        Path | None, Option(help="Keep the sizing and its policies in this Parquet file.")
    ] = None,
    curve: Annotated[
        Path | None, Option(help="Write the net saving at every capacity to this table.")
    ] = None,
    capacity_kwh: Capacity = None,
    holdout: Annotated[
        bool | None, Option(help="Add the held-out saving. On under demand charges.")
    ] = None,
    foresight: Annotated[
        bool, Option("--foresight", help="Add what knowing the future would earn.")
    ] = False,
    energy_only: EnergyOnly = False,
) -> None:
    """Find the battery that pays best for each customer. An interrupted run resumes."""
    battery, prices = offer.battery(), ts.read_tariff(tariff, energy_only=energy_only)
    if curve and roof.solar:
        raise InputError("--curve is of the battery alone. Leave out --curve or --solar.")
    files = [*vars(connected).values(), roof.solar, roof.solar_max_kw, expected.forecast]
    prepare([*meters, tariff, capacity_kwh, *files], [out, curve], [report, save])
    from toustorage.report.tables import write_table
    from toustorage.sizing import checkpoint
    from toustorage.studies.curves import usual_capacities

    chunks = (kept := out or save) and kept.with_name(f"{kept.name}.chunks")
    with output.progress_bar("Sizing") as progress:
        fleet = ts.scan_meters(meters, **reading.options())
        sizing = ts.size(
            fleet,
            prices,
            battery,
            capacity_kwh=number_or_file(capacity_kwh),
            connection=connected.connection(),
            solar=roof.offer(fleet, prices, battery),
            forecast=expected.source(),
            holdout=holdout,
            foresight=foresight,
            checkpoint=chunks,
            progress=progress,
            **running.options(),
        )
    if save:
        sizing.save(save)
    if curve:
        sizes_kwh = usual_capacities(sizing)
        found = ts.saving_curve(
            fleet,
            prices,
            battery,
            sizes_kwh,
            controller=sizing.policy,
            connection=sizing.connection,
            forecast=expected.source(),
        )
        write_table(found.T.stack().to_frame("annual_net_saving"), curve)
    deliver([sizing], sizing.table, out, report, meters=fleet)
    if chunks:
        checkpoint.clear(chunks)


@app.command()
@with_groups
def bill(
    meters: Paths,
    tariff: TariffName,
    reading: Reading,
    out: Out = None,
    report: Report = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Show each customer's bill by month and part."""
    prices = ts.read_tariff(tariff, energy_only=energy_only)
    prepare([*meters, tariff], [out], [report])
    table = ts.bill(ts.read_meters(meters, **reading.options()), prices)
    deliver([table], table.rename(str, level="month"), out, report)


@app.command()
@with_groups
def inspect(
    meters: Paths,
    reading: Reading,
    prices: Annotated[
        bool, Option("--prices", help="They are price files. --column then names the prices.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Print the same for a program.")] = False,
) -> None:
    """Show what was understood of meter files, or of price files."""
    from toustorage.errors import first_few, warn
    from toustorage.readers.prices import OPTIONS, inspected

    faults: dict[str, str] = {}
    if prices:
        given = {name: one for name, one in vars(reading).items() if one is not None}
        column, unit = " ".join(given.pop("column", ())) or None, given.pop("unit", None)
        for name in given.keys() - {*OPTIONS}:
            raise InputError(f"--{name.replace('_', '-')} is for meter files. Leave it out.")
        _, facts, notes = inspected(meters, column, unit, given)
        warn(notes)
        shown = facts
    else:
        read = ts.read_meters(meters, **reading.options())
        facts, notes = dict(read.facts), list(read.notes)
        faults = {str(name): text for name, text in read.faults.items()}
        shown = facts | {"customers": f"{facts['customers']:,}: {first_few(read.kwh.columns)}"}
    if as_json:
        output.say(json.dumps({**facts, "faults": faults, "notes": notes}, indent=2))
    else:
        output.facts(shown, notes, faults.values())


app.command()(with_groups(replay))
app.command()(with_groups(grid))
app.command()(with_groups(outages))


@app.command()
@with_groups
def sweep(
    meters: Paths,
    tariff: Annotated[list[str], Option(help="Repeat this for each tariff.")],
    offer: Offer,
    reading: Reading,
    running: Running,
    connected: Connected,
    expected: Expected,
    controllers: Annotated[
        list[str] | None, Option(help="Compare these, such as self-consumption,adaptive.")
    ] = None,
    capacity_kwh: Capacity = None,
    out: Out = None,
    report: Report = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Compare tariffs, battery prices and controllers. Repeat an option, or list with commas."""
    compared = controllers and [name.strip() for text in controllers for name in text.split(",")]
    batteries = offer.batteries()
    tariffs = [ts.read_tariff(one, energy_only=energy_only) for one in tariff]
    files = [capacity_kwh, *vars(connected).values(), expected.forecast]
    prepare([*meters, *tariff, *files], [out], [report])
    with output.progress_bar("Sizing") as progress:
        fleet = ts.scan_meters(meters, **reading.options())
        table = ts.sweep(
            fleet,
            tariffs,
            batteries,
            controllers=compared,
            capacity_kwh=number_or_file(capacity_kwh),
            connection=connected.connection(),
            forecast=expected.source(),
            progress=progress,
            **running.options(),
        )
    deliver(
        [table],
        table,
        out,
        report,
        offers=[(one, battery) for one in tariffs for battery in batteries],
    )


@app.command()
@with_groups
def pool(
    meters: Paths,
    tariff: TariffName,
    offer: Offer,
    reading: Reading,
    sizes: Annotated[list[str] | None, Option(help="Sizes of group, such as 1,10,20.")] = None,
    draws: Annotated[int, Option(help="The fewest random groups of each size.")] = 400,
    seed: Seed = 0,
    controller: Controller = None,
    out: Out = None,
    report: Report = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Show what customers gain by sharing one battery."""
    battery, prices = offer.battery(), ts.read_tariff(tariff, energy_only=energy_only)
    prepare([*meters, tariff], [out], [report])
    groups: Any = numbers("--sizes", sizes) or None
    with output.progress_bar("Pooling") as progress:
        fleet = ts.scan_meters(meters, **reading.options())
        given: dict[str, Any] = {"controller": controller, "progress": progress}
        table = ts.pool(fleet, prices, battery, groups, seed, draws=draws, **given)
        results = [table, ts.randomness(fleet, prices, battery, **given)]
    deliver(results, table, out, report, offers=[(prices, battery)])


@app.command()
def tariffs(
    name: Annotated[str | None, typer.Argument(help="A built-in name or a file to show.")] = None,
    energy_only: EnergyOnly = False,
) -> None:
    """List the built-in tariffs, or show one tariff as it was understood."""
    from toustorage.readers.tariff_files import built_in

    if name is None:
        output.table(["Name", "Tariff"], ([one, ts.read_tariff(one).name] for one in built_in()))
    else:
        output.tariff(ts.read_tariff(name, energy_only=energy_only))


@app.command()
def plugins() -> None:
    """List the installed plugins and what each adds."""
    from toustorage.registry import inventory

    output.table(
        ["Plugin", "Adds"], ([name, "\n".join(adds)] for name, adds in inventory().items())
    )
