"""The command `grid`, which studies a feeder without and with the batteries.

It does the work of `impact`, `adoption_sweep` and `hosting_capacity`. It calls the functions below
those, so that all three share one `Feeder` and the readings are prepared only once. With `--draws`,
it gives the risk over many futures instead. `futures.py` makes the readings and sizings for both.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import toustorage as ts
from toustorage.cli import futures, output
from toustorage.cli.future_options import DeviceFlags, EstimateFlags, RiskFlags
from toustorage.cli.option_groups import (
    ConnectionFlags,
    FeederLimitFlags,
    ForecastFlags,
    Keywords,
    MeterFlags,
    SizingFlags,
)
from toustorage.cli.options import (
    ChargingMode,
    EnergyOnly,
    ReportPath,
    Seed,
    flag_name,
    parse_numbers,
)
from toustorage.cli.purchase_options import BatteryFlags, SolarFlags
from toustorage.cli.results import beside, deliver, prepare_run
from toustorage.errors import InputError, check_choice, warn
from toustorage.progress import progress_bar

if TYPE_CHECKING:
    from toustorage.readers.fleets import Fleet


def grid(
    net: Annotated[
        str, Option(help="A file that pandapower saved, or the name of a net that it ships.")
    ],
    battery_flags: BatteryFlags,
    meter_flags: MeterFlags,
    sizing_flags: SizingFlags,
    connection_flags: ConnectionFlags,
    limit_flags: FeederLimitFlags,
    solar_flags: SolarFlags,
    forecast_flags: ForecastFlags,
    estimate_flags: EstimateFlags,
    device_flags: DeviceFlags,
    risk_flags: RiskFlags,
    meters: Annotated[
        list[str] | None,
        Argument(
            metavar="[METERS]...",
            help="Meter files or folders. Without them, the net's own profiles are used.",
        ),
    ] = None,
    tariff: Annotated[str | None, Option(help="Size the batteries under this tariff.")] = None,
    sizing: Annotated[
        Path | None,
        Option(
            help="Take the batteries from a file that `size --save` wrote. They run under its "
            "tariff, or under --tariff."
        ),
    ] = None,
    loads: Annotated[
        Path | None, Option(help="Place customers by a CSV with the columns load and customer.")
    ] = None,
    populate: Annotated[
        bool, Option("--populate", help="Draw customers up to each load's rated power.")
    ] = False,
    homes: Annotated[int | None, Option(help="Draw this many customers for each load.")] = None,
    generators: Annotated[
        Path | None,
        Option(help="Place generators behind meters by a CSV with the columns sgen and load."),
    ] = None,
    start: Annotated[str | None, Option(help="The first day to solve.")] = None,
    end: Annotated[str | None, Option(help="The last day to solve.")] = None,
    worst_week: Annotated[
        bool, Option("--worst-week", help="Solve only the week of the largest flow.")
    ] = False,
    charging: ChargingMode = "immediate",
    compare: Annotated[
        bool | None,
        Option(help="Solve the other charging modes too. This is the default with --report."),
    ] = None,
    volt_var: Annotated[
        str | None,
        Option(
            help="The batteries' volt-var curve: ieee-1547, vde-4105, as-4777, or points such as "
            "0.95:0.44,1.05:-0.44."
        ),
    ] = None,
    power_factor: Annotated[
        float | None, Option(help="The customers' power factor. By default, that of each load.")
    ] = None,
    adoption: Annotated[
        float, Option(help="The share that buys a battery, of the customers who would gain.")
    ] = 1.0,
    shares: Annotated[
        list[str] | None, Option(help="Also solve these shares of adoption, such as 0,0.5,1.")
    ] = None,
    hosting_capacity: Annotated[
        bool,
        Option("--hosting-capacity", help="Also find the most batteries that the feeder takes."),
    ] = False,
    order: Annotated[
        str, Option(help="The order in which customers buy: payback (shortest first) or random.")
    ] = "payback",
    seed: Seed = 0,
    vm_limits_pu: Annotated[
        tuple[float, float] | None,
        Option(help="The voltage limits. By default, each bus's own, or else 0.9 1.1."),
    ] = None,
    max_loading_percent: Annotated[
        float | None,
        Option(help="The limit of lines and transformers. By default, their own, or else 100."),
    ] = None,
    solver: Annotated[
        str | None, Option(help="The power flow solver: pandapower, z-bus or a plugin's.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            help="Write the table to this .csv, .parquet or .xlsx file, and the assets beside it, "
            "with -assets in the name. With --draws, the table is the assets' risk."
        ),
    ] = None,
    out_net: Annotated[
        Path | None, Option(help="Write the net with its batteries to this JSON file.")
    ] = None,
    report: ReportPath = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Solve a feeder over all the readings, without and with the batteries."""
    devices = device_flags.keywords()
    estimate_flags.check(has_sample=bool(meters))
    risk_flags.check()
    draws_customers = populate or homes is not None
    looks_ahead = bool(devices or estimate_flags.annual_kwh or risk_flags.draws)
    has_no_batteries = looks_ahead and not sizing and battery_flags == BatteryFlags()
    _check_battery_source(tariff, sizing, battery_flags, connection_flags, solar_flags)
    if risk_flags.draws:
        _refuse_with_draws(
            shares=shares, hosting_capacity=hosting_capacity, out_net=out_net, compare=compare
        )
        is_random = devices or draws_customers or (estimate_flags.annual_kwh and meters)
        if not (is_random or order == "random"):
            raise InputError(
                "All draws would be the same. Give --cars, --heat-pumps or --rooftops."
            )
    if out_net and forecast_flags.forecast_error is not None:
        raise InputError("--out-net takes a real forecast. Give --forecast FILE, or leave it out.")
    if loads and draws_customers:
        raise InputError("Give either --loads, or --populate or --homes.")
    inputs = [*(meters or ()), net, tariff, sizing, loads, generators, forecast_flags.forecast]
    inputs.append(estimate_flags.annual_kwh)
    for flags in connection_flags, limit_flags, solar_flags, device_flags:
        inputs += flags.possible_paths()
    assets_path = None if risk_flags.draws else beside(out, "assets")
    prepare_run(inputs=inputs, tables=[out, assets_path], other_outputs=[out_net, report])

    from toustorage.grid import networks
    from toustorage.grid.powerflow import hosting, study
    from toustorage.grid.powerflow.feeder import Feeder, StudyOptions
    from toustorage.grid.powerflow.limits import ElementLimits
    from toustorage.report.tables import write_table
    from toustorage.simulation.charging import MODES

    check_choice("charging", charging, MODES)
    # How the batteries are run, both in the study and in the net that --out-net writes.
    control_keywords = limit_flags.keywords()
    control_keywords["volt_var"] = _parse_volt_var(volt_var)
    control_keywords["forecast"] = forecast_flags.source()
    loaded_net = ts.read_network(net)
    load_by_generator = networks.read_generators(generators) if generators else None
    fleet = None
    if not estimate_flags.like:
        fleet = ts.scan_meters(
            meters or loaded_net, generators=load_by_generator, **meter_flags.keywords()
        )
    saved_sizing = ts.load_sizing(sizing) if sizing else None
    if tariff or not saved_sizing:
        loaded_tariff = ts.read_tariff(str(tariff), energy_only=energy_only)
        saved_sizing = saved_sizing and saved_sizing.with_tariff(loaded_tariff)
    else:
        loaded_tariff = saved_sizing.tariff

    def size(readings: "Fleet", under: "ts.Tariff") -> "ts.Sizing":
        battery = ts.Battery(0) if has_no_batteries else battery_flags.battery()
        with progress_bar("Sizing", is_shown=not risk_flags.draws) as progress:
            return ts.size(
                readings,
                under,
                battery,
                capacity_kwh=0 if has_no_batteries else None,
                connection=connection_flags.connection(),
                solar=solar_flags.offer(readings, under, battery),
                forecast=forecast_flags.source(),
                progress=progress,
                **sizing_flags.keywords(),
            )

    # What a `Feeder` is prepared with, apart from the loads and the seed.
    feeder_keywords: Keywords = {
        "generators": load_by_generator,
        "start": start,
        "end": end,
        "worst_week": worst_week,
        "power_factor": power_factor,
        "order": order,
        "solver": solver,
        **control_keywords,
    }
    setup = futures.FeederSetup(
        net=loaded_net,
        is_shipped_net=not Path(net).is_file(),
        fleet=fleet,
        estimate_flags=estimate_flags,
        timezone=meter_flags.timezone or loaded_tariff.timezone,
        devices=devices,
        tariff=loaded_tariff,
        saved_sizing=saved_sizing,
        size=size,
        loads=networks.read_loads(loads) if loads else None,
        draws_customers=draws_customers,
        homes=homes,
        study_keywords={
            "charging": charging,
            "adoption": adoption,
            "vm_limits_pu": vm_limits_pu,
            "max_loading_percent": max_loading_percent,
            **feeder_keywords,
        },
    )
    if risk_flags.draws:
        remedies = futures.parse_remedies(risk_flags.option or (), "cars" in devices, energy_only)
        _deliver_risks(setup, remedies, risk_flags, seed, out, report)
        return

    readings, fleet_sizing, customers_by_load = setup.future(seed, futures.Remedy())
    compares_modes = bool(report) and not has_no_batteries if compare is None else compare
    other_modes = [mode for mode in MODES if mode != charging]
    study_modes = [charging, *other_modes] if compares_modes else [charging]
    hosting_modes = [charging] if compare is False else MODES
    with progress_bar("Solving") as progress:
        options = StudyOptions(
            loads=customers_by_load, seed=seed, progress=progress, **feeder_keywords
        )
        feeder = Feeder(loaded_net, fleet_sizing, readings, options)
        bounds = ElementLimits(loaded_net, vm_limits_pu, max_loading_percent)
        studies = study.studies(feeder, bounds, study_modes, adoption)
        tables = []
        if shares:
            tables.append(study.sweep(feeder, bounds, charging, parse_numbers("--shares", shares)))
        if hosting_capacity:
            tables.append(hosting.hosting(feeder, bounds, hosting_modes))

    if out_net:
        ts.attach(
            loaded_net,
            fleet_sizing,
            feeder.times,
            customers_by_load,
            charging=charging,
            generators=load_by_generator,
            adoption=adoption,
            order=order,
            seed=seed,
            **control_keywords,
        )
        networks.save(loaded_net, out_net)
    main_study = studies[0]
    out_table = tables[-1] if tables else main_study.table
    if assets_path:
        write_table(main_study.assets, assets_path)
    deliver(
        [*studies, *tables, *([] if has_no_batteries else [fleet_sizing])], out_table, out, report
    )
    if assets_path:
        output.print_line(f"Wrote {assets_path}.")
    output.print_line(f"Solved by {main_study.solver}: {main_study.solver_reason}.")


def _check_battery_source(
    tariff: str | None,
    sizing: Path | None,
    battery_flags: BatteryFlags,
    connection_flags: ConnectionFlags,
    solar_flags: SolarFlags,
) -> None:
    """The batteries are either sized now or taken from a saved sizing, but never both."""
    if not (tariff or sizing) or (sizing and battery_flags != BatteryFlags()):
        raise InputError("Give either --tariff and a battery's cost, or --sizing.")
    if sizing and (connection_flags != ConnectionFlags() or solar_flags != SolarFlags()):
        raise InputError(
            "A sizing keeps its connection and its solar. Give --import-kw, --export-kw or --solar "
            "to `size`."
        )


def _refuse_with_draws(**flags: object) -> None:
    for name, value in flags.items():
        if value:
            raise InputError(f"{flag_name(name)} is for one future. Leave it or --draws out.")


def _deliver_risks(
    setup: futures.FeederSetup,
    remedies: list[futures.Remedy],
    flags: RiskFlags,
    seed: int,
    out: Path | None,
    report: Path | None,
) -> None:
    import pandas as pd

    from toustorage.report.scenarios import merged_notes

    with progress_bar("Solving the draws") as progress:
        risks = futures.risks(setup, remedies, flags, seed, progress)
    warn(merged_notes({name: risk.attrs["notes"] for name, risk in risks.items()}))
    if len(risks) == 1:
        [risk] = risks.values()
        deliver([risk], risk, out, report)
    else:
        deliver([risks], pd.concat(risks, names=["option"]), out, report)


def _parse_volt_var(text: str | None) -> str | list[list[float]] | None:
    """The name of a volt-var curve, or its points. A wrong curve is refused before the work."""
    from toustorage.grid.volt_var import curve

    if text is None:
        return None
    volt_var: str | list[list[float]]
    try:
        volt_var = [[float(number) for number in point.split(":")] for point in text.split(",")]
    except ValueError:
        volt_var = text
    curve(volt_var)
    return volt_var
