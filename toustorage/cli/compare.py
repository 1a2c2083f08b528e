"""The command `compare`, which shows what proposed tariffs do to a utility and its customers."""

import re
from pathlib import Path
from typing import Annotated

from typer import Option

import toustorage as ts
from toustorage.cli import output
from toustorage.cli.option_groups import MeterFlags, SizingFlags
from toustorage.cli.options import (
    ChargingMode,
    EnergyOnly,
    MeterPaths,
    ReportPath,
    parse_number_or_path,
)
from toustorage.cli.purchase_options import BatteryFlags
from toustorage.cli.results import beside, deliver, prepare_run
from toustorage.errors import InputError, warn
from toustorage.progress import progress_bar


def compare(
    meters: MeterPaths,
    tariff: Annotated[str, Option(help="The current tariff's name or file.")],
    battery_flags: BatteryFlags,
    meter_flags: MeterFlags,
    sizing_flags: SizingFlags,
    proposal: Annotated[
        list[str] | None, Option(help="A proposed tariff's name or file. Repeat it for each.")
    ] = None,
    energy_cost: Annotated[
        str | None,
        Option(metavar="COST|FILE", help="The utility's cost of a kWh, or a file of prices."),
    ] = None,
    energy_cost_column: Annotated[
        str | None, Option(help="The column to use, if that file has several of prices.")
    ] = None,
    energy_cost_unit: Annotated[
        str | None, Option(help="The unit of that file's prices, if it names none: kWh or MWh.")
    ] = None,
    peak_cost: Annotated[
        float | None, Option(help="The utility's yearly cost of each kW of the fleet's peak.")
    ] = None,
    balance: Annotated[
        str | None,
        Option(help="Make each proposal revenue neutral after the response: price or fixed."),
    ] = None,
    adoption: Annotated[
        str,
        Option(
            help="Who buys a battery that pays: economic (all), payback (a surveyed share), or "
            "shares by years of payback, such as 3:0.8,10:0.2."
        ),
    ] = "economic",
    charging: ChargingMode = "spread",
    weights: Annotated[
        str | None,
        Option(
            metavar="N|FILE",
            help="How many customers each one stands for. A file has the columns customer and "
            "weight.",
        ),
    ] = None,
    groups: Annotated[
        Path | None, Option(help="A table with the columns customer and group.")
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            help="Write the tariffs' table to this .csv, .parquet or .xlsx file. The customers and "
            "any groups go beside it, with -customers and -groups in the name."
        ),
    ] = None,
    report: ReportPath = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Compare tariffs as a utility sees them, before and after customers buy batteries."""
    battery = battery_flags.battery() if battery_flags != BatteryFlags() else None
    current = ts.read_tariff(tariff, energy_only=energy_only)
    proposals = {
        name: ts.read_tariff(source, energy_only=energy_only)
        for name, source in _by_name(proposal or []).items()
    }
    customers_path = beside(out, "customers")
    groups_path = beside(out, "groups") if groups else None
    prepare_run(
        inputs=[*meters, tariff, *(proposal or ()), energy_cost, weights, groups],
        tables=[out, customers_path, groups_path],
        other_outputs=[report],
    )
    from toustorage.report.tables import write_table

    costs = _costs(energy_cost, energy_cost_column, energy_cost_unit, peak_cost)
    with progress_bar("Comparing") as progress:
        comparison = ts.compare_tariffs(
            meter_flags.scan(meters),
            current,
            proposals,
            battery,
            costs,
            balance=balance,
            adoption=_parse_adoption(adoption),
            charging=charging,
            weights=parse_number_or_path("--weights", weights),
            groups=groups,
            progress=progress,
            **sizing_flags.keywords(),
        )
    for table, path in (comparison.customers, customers_path), (comparison.groups, groups_path):
        if path:
            write_table(table, path)
    deliver([comparison], comparison.table, out, report)
    for path in filter(None, (customers_path, groups_path)):
        output.print_line(f"Wrote {path}.")


def _by_name(sources: list[str]) -> dict[str, str]:
    """A proposal is named after its file, since copies of one file often keep the same title."""
    by_stem = {Path(source).stem: source for source in sources}
    if len(by_stem) == len(sources) and "current" not in by_stem:
        return by_stem
    return {source: source for source in sources}


def _costs(
    energy_cost: str | None, column: str | None, unit: str | None, peak_cost: float | None
) -> "ts.Costs | None":
    if energy_cost is None and peak_cost is None:
        return None
    energy = parse_number_or_path("--energy-cost", energy_cost) or 0
    if not isinstance(energy, Path):
        return ts.Costs(energy, peak_cost or 0)
    from toustorage.readers.prices import inspect_prices
    from toustorage.readers.readings import advising_only

    def with_our_flags(message: str) -> str:
        message = advising_only(message, ["column", "unit"])
        return re.sub(r"\w+=\S* \(--([^)]*)\)", r"--energy-cost-\1", message)

    try:
        cost_per_kwh, _, notes = inspect_prices([energy], column, unit, {})
    except InputError as error:
        raise InputError(with_our_flags(str(error))) from None
    warn(map(with_our_flags, notes))
    return ts.Costs(cost_per_kwh, peak_cost or 0)


def _parse_adoption(text: str) -> str | dict[float, float]:
    if not any(character.isdigit() for character in text):
        return text
    try:
        points = [point.split(":") for point in text.split(",")]
        return {float(years): float(share) for years, share in points}
    except ValueError:
        raise InputError(
            f"--adoption takes economic, payback, or YEARS:SHARE such as 3:0.8,10:0.2, not "
            f"{text!r}."
        ) from None
