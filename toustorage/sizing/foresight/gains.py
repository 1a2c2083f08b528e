"""What perfect foresight gains at any capacity, on a separable bill.

The kernel in `simulation/foresight.py` is exact if its grid of marginal values holds every
break-even value. A price series has thousands of those, so this module offers two approximations.
`rough` rounds the prices to a few values, and is fast. `fine` keeps the prices and uses a large
grid.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import EXPORT_KW
from toustorage.kernels import batch
from toustorage.kernels.marginal_value import BUY, SELL, SOAK, USE, break_even_values, sells
from toustorage.simulation import foresight
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.physics import Hardware
from toustorage.simulation.rates import Pricing, first_and_last_read
from toustorage.simulation.wraparound import overlapped
from toustorage.tariffs.calendars import DAY_MINUTES
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.timeline import Timeline, lay_out, with_event_pay

# Cells of marginal value. Time grows with them, so each use takes as few as it can.
_GUIDING_CELLS = 8  # only to tell a search where to look
_ROUGH_CELLS = 32  # to choose foresight's own capacity
_FINE_CELLS = 384  # for the figure that is reported
# Readings of up to a quarter's hours can afford more cells, and their errors cancel less.
_FEW_STEPS, _MULTIPLE_FOR_FEW_STEPS, _FINE_CELLS_FOR_FEW_STEPS = 2200, 12, 768
_CELL_BLOCK = 8  # the cells are padded to a multiple of this
_SIZES_IN_A_CALL = 8  # for each customer: one round of `search/curves.py`
_NARROWEST, _CUSTOMERS_IN_CACHE = 8, 64  # in one call on the CPU
_BYTES_PER_CELL = 64
_GOLDEN_RATIO = 0.618034  # the fractions of its multiples spread evenly from 0 to 1


class _Quarters(NamedTuple):
    """The quarters of a year, counted from 1970, over which a customer's readings reach."""

    first: int
    last: int
    has_few_steps: bool


class _StepRange(NamedTuple):
    """Time steps, in a form that can be a key of a cache."""

    first: pd.Timestamp
    last: pd.Timestamp
    minutes: int
    zone: str

    @classmethod
    def filling(cls, pricing: Pricing, quarters: _Quarters) -> "_StepRange":
        """Steps like those of the pricing, throughout the quarters."""
        step, zone = pd.Timedelta(minutes=pricing.minutes), pricing.times.tz
        start, stop = (
            pd.Timestamp(np.datetime64(3 * quarter, "M"), tz="UTC").tz_convert(zone).as_unit("ns")
            for quarter in (quarters.first, quarters.last + 1)
        )
        return cls(start + (pricing.times[0] - start) % step, stop, pricing.minutes, str(zone))


class Foresight:
    """For some of a fleet's customers. Capacities and gains are (sizes, customers)."""

    def __init__(self, fleet: DeviceFleet, customers: Ints, battery: Battery) -> None:
        self._fleet, self._customers, self.battery = fleet, customers, battery
        self.hours: Floats = fleet.history.hours[customers]
        self._event_pay_per_kwh = fleet.event_pay_per_kwh[customers]
        self._break_even_by_pay: dict[float, Floats] = {}

    def guide(
        self, capacity_kwh: Floats, wear_cost_per_kwh: float, c_rate: Floats | float
    ) -> Floats:
        """Gains that are good enough to show a controller's search where to look."""
        battery, history, with_wear = self.battery, self._fleet.history, self
        if wear_cost_per_kwh != battery.wear_cost_per_kwh:
            battery = replace(battery, wear_cost_per_kwh=wear_cost_per_kwh)
            with_wear = Foresight(self._fleet, self._customers, battery)
        gain = with_wear.rough(capacity_kwh, c_rate, _GUIDING_CELLS)
        if not battery.standby_w:
            return gain
        cost_of_a_kw = (history.timeline.price[history.starts] @ history.sums.hours)[
            self._customers
        ]
        return np.asarray(gain - (capacity_kwh > 0) * battery.standby_w / 1e3 * cost_of_a_kw)

    def rough(
        self, capacity_kwh: Floats, c_rate: Floats | float, cells: int = _ROUGH_CELLS
    ) -> Floats:
        """Gains that are exact for prices which are rounded to so many cells."""
        pricing, gain = self._fleet.pricing, np.zeros(capacity_kwh.shape)
        first_step = pricing.times[:1].as_unit("s").asi8[0] // (60 * pricing.minutes)
        for quarters, event_pay, members in self._alike():
            cell_count = cells * (_MULTIPLE_FOR_FEW_STEPS if quarters.has_few_steps else 1)
            steps = _StepRange.filling(pricing, quarters)
            values = _rough_values(pricing.tariff, self.battery, cell_count, steps, event_pay)
            rounded = _rounded(self._break_even(event_pay), values, first_step)
            gain[:, members] = self._gains(
                members, capacity_kwh[:, members], c_rate, rounded, values, _SIZES_IN_A_CALL
            )
        return gain

    def fine(self, capacity_kwh: Floats, c_rate: float) -> Floats:
        """Gains that are exact without a price series, and otherwise slightly too high."""
        gain = np.zeros(capacity_kwh.shape)
        for event_pay in np.unique(self._event_pay_per_kwh):
            members = np.flatnonzero(self._event_pay_per_kwh == event_pay)
            break_even = self._break_even(event_pay)
            cells = _FINE_CELLS if len(break_even) > _FEW_STEPS else _FINE_CELLS_FOR_FEW_STEPS
            values = _spread_among(break_even[:, _allowed_moves(self.battery)], cells)
            gain[:, members] = self._gains(
                members,
                capacity_kwh[:, members],
                c_rate,
                break_even,
                np.union1d(values, 0),
                sizes=1,
            )
        return gain

    def _break_even(self, event_pay_per_kwh: float) -> Floats:
        if event_pay_per_kwh not in self._break_even_by_pay:
            pricing = self._fleet.pricing
            timeline = with_event_pay(pricing.timeline, event_pay_per_kwh)
            self._break_even_by_pay[event_pay_per_kwh] = _break_even(
                timeline, pricing.minutes, self.battery
            )
        return self._break_even_by_pay[event_pay_per_kwh]

    def _alike(self) -> Iterator[tuple[_Quarters, float, Ints]]:
        """Groups of customers with the same quarters, and nearly the same pay for a kWh in events.

        Prices are rounded by each customer's own dates, so others' dates change no answer.
        """
        pricing = self._fleet.pricing
        ends = first_and_last_read(self._fleet.net_kwh, pricing.timeline.priced)[:, self._customers]
        first, last = pricing.layout.clock[ends].astype("M8[M]").astype(int) // 3
        has_few_steps = self.hours * 60 / pricing.minutes <= _FEW_STEPS
        event_pay = [float(f"{pay:.2g}") for pay in self._event_pay_per_kwh]
        kinds, kind = np.unique(
            [first, last, has_few_steps, event_pay], axis=1, return_inverse=True
        )
        for number, (first, last, is_short, pay) in enumerate(kinds.T.tolist()):
            quarters = _Quarters(int(first), int(last), bool(is_short))
            yield quarters, pay, np.flatnonzero(kind == number)

    def _gains(
        self,
        members: Ints,
        capacity_kwh: Floats,
        c_rate: Floats | float,
        break_even: Floats,
        values: Floats,
        sizes: int,
    ) -> Floats:
        """Call the kernel for some of the customers, with so many `sizes` of each in a call."""
        fleet, (steps, lanes) = self._fleet, self._fleet.readings.shape
        page_starts, wraparound = np.arange(0, steps, foresight.PAGE), fleet.wraparound()
        holds_first_days = overlapped(page_starts, steps, wraparound.first, wraparound.stop)
        kept_by_page = batch.pad(fleet.kept, (steps,), False, bool).reshape(len(page_starts), -1)
        cells = len(values) - 1
        values = np.pad(values, (0, -cells % _CELL_BLOCK if cells else _CELL_BLOCK), "edge")
        move_count = 5 if EXPORT_KW in fleet.connection else 4  # the fifth stores curtailed solar
        shared_inputs = (
            fleet.history.by_step,
            np.array([holds_first_days, kept_by_page.any(axis=1)]),
            batch.pad(break_even, (steps, move_count)),
            batch.pad(fleet.pricing.timeline.export_price, (steps,)),
            batch.in_kernel_types(values),
        )
        width = min(
            batch.widest(_BYTES_PER_CELL * sizes * len(values), _CUSTOMERS_IN_CACHE),
            batch.bucket(fleet.customers, _NARROWEST),
        )
        c_rate_by_size = c_rate + np.zeros((len(capacity_kwh), 1))

        def tile_at(corner: tuple[int, int]) -> Floats:
            first_size, first_member = corner
            rows = slice(first_size, first_size + sizes)
            tile_members = slice(first_member, first_member + width)
            columns, tile_kwh = (
                self._customers[members[tile_members]],
                capacity_kwh[rows, tile_members],
            )
            c_rates = batch.pad(c_rate_by_size[rows], (sizes, 1))
            gain = batch.compiled(foresight.gains, lanes=lanes)(
                *shared_inputs,
                batch.in_kernel_types(Hardware.of(self.battery)._replace(c_rate=c_rates)),
                batch.pad(columns, (width,), 0, np.int32),
                batch.pad(tile_kwh, (sizes, width)),
                {key: batch.pad(kw[columns], (width,)) for key, kw in fleet.connection.items()},
                fleet.pricing.calendar.clock,
            )
            return np.asarray(gain, float)[: len(tile_kwh), : len(columns)]

        first_sizes, first_members = (
            range(0, len(capacity_kwh), sizes),
            range(0, len(members), width),
        )
        corners = [(size, member) for size in first_sizes for member in first_members]
        tiles = iter(batch.concurrently(tile_at, corners))
        return np.block([[next(tiles) for _ in first_members] for _ in first_sizes])


@lru_cache(maxsize=64)
def _rough_values(
    tariff: Tariff, battery: Battery, cells: int, steps: _StepRange, event_pay_per_kwh: float
) -> Floats:
    """0 and all break-even values if they are few enough, or else mostly those of imports."""
    times = pd.date_range(steps.first, steps.last, freq=pd.Timedelta(minutes=steps.minutes))
    timeline = with_event_pay(lay_out(tariff, times, steps.minutes), event_pay_per_kwh)
    priced_steps = timeline.priced if timeline.priced.any() else [0]
    break_even = _break_even(timeline, steps.minutes, battery)[priced_steps]
    values = _spread_among(break_even[:, _allowed_moves(battery)], cells + 1)
    if len(values) <= cells:
        return np.union1d(values, 0)
    # Export prices get an eighth of the cells, or three eighths if the battery may export.
    export_moves, eighths = ([SOAK, SELL], 3) if battery.exports else ([SOAK], 1)
    of_exports = np.sort(break_even[:, export_moves], axis=None)
    export_cells = min(max((cells - 1) * eighths // 8, 3), len(of_exports))
    means = np.unique([part.mean().round(9) for part in np.array_split(of_exports, export_cells)])
    of_imports = _spread_among(break_even[:, [BUY, USE]], cells - len(means))
    return np.union1d(np.union1d(means, of_imports), 0)


def _allowed_moves(battery: Battery) -> list[int]:
    is_allowed = {BUY: battery.grid_charging, USE: True, SOAK: True, SELL: battery.exports}
    return [move for move in is_allowed if is_allowed[move]]


def _break_even(timeline: Timeline, minutes: int, battery: Battery) -> Floats:
    """(steps, 4): the break-even values, bent so that no step gains by running both ways."""
    steps_a_day, step = -(-DAY_MINUTES // minutes), np.arange(len(timeline.price))
    is_selling = sells(timeline.price, timeline.export_price, step, steps_a_day)
    price = np.where(is_selling & battery.exports, timeline.export_price, timeline.price)
    export_price = np.minimum(timeline.export_price, price)
    values = break_even_values(
        price, export_price, battery.round_trip**0.5, battery.wear_cost_per_kwh
    )
    values[:, [USE, SELL]] = np.minimum(values[:, [USE, SELL]], values[:, [BUY, SOAK]])
    return np.asarray(values)


def _rounded(break_even: Floats, values: Floats, first_step: int) -> Floats:
    """Each to one of the values. The point of rounding up moves by page, so that errors cancel."""
    place = np.interp(break_even, values, np.arange(len(values)))
    page = (first_step + np.arange(len(break_even))) // foresight.PAGE
    offset = 0.01 + 0.98 * ((0.5 + _GOLDEN_RATIO * page) % 1)
    return np.asarray(values[(place + offset[:, None]).astype(int)])


def _spread_among(break_even: Floats, count: int) -> Floats:
    """At most `count` of the distinct values, such that the others are close to one of them.

    Even distances would waste cells on spikes, and even ranks would miss the spikes. Measuring each
    gap by its cube root lies between the two.
    """
    distinct = np.unique(break_even.round(9))
    if len(distinct) <= count:
        return distinct
    position = np.append(0, np.cumsum(np.cbrt(np.diff(distinct))))
    ranks = np.interp(np.linspace(0, position[-1], count), position, np.arange(len(position)))
    return np.asarray(distinct[np.unique(ranks.round().astype(int))])
