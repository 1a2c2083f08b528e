"""The commands: arguments in, calls to the product, results out."""

import json
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import toustorage as ts
from toustorage.cli import output
from toustorage.cli.options import (
    Controller,
    EnergyOnly,
    Offer,
    Out,
    Paths,
    Reading,
    Report,
    Running,
    Seed,
    TariffName,
    keep_compilations,
    numbers,
    with_groups,
)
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
    out: Out = None,
    report: Report = None,
    save: Annotated[
        Path | None, Option(help="Keep the sizing and its policies in this Parquet file.")
    ] = None,
    curve: Annotated[
        Path | None, Option(help="Write the net saving at every capacity to this table.")
    ] = None,
    capacity_kwh: Annotated[
        float | None, Option(help="Evaluate this capacity for everyone.")
    ] = None,
    holdout: Annotated[bool, Option("--holdout", help="Add the saving on held-out weeks.")] = False,
    energy_only: EnergyOnly = False,
) -> None:
    """Find the battery that pays best for each customer. An interrupted run resumes."""
    battery, prices = offer.battery(), ts.read_tariff(tariff, energy_only=energy_only)
    _prepare([*meters, tariff], [out, curve], [report, save])
    from toustorage.report.tables import write_table
    from toustorage.sizing import checkpoint

    fleet, kept = ts.scan_meters(meters, **reading.options()), out or save
    chunks = kept and kept.with_name(f"{kept.name}.chunks")
    with output.progress_bar() as progress:
        sizing = ts.size(
            fleet,
            prices,
            battery,
            capacity_kwh=capacity_kwh,
            holdout=holdout,
            checkpoint=chunks,
            progress=progress,
            **running.options(),
        )
    if save:
        sizing.save(save)
    if curve:
        write_table(
            ts.saving_curve(fleet, prices, battery, controller=sizing.controller)
            .T.stack()
            .to_frame("annual_net_saving"),
            curve,
        )
    _deliver([sizing], sizing.table, out, report, meters=fleet)
    if chunks:
        checkpoint.clear(chunks)


@app.command()
@with_groups
def inspect(
    meters: Paths,
    reading: Reading,
    as_json: Annotated[bool, Option("--json", help="Print the same for a program.")] = False,
) -> None:
    """Show what was understood of meter files."""
    read = ts.read_meters(meters, **reading.options())
    if as_json:
        faults = {str(name): text for name, text in read.faults.items()}
        output.say(json.dumps({**read.facts, "faults": faults, "notes": read.notes}, indent=2))
    else:
        output.facts(read)


@app.command()
@with_groups
def grid(
    meters: Paths,
    net: Annotated[str, Option(help="A pandapower JSON file, or the name of a shipped network.")],
    offer: Offer,
    reading: Reading,
    running: Running,
    tariff: Annotated[str | None, Option(help="Size the batteries under this tariff.")] = None,
    sizing: Annotated[Path | None, Option(help="Or take them from `size --save`.")] = None,
    loads: Annotated[Path | None, Option(help="A CSV with the columns load and customer.")] = None,
    charging: Annotated[str, Option(help="immediate, spread or valley.")] = "immediate",
    adoption: Annotated[float, Option(help="The share that buys, of those who gain.")] = 1.0,
    shares: Annotated[list[str] | None, Option(help="Also sweep these, such as 0,0.5,1.")] = None,
    order: Annotated[str, Option(help="Who buys first: payback or random.")] = "payback",
    seed: Seed = 0,
    vm_limits_pu: Annotated[tuple[float, float], Option(help="The voltage band.")] = (0.9, 1.1),
    max_loading_percent: Annotated[float, Option(help="Of lines and transformers.")] = 100.0,
    solver: Annotated[str | None, Option(help="pandapower, or a plugin's.")] = None,
    out: Out = None,
    out_net: Annotated[
        Path | None, Option(help="Write the annotated net to this JSON file.")
    ] = None,
    report: Report = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Solve a feeder over all the readings, without and with the batteries."""
    if (tariff is None) == (sizing is None) or (sizing and offer != Offer()):
        raise InputError("Give either --tariff and a battery's cost, or --sizing.")
    _prepare([*meters, net, tariff, sizing, loads], [out], [out_net, report])
    from toustorage.grid import networks

    feeder, read = ts.read_network(net), ts.read_meters(meters, **reading.options())
    if sizing:
        sized = ts.load_sizing(sizing)
    else:
        sized = ts.size(
            read,
            ts.read_tariff(str(tariff), energy_only=energy_only),
            offer.battery(),
            **running.options(),
        )
    placed = networks.read_loads(loads) if loads else None
    if placed is None and not Path(net).is_file():
        placed = networks.in_order_unless_named(feeder, sized)
    shared: dict[str, Any] = {
        "loads": placed, "order": order, "seed": seed, "solver": solver,
        "vm_limits_pu": vm_limits_pu, "max_loading_percent": max_loading_percent,
    }  # fmt: skip
    study = ts.impact(feeder, sized, read, charging, adoption=adoption, **shared)
    results: list[Any] = [study]
    table = study.table
    if shares:
        table = ts.adoption_sweep(
            feeder, sized, read, charging, shares=numbers("--shares", shares), **shared
        )
        results.append(table)
    if out_net:
        owners = study.customers if adoption == 1 else study.customers[study.adopters]
        if len(owners):
            ts.attach(feeder, sized, read.kwh.index, owners.to_dict(), charging=charging)
        networks.save(feeder, out_net)
    _deliver([*results, sized], table, out, report)
    output.say(f"Solved by {study.solver}: {study.solver_reason}.")


@app.command()
@with_groups
def sweep(
    meters: Paths,
    tariff: Annotated[list[str], Option(help="Repeat this for each tariff.")],
    offer: Offer,
    reading: Reading,
    running: Running,
    out: Out = None,
    report: Report = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Compare tariffs and battery prices. Repeat --storage-cost, or list costs with commas."""
    batteries = offer.batteries()
    tariffs = [ts.read_tariff(one, energy_only=energy_only) for one in tariff]
    _prepare([*meters, *tariff], [out], [report])
    fleet = ts.scan_meters(meters, **reading.options())
    with output.progress_bar() as progress:
        table = ts.sweep(fleet, tariffs, batteries, progress=progress, **running.options())
    _deliver(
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
    controller: Controller = "paper",
    out: Out = None,
    report: Report = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Show what customers gain by sharing one battery."""
    battery, prices = offer.battery(), ts.read_tariff(tariff, energy_only=energy_only)
    _prepare([*meters, tariff], [out], [report])
    read = ts.read_meters(meters, **reading.options())
    groups: Any = numbers("--sizes", sizes) or None
    table = ts.pool(read, prices, battery, groups, seed, draws=draws, controller=controller)
    results = [table, ts.randomness(read, prices, battery, controller=controller)]
    _deliver(results, table, out, report, offers=[(prices, battery)])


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


def _prepare(inputs: list[Any], tables: list[Path | None], others: list[Path | None]) -> None:
    """Find a wrong output path before the work, not after it."""
    from toustorage.report.tables import check_name

    taken = [Path(one).resolve() for one in inputs if one]
    for path in filter(None, tables + others):
        if path.resolve() in taken or path.is_dir():
            raise InputError(
                f"{path} is a folder, an input or another output. Choose another name."
            )
        taken.append(path.resolve())
        if path in tables:
            check_name(path)
    keep_compilations()


def _deliver(
    results: list[Any],
    table: Any,
    out: Path | None,
    report: Path | None,
    meters: Any = None,
    offers: Any = (),
) -> None:
    from toustorage.report import pages, sections, tables

    if out:
        tables.write_table(table, out)
    found = [sections.section_for(result, meters) for result in results]
    if report:
        terms = [text for offer in offers for text in sections.describe(*offer)]
        found[0] = replace(found[0], assumptions=[*terms, *found[0].assumptions])
        pages.write_page(report, found)
    output.sections(found)  # after the files, which a closed pipe must not cost
    for path in filter(None, (out, report)):
        output.say(f"Wrote {path}.")
