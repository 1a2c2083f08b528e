"""The figures of one customer, which the section on a sizing shows if it has the readings.

The command line prints sections without their figures. So nothing is read or replayed until a
figure is drawn, and the figures then share that work.
"""

from collections.abc import Hashable
from functools import cached_property

import numpy as np
import pandas as pd

from toustorage.control import rule_based
from toustorage.inputs.meters import Meters, positions
from toustorage.readers.fleets import FleetSource, one_customer, scan_meters
from toustorage.report import figures
from toustorage.report.figures.customers import stored_on_a_day
from toustorage.report.figures.replays import CustomerReplay, replayed, with_new_solar
from toustorage.report.wording import Drawing
from toustorage.sizing.sizing import Sizing, for_rows
from toustorage.studies.curves import replayed_curve, saving_curve
from toustorage.tariffs.timeline import lay_out

# The demo picks figures by how their captions begin.
SAVING_CAPTION = "Net saving at every capacity"
BILLS_CAPTION = "The bill by month, without and with the battery."
PEAK_DAY_CAPTION = "The day of the highest peak."
WEEK_CAPTION = "A week of the battery at work, with immediate charging."


class _ExampleCustomer:
    """What the figures need to know of one customer. Each part is computed on first use."""

    def __init__(self, sizing: Sizing, meters: FleetSource, customer: Hashable) -> None:
        self._fleet_sizing = sizing
        self._meters = meters
        self._customer = customer
        self.sizing = for_rows(sizing, positions(sizing.table.index, [customer]))

    @cached_property
    def readings(self) -> Meters:
        return one_customer(scan_meters(self._meters), self._customer)

    @cached_property
    def replay(self) -> CustomerReplay:
        return replayed(self._fleet_sizing, self.readings, self._customer)

    @cached_property
    def curve(self) -> pd.DataFrame:
        """The net saving by capacity."""
        sizing = self._fleet_sizing
        if not sizing.battery.products:
            return replayed_curve(self.sizing, self.readings)
        return saving_curve(
            with_new_solar(sizing, self.readings),
            sizing.tariff,
            sizing.battery,
            controller=sizing.policy,
            connection=self.sizing.connection,
        )

    @cached_property
    def middle_weekday(self) -> pd.Timestamp:
        """A time amid the readings that has a price, on a weekday if there is one."""
        kwh = self.readings.kwh
        timeline = lay_out(self._fleet_sizing.tariff, kwh.index, self.readings.interval_minutes)
        times = kwh[timeline.priced].dropna().index
        is_weekday = times.weekday < 5
        if is_weekday.any():
            times = times[is_weekday]
        return times[len(times) // 2]


def drawings(sizing: Sizing, meters: FleetSource, customer: Hashable) -> dict[str, Drawing]:
    """The figures that suit this customer and tariff, by caption."""
    example = _ExampleCustomer(sizing, meters, customer)
    has_battery = sizing.table.capacity_kwh[customer] > 0
    subject = f"{customer}, a typical customer" if len(sizing.table) > 1 else f"{customer}"
    if sizing.solar:
        subject = f"the battery of {subject}, beside the solar"

    by_caption: dict[str, Drawing] = {}
    caption = f"{SAVING_CAPTION} for {subject}."
    by_caption[caption] = lambda ax: figures.saving(sizing, example.curve, customer, ax)
    if not sizing.battery.products:  # Products have no cost per kWh.
        caption = "The best capacity is where one more kWh earns just its cost."
        by_caption[caption] = lambda ax: figures.marginal_revenue(
            sizing, example.curve, customer, ax
        )
    # Under demand charges, the thresholds decide what a battery holds, and not the prices.
    if not sizing.tariff.demand:
        if np.all(rule_based.follows_reservations(example.sizing.policy)):
            caption = "A day's prices, and the energy to hold by the end of each period."
            by_caption[caption] = lambda ax: figures.reservations(
                sizing, customer, example.middle_weekday, ax
            )
        elif has_battery:
            caption = "A day's prices, and the energy that the battery held."
            by_caption[caption] = lambda ax: stored_on_a_day(
                sizing, example.replay, example.middle_weekday.date(), ax
            )
    if has_battery:
        by_caption |= {
            BILLS_CAPTION: lambda ax: figures.bills(sizing, example.replay, customer, ax),
            PEAK_DAY_CAPTION: lambda ax: figures.peak_day(sizing, example.replay, customer, ax),
            WEEK_CAPTION: lambda ax: figures.dispatch(sizing, example.replay, customer, ax=ax),
        }
    return by_caption
