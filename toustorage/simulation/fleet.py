"""A chunk of customers' readings on a device, and what is known of them without any battery.

`runs.py` runs batteries through such a fleet.
"""

import copy
from functools import cached_property, partial
from typing import Self

import jax
import numpy as np

from toustorage.arrays import Bools, Floats
from toustorage.control.history import History
from toustorage.control.policy import Params
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import capped, export_kwh, limits_among
from toustorage.kernels import batch
from toustorage.simulation.bill import slopes
from toustorage.simulation.bill.usage import Bills, Coupling, Spans
from toustorage.simulation.rates import Pricing, Rates, only_at
from toustorage.simulation.wraparound import Wraparound
from toustorage.tariffs.tariff import billing_periods

BYTES_PER_STEP = 64  # and customer, on the host and the device together


class DeviceFleet:
    """`net_kwh` is (steps, customers), and may go on before and after the steps of `pricing`.

    `params` hold any limits of the customers' connections, as do those of each policy run.
    `forecast_kwh` is of solar, and like `net_kwh`.
    """

    def __init__(
        self,
        pricing: Pricing,
        net_kwh: Floats,
        params: Params | None = None,
        forecast_kwh: Floats | None = None,
    ) -> None:
        self.pricing, self.net_kwh, self.kept = pricing, net_kwh, pricing.line.priced
        self.connection, self.customers = limits_among(params or {}), net_kwh.shape[1]
        rows = batch.bucket(len(net_kwh) + len(pricing.calendar.later_prices), batch.STEPS)
        padded = partial(batch.pad, shape=(rows, batch.lanes(self.customers)), fill=np.nan)
        self.readings, self.forecast_kwh = jax.device_put(
            jax.tree.map(padded, (net_kwh, forecast_kwh))
        )
        self._rates, self._carries = pricing.padded, dict[bool, Wraparound]()
        # A part of the readings is billed in the year of the whole.
        self.spans: Spans = pricing.spans(net_kwh)

    def only_at(self, kept: Bools) -> Self:
        """The same readings, of which only some steps are observed."""
        part = copy.copy(self)
        part.kept, part._rates, part._carries = kept & self.kept, only_at(self._rates, kept), {}
        for name in "history", "rates", "before", "_exports":
            vars(part).pop(name, None)
        return part

    @cached_property
    def rates(self) -> Rates:
        on_device: Rates = jax.device_put(self._rates)
        return on_device

    @cached_property
    def history(self) -> History:
        pricing, readings = self.pricing, self.readings
        if (self.kept != pricing.line.priced).any():
            readings = jax.device_put(
                batch.pad(self.observed(self.net_kwh), readings.shape, np.nan)
            )
        cap_kwh = export_kwh(self.connection, pricing.minutes / 60)
        return History(
            self.net_kwh,
            pricing.times,
            pricing.tariff,
            pricing.minutes,
            pricing.line,
            by_step=readings,
            kept=self.kept,
            max_export_kwh=cap_kwh,
            price_shifts=partial(_price_shifts, pricing, self.spans, readings, cap_kwh),
            bends_prices=lambda exports: self._reach(exports) == Coupling.PRICES,
        )

    @cached_property
    def before(self) -> tuple[Bills, Floats]:
        """The bills without batteries, in float64, and the hours observed in each month."""
        return self.bills(self.net_kwh, self.connection, self.spans)

    @property
    def is_brief(self) -> bool:
        """Whether few of its steps are run."""
        return bool(self.kept.mean() < 0.2)

    def is_non_separable(self, battery: Battery) -> Bools:
        """By customer: whether the bill is more than a fixed charge and each step's energy."""
        return np.asarray(self._reach(battery.exports) > Coupling.NONE)

    def wraparound(self, at_end: bool = False) -> Wraparound:
        if at_end not in self._carries:
            self._carries[at_end] = Wraparound.of(self.pricing, self.net_kwh, self.kept, at_end)
        return self._carries[at_end]

    def observed(self, net_kwh: Floats) -> Floats:
        """With NaN at the steps that are not kept."""
        net_kwh = net_kwh[: len(self.kept)]
        return net_kwh if self.kept.all() else np.where(self.kept[:, None], net_kwh, np.nan)

    def bills(self, net_kwh: Floats, params: Params, spans: Spans) -> tuple[Bills, Floats]:
        """Like `before`, for any readings. `params` and `spans` are by their columns."""
        cap_kwh = export_kwh(params, self.pricing.minutes / 60)
        return self.pricing.bills(capped(self.observed(net_kwh), cap_kwh), spans)

    def _reach(self, battery_exports: bool) -> Floats:
        """By customer, since netting ties only the steps of those who export."""
        importing, exporting = self.pricing.coupling(False), self.pricing.coupling(True)
        if importing == exporting or battery_exports:
            return np.full(self.customers, exporting)
        return np.where(self._exports, exporting, importing)

    @cached_property
    def _exports(self) -> Bools:
        return np.asarray(np.fmin.reduce(self.observed(self.net_kwh)) < 0)


def _price_shifts(
    pricing: Pricing, spans: Spans, readings: jax.Array, cap_kwh: Floats | None, served: Bools
) -> Floats:
    """What `slopes.mean_shifts` gives, for each customer in their own year."""
    rates, steps = pricing.padded, (len(readings),)
    periods = batch.bucket(len(billing_periods(pricing.tariff).tiers), 8)
    cell = batch.pad(pricing.line.month * periods + pricing.line.billing_period, steps, 0, np.int32)
    width = batch.billed_lanes(readings.shape[1])
    shifts = np.zeros((12, periods, 2, len(spans.first_month)))
    for span, customers in spans.blocks(width):
        columns = batch.repeat_last(width, batch.in_kernel_types(customers))
        block = batch.compiled(slopes.mean_shifts, lanes=readings.shape[1])(
            pricing.billing(span, padded=True),
            readings,
            columns,
            None if cap_kwh is None else batch.in_kernel_types(cap_kwh[columns]),
            (rates.price, rates.export_price),
            batch.pad(served, steps, False, bool),
            cell,
            periods=periods,
        )
        shifts[..., customers] = np.asarray(block)[..., : len(customers)]
    return shifts.round(5)  # so that equal prices stay equal
