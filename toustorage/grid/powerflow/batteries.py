"""Replays the batteries of a feeder's buyers, and sums their power by load.

`Feeder` makes one `FeederBatteries`, and runs it for each number of buyers and each charging mode.
That has a `BatteryRunner` for each sizing. The result is added to the loads' readings for the power
flow. The batteries never see a voltage, so the whole replay can be done before any power flow.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import how_many
from toustorage.grid.powerflow.battery_runner import AnnualBaseline, AnnualTotals, BatteryRunner
from toustorage.grid.powerflow.demand import PlacedReadings
from toustorage.grid.sizings import Sizings
from toustorage.inputs.meters import Meters
from toustorage.simulation.limits import StepLimits
from toustorage.sizing import forecasts
from toustorage.sizing.forecasts import ForecastSource


class AdoptedBatteries(NamedTuple):
    """What the batteries and the new solar of some buyers do."""

    members: pd.DataFrame  # the buyers
    load_mw: Floats  # (steps, loads): the change in what each load draws, with new solar
    annual_net_saving: float = 0.0
    annual_spared_kwh: float = 0.0  # by which curtailment falls

    @property
    def battery_owners(self) -> pd.DataFrame:
        """The buyers who have a battery. The other buyers have only solar."""
        return self.members[self.members.capacity_kwh > 0]

    @property
    def in_words(self) -> str:
        """What was bought, for a note."""
        batteries = how_many(len(self.battery_owners), "battery", "batteries")
        solar_kw = self.members.solar_kw.sum()
        return f"{batteries} and {solar_kw:,.1f} kW of new solar" if solar_kw else batteries


class FeederBatteries:
    """Replays the batteries of any number of a feeder's buyers.

    `buyers` are positions in `members`, in the order of buying. `add_notes` is called with the
    notes that come up.
    """

    def __init__(
        self,
        sizings: Sizings,
        members: pd.DataFrame,
        buyers: Ints,
        meters: Meters,
        readings: PlacedReadings,
        forecast_source: ForecastSource,
        add_notes: Callable[[Sequence[str]], None],
    ) -> None:
        self._sizings, self._members, self._buyers = sizings, members, buyers
        self._shape = readings.by_load_kwh.shape
        self._step_hours = meters.interval_minutes / 60
        forecast = forecasts.read(forecast_source, meters, sizings.has_solar)
        self._runners = {
            part: BatteryRunner(sizings.parts[part], of_part, meters, readings, forecast, add_notes)
            for part, of_part in members.groupby("part")
        }

    @cached_property
    def baseline(self) -> AnnualBaseline:
        """The year of all the members without batteries."""
        by_sizing = [runner.baseline() for runner in self._runners.values()]
        return AnnualBaseline._make(np.sum(by_sizing, axis=0))

    def run(
        self, buyer_count: int, charging: str, limits: StepLimits, only_steps: Bools | None = None
    ) -> AdoptedBatteries:
        """Replay the batteries of the first `buyer_count` buyers, from the first reading.

        With the mask `only_steps`, only those steps are run, and no money is worked out. Under a
        limit on the feeder, each sizing's batteries get the room that the earlier sizings' leave.
        """
        # In the order of buying, neighbours seldom share a load. That halves the time to sum them.
        members, buyers = self._members, self._members.iloc[self._buyers[:buyer_count]]
        load_kwh = np.zeros(self._shape[::-1])
        capacity_kwh = np.where(members.index.isin(buyers.index), members.capacity_kwh, 0)
        with_money = only_steps is None
        buyers_by_part = {part: buyers[buyers.part == part] for part in self._runners}
        solar_by_part = {
            part: runner.solar.add_to_loads(buyers_by_part[part], load_kwh, with_money)
            for part, runner in self._runners.items()
        }
        totals = []
        for part, runner in self._runners.items():
            usual_day = self._sizings.usual_day(
                part, members, members.scale.to_numpy(), capacity_kwh
            )
            totals.append(
                runner.add_to_loads(
                    buyers_by_part[part],
                    load_kwh,
                    runner.pricing_for(charging, usual_day),
                    limits.beside(load_kwh.sum(axis=0)) if limits.couples else limits,
                    solar_by_part[part],
                    only_steps,
                )
            )
        load_mw = load_kwh.T / self._step_hours / 1e3
        total = AnnualTotals._make(np.sum(totals, axis=0).tolist())
        return AdoptedBatteries(buyers.sort_index(), load_mw, total.net_saving, total.spared_kwh)
