"""The command `size`, which finds each customer's best battery."""

from pathlib import Path
from typing import Annotated

from typer import Option

import toustorage as ts
from toustorage.cli.option_groups import ConnectionFlags, ForecastFlags, MeterFlags, SizingFlags
from toustorage.cli.options import (
    EnergyOnly,
    FixedCapacity,
    MeterPaths,
    ReportPath,
    TablePath,
    TariffName,
    parse_number_or_path,
)
from toustorage.cli.purchase_options import BatteryFlags, SolarFlags
from toustorage.cli.results import deliver, prepare_run
from toustorage.errors import InputError
from toustorage.progress import progress_bar


def size(
    meters: MeterPaths,
    tariff: TariffName,
    battery_flags: BatteryFlags,
    meter_flags: MeterFlags,
    sizing_flags: SizingFlags,
    connection_flags: ConnectionFlags,
    solar_flags: SolarFlags,
    forecast_flags: ForecastFlags,
    out: TablePath = None,
    report: ReportPath = None,
    save: Annotated[
        Path | None, Option(help="Save the sizing and its policies in this Parquet file.")
    ] = None,
    curve: Annotated[
        Path | None, Option(help="Write the net saving at every capacity to this table.")
    ] = None,
    capacity_kwh: FixedCapacity = None,
    holdout: Annotated[
        bool | None,
        Option(
            help="Add the net saving on readings held out of the sizing. This is the default "
            "under demand charges."
        ),
    ] = None,
    foresight: Annotated[
        bool, Option("--foresight", help="Add the net saving with perfect foresight.")
    ] = False,
    energy_only: EnergyOnly = False,
) -> None:
    """Find the battery that pays best for each customer. An interrupted run resumes."""
    battery = battery_flags.battery()
    loaded_tariff = ts.read_tariff(tariff, energy_only=energy_only)
    if curve and solar_flags.solar:
        raise InputError("--curve is of the battery alone. Leave out --curve or --solar.")
    prepare_run(
        inputs=[
            *meters,
            tariff,
            capacity_kwh,
            *connection_flags.possible_paths(),
            *solar_flags.possible_paths(),
            forecast_flags.forecast,
        ],
        tables=[out, curve],
        other_outputs=[report, save],
    )
    from toustorage.report.tables import write_table
    from toustorage.sizing import checkpoint
    from toustorage.studies.curves import default_capacities_kwh

    # Finished groups are kept beside the output until it is written, so that a second run resumes.
    main_output = out or save
    checkpoint_folder = main_output.with_name(f"{main_output.name}.chunks") if main_output else None
    with progress_bar("Sizing") as progress:
        fleet = meter_flags.scan(meters)
        sizing = ts.size(
            fleet,
            loaded_tariff,
            battery,
            capacity_kwh=parse_number_or_path("--capacity-kwh", capacity_kwh),
            connection=connection_flags.connection(),
            solar=solar_flags.offer(fleet, loaded_tariff, battery),
            forecast=forecast_flags.source(),
            holdout=holdout,
            foresight=foresight,
            checkpoint=checkpoint_folder,
            progress=progress,
            **sizing_flags.keywords(),
        )
    if save:
        sizing.save(save)
    if curve:
        net_saving = ts.saving_curve(
            fleet,
            loaded_tariff,
            battery,
            default_capacities_kwh(sizing),
            controller=sizing.policy,
            connection=sizing.connection,
            forecast=forecast_flags.source(),
        )
        write_table(net_saving.T.stack().to_frame("annual_net_saving"), curve)
    deliver([sizing], sizing.table, out, report, meters=fleet)
    if checkpoint_folder:
        checkpoint.clear(checkpoint_folder)
