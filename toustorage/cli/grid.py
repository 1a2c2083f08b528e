"""The command that studies a feeder."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import toustorage as ts
from toustorage.cli import output
from toustorage.cli.options import (
    Charging,
    Connected,
    EnergyOnly,
    Expected,
    Limited,
    Offer,
    Out,
    Reading,
    Report,
    Roof,
    Running,
    Seed,
    numbers,
)
from toustorage.cli.results import deliver, prepare
from toustorage.errors import InputError, check_choice


def grid(
    net: Annotated[str, Option(help="A net that pandapower saved, or the name of a shipped one.")],
    offer: Offer,
    reading: Reading,
    running: Running,
    connected: Connected,
    limited: Limited,
    roof: Roof,
    expected: Expected,
    meters: Annotated[
        list[str] | None,
        Argument(
            metavar="[METERS]...", help="Meter files or folders, if not the net's own profiles."
        ),
    ] = None,
    tariff: Annotated[str | None, Option(help="Size the batteries under this tariff.")] = None,
    sizing: Annotated[
        Path | None,
        Option(help="Or take them from `size --save`, to run under their tariff or --tariff."),
    ] = None,
    loads: Annotated[Path | None, Option(help="A CSV with the columns load and customer.")] = None,
    populate: Annotated[
        bool, Option("--populate", help="Draw customers up to each load's rated power.")
    ] = False,
    homes: Annotated[int | None, Option(help="Or draw so many for each load.")] = None,
    generators: Annotated[
        Path | None, Option(help="A CSV with the columns sgen and load: PV behind meters.")
    ] = None,
    start: Annotated[str | None, Option(help="The first day to solve.")] = None,
    end: Annotated[str | None, Option(help="The last day to solve.")] = None,
    worst_week: Annotated[
        bool, Option("--worst-week", help="Solve only the week of the largest flow.")
    ] = False,
    charging: Charging = "immediate",
    compare: Annotated[
        bool | None, Option(help="Solve the other ways of charging too. On with --report.")
    ] = None,
    volt_var: Annotated[
        str | None,
        Option(help="ieee-1547, vde-4105, as-4777, or points such as 0.95:0.44,1.05:-0.44."),
    ] = None,
    power_factor: Annotated[
        float | None, Option(help="Of the customers, if not their loads' own.")
    ] = None,
    adoption: Annotated[float, Option(help="The share that buys, of those who gain.")] = 1.0,
    shares: Annotated[list[str] | None, Option(help="Also sweep these, such as 0,0.5,1.")] = None,
    hosting_capacity: Annotated[
        bool, Option("--hosting-capacity", help="Also find the most batteries that fit.")
    ] = False,
    order: Annotated[str, Option(help="Who buys first: payback or random.")] = "payback",
    seed: Seed = 0,
    vm_limits_pu: Annotated[
        tuple[float, float] | None, Option(help="The voltage band, if not each bus's or 0.9 1.1.")
    ] = None,
    max_loading_percent: Annotated[
        float | None, Option(help="Of lines and transformers, if not their own or 100.")
    ] = None,
    solver: Annotated[str | None, Option(help="pandapower, or a plugin's.")] = None,
    out: Out = None,
    out_net: Annotated[
        Path | None, Option(help="Write the annotated net to this JSON file.")
    ] = None,
    report: Report = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Solve a feeder over all the readings, without and with the batteries."""
    if not (tariff or sizing) or (sizing and offer != Offer()):
        raise InputError("Give either --tariff and a battery's cost, or --sizing.")
    if sizing and (connected, roof) != (Connected(), Roof()):
        raise InputError(
            "A sizing keeps its connection and its solar. Give --import-kw, --export-kw or --solar "
            "to `size`."
        )
    if out_net and expected.forecast_error is not None:
        raise InputError("--out-net takes a real forecast. Give --forecast FILE, or leave it out.")
    if loads and (populate or homes is not None):
        raise InputError("Give either --loads, or --populate or --homes.")
    files = [*vars(connected).values(), *vars(limited).values()]
    files += [roof.solar, roof.solar_max_kw, expected.forecast]
    prepare(
        [*(meters or ()), net, tariff, sizing, loads, generators, *files], [out], [out_net, report]
    )
    from toustorage.grid import networks
    from toustorage.grid.powerflow import hosting, study
    from toustorage.grid.powerflow.feeder import Feeder, Options
    from toustorage.grid.powerflow.limits import Bounds
    from toustorage.simulation.charging import MODES

    check_choice("charging", charging, MODES)
    asked: dict[str, Any] = limited.options() | {
        "volt_var": _curve(volt_var),
        "forecast": expected.source(),
    }
    ways = list(dict.fromkeys([charging, *MODES]))
    opened, behind = (
        ts.read_network(net),
        networks.read_generators(generators) if generators else None,
    )
    read = ts.scan_meters(meters or opened, generators=behind, **reading.options())
    if sizing:
        sized = ts.load_sizing(sizing)
        sized = (
            sized.with_tariff(ts.read_tariff(tariff, energy_only=energy_only)) if tariff else sized
        )
    else:
        prices = ts.read_tariff(str(tariff), energy_only=energy_only)
        with output.progress_bar("Sizing") as progress:
            sized = ts.size(
                read,
                prices,
                battery := offer.battery(),
                connection=connected.connection(),
                solar=roof.offer(read, prices, battery),
                forecast=expected.source(),
                progress=progress,
                **running.options(),
            )
    placed = networks.read_loads(loads) if loads else None
    if populate or homes is not None:
        placed = ts.populate(opened, sized, homes, seed)
    elif placed is None and not Path(net).is_file():
        placed = networks.in_order_unless_named(opened, sized)

    with output.progress_bar("Solving") as progress:
        options = Options(
            placed, behind, start, end, worst_week, power_factor=power_factor, order=order,
            seed=seed, solver=solver, progress=progress, **asked,
        )  # fmt: skip
        feeder = Feeder(opened, sized, read, options)
        bounds = Bounds(opened, vm_limits_pu, max_loading_percent)
        compared = ways if (bool(report) if compare is None else compare) else ways[:1]
        studies = study.studies(feeder, bounds, compared, adoption)
        tables = []
        if shares:
            tables.append(study.sweep(feeder, bounds, charging, numbers("--shares", shares)))
        if hosting_capacity:
            tables.append(hosting.hosting(feeder, bounds, ways[:1] if compare is False else MODES))
    if out_net:
        ts.attach(
            opened, sized, feeder.times, placed, charging=charging, generators=behind,
            adoption=adoption, order=order, seed=seed, **asked,
        )  # fmt: skip
        networks.save(opened, out_net)
    deliver([*studies, *tables, sized], [studies[0].table, *tables][-1], out, report)
    output.say(f"Solved by {studies[0].solver}: {studies[0].solver_reason}.")


def _curve(text: str | None) -> Any:
    from toustorage.grid.volt_var import curve

    try:
        points = [[*map(float, point.split(":"))] for point in (text or "").split(",")]
    except ValueError:
        return curve(text) and text
    return curve(points) and points
