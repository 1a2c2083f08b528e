"""The command that shows what batteries are worth as backup."""

from pathlib import Path
from typing import Annotated

from typer import Option

import toustorage as ts
from toustorage.cli import output
from toustorage.cli.options import Expected, Out, Paths, Reading, Report, numbers
from toustorage.cli.results import deliver, prepare


def outages(
    meters: Paths,
    sizing: Annotated[Path, Option(help="The file from `size --save`.")],
    reading: Reading,
    expected: Expected,
    critical: Annotated[float, Option(help="The share of the load that must be served.")] = 0.5,
    hours: Annotated[int, Option(help="The longest outage.")] = 72,
    reserve: Annotated[
        list[str] | None, Option(help="Shares kept for backup to compare, such as 0,0.2,0.5.")
    ] = None,
    out: Out = None,
    report: Report = None,
) -> None:
    """Show the share of outages that the batteries of a saved sizing carry, by their length."""
    prepare([*meters, sizing, expected.forecast], [out], [report])
    import pandas as pd

    sized, fleet = ts.load_sizing(sizing), ts.scan_meters(meters, **reading.options())
    with output.progress_bar("Replaying") as progress:
        found = {
            one: ts.outages(
                sized,
                fleet,
                critical,
                hours=hours,
                reserve=one,
                forecast=expected.source(),
                progress=progress,
            )
            for one in numbers("--reserve", reserve) or [sized.battery.reserve]
        }
    table = pd.concat(found, names=["reserve"]).rename(columns=str)
    deliver([*found.values()], table, out, report, offers=[(sized.tariff, sized.battery)])
