"""The command `outages`, which shows what the batteries of a saved sizing are worth as backup."""

from typing import Annotated

from typer import Option

import toustorage as ts
from toustorage.cli.option_groups import ForecastFlags, MeterFlags
from toustorage.cli.options import MeterPaths, ReportPath, SizingPath, TablePath, parse_numbers
from toustorage.cli.results import deliver, prepare_run
from toustorage.progress import progress_bar


def outages(
    meters: MeterPaths,
    sizing: SizingPath,
    meter_flags: MeterFlags,
    forecast_flags: ForecastFlags,
    critical: Annotated[float, Option(help="The share of the load that must be served.")] = 0.5,
    hours: Annotated[int, Option(help="The length of the longest outage.")] = 72,
    reserve: Annotated[
        list[str] | None,
        Option(help="The reserves to compare, as shares of the capacity, such as 0,0.2,0.5."),
    ] = None,
    out: TablePath = None,
    report: ReportPath = None,
) -> None:
    """Show the share of outages of each length that the batteries of a saved sizing bridge."""
    prepare_run(
        inputs=[*meters, sizing, forecast_flags.forecast], tables=[out], other_outputs=[report]
    )
    import pandas as pd

    loaded_sizing = ts.load_sizing(sizing)
    fleet = meter_flags.scan(meters)
    reserves = parse_numbers("--reserve", reserve) or [loaded_sizing.battery.reserve]
    with progress_bar("Replaying") as progress:
        tables_by_reserve = {
            share: ts.outages(
                loaded_sizing,
                fleet,
                critical,
                hours=hours,
                reserve=share,
                forecast=forecast_flags.source(),
                progress=progress,
            )
            for share in reserves
        }
    table = pd.concat(tables_by_reserve, names=["reserve"]).rename(columns=str)
    offers = [(loaded_sizing.tariff, loaded_sizing.battery)]
    deliver(list(tables_by_reserve.values()), table, out, report, offers=offers)
