"""The command `replay`, which runs the batteries of a saved sizing through new readings.

It calls `replay_fleet` and not the public `replay`, which returns every battery's flows at once.
The flows go to their file group by group instead, so a large fleet need not fit in memory.
"""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Option

import toustorage as ts
from toustorage.cli import output
from toustorage.cli.option_groups import EngineFlags, FeederLimitFlags, ForecastFlags, MeterFlags
from toustorage.cli.options import (
    ChargingMode,
    EnergyOnly,
    MeterPaths,
    ReportPath,
    SizingPath,
    TablePath,
)
from toustorage.cli.results import deliver, prepare_run
from toustorage.progress import progress_bar


def replay(
    meters: MeterPaths,
    sizing: SizingPath,
    meter_flags: MeterFlags,
    engine_flags: EngineFlags,
    limit_flags: FeederLimitFlags,
    forecast_flags: ForecastFlags,
    tariff: Annotated[
        str | None, Option(help="A tariff with newer prices, for batteries that plan.")
    ] = None,
    charging: ChargingMode = "immediate",
    out: TablePath = None,
    battery_kwh: Annotated[
        Path | None, Option(help="Write each battery's energy by step to this Parquet file.")
    ] = None,
    report: ReportPath = None,
    energy_only: EnergyOnly = False,
) -> None:
    """Run the batteries of a saved sizing through any readings of their customers."""
    prepare_run(
        inputs=[*meters, sizing, tariff, *limit_flags.possible_paths(), forecast_flags.forecast],
        tables=[out],
        other_outputs=[battery_kwh, report],
    )
    import pandas as pd

    from toustorage.report.tables import long_parquet_writer
    from toustorage.simulation.limits import FeederLimits
    from toustorage.sizing.engines import Execution
    from toustorage.sizing.replay import replay_fleet

    loaded_sizing = ts.load_sizing(sizing)
    if tariff:
        loaded_sizing = loaded_sizing.with_tariff(ts.read_tariff(tariff, energy_only=energy_only))
    flow_file = long_parquet_writer(battery_kwh, "battery_kwh") if battery_kwh else nullcontext()
    with progress_bar("Replaying") as progress, flow_file as append_flows:
        execution = Execution(progress=progress, **engine_flags.keywords())
        fleet = meter_flags.scan(meters)
        on_group = (lambda run, _: append_flows(run.battery_kwh)) if append_flows else None
        table, notes = replay_fleet(
            loaded_sizing,
            fleet,
            charging,
            FeederLimits(**limit_flags.keywords()),
            forecast_flags.source(),
            execution,
            on_group,
        )
    run = ts.Run(table, pd.DataFrame(), notes)  # The report needs no flows.
    deliver([run], table, out, report, offers=[(loaded_sizing.tariff, loaded_sizing.battery)])
    if battery_kwh:
        output.print_line(f"Wrote {battery_kwh}.")
