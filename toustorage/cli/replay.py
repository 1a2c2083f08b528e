"""The command that applies a saved sizing to new readings."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Option

import toustorage as ts
from toustorage.cli import output
from toustorage.cli.options import (
    Charging,
    EnergyOnly,
    Expected,
    Limited,
    Out,
    Paths,
    Reading,
    Report,
    Where,
)
from toustorage.cli.results import deliver, prepare


def replay(
    meters: Paths,
    sizing: Annotated[Path, Option(help="The file from `size --save`.")],
    reading: Reading,
    where: Where,
    limited: Limited,
    expected: Expected,
    tariff: Annotated[str | None, Option(help="Newer prices, for batteries that plan.")] = None,
    charging: Charging = "immediate",
    out: Out = None,
    battery_kwh: Annotated[
        Path | None, Option(help="Write each battery's energy by step to this Parquet file.")
    ] = None,
    report: Report = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Run the batteries of a saved sizing through any readings of their customers."""
    files = [sizing, tariff, *vars(limited).values(), expected.forecast]
    prepare([*meters, *files], [out], [battery_kwh, report])
    import pandas as pd

    from toustorage.report.tables import long_parquet
    from toustorage.simulation.limits import FeederLimits
    from toustorage.sizing.engines import Execution
    from toustorage.sizing.replay import replay_fleet

    sized = ts.load_sizing(sizing)
    if tariff:
        sized = sized.with_tariff(ts.read_tariff(tariff, energy_only=energy_only))
    with (
        output.progress_bar("Replaying") as progress,
        long_parquet(battery_kwh, "battery_kwh") if battery_kwh else nullcontext() as write,
    ):
        running = Execution(progress=progress, **where.options())
        fleet = ts.scan_meters(meters, **reading.options())
        keep = (lambda run, _: write(run.battery_kwh)) if write else None
        table, notes = replay_fleet(
            sized,
            fleet,
            charging,
            FeederLimits(**limited.options()),
            expected.source(),
            running,
            keep,
        )
    run = ts.Run(table, pd.DataFrame(), notes)
    deliver([run], table, out, report, offers=[(sized.tariff, sized.battery)])
    if battery_kwh:
        output.say(f"Wrote {battery_kwh}.")
