"""A chunk of customers' readings on a device, and what is known of them without any battery.

A `DeviceFleet` is made once for each chunk. `runs.py` then runs any batteries through it.
"""

import copy
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import numpy as np

from toustorage.arrays import Bools, Floats
from toustorage.control.history import History
from toustorage.control.observation import Params
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import after_curtailment, limits_among
from toustorage.kernels import batch
from toustorage.simulation.bill import gradient
from toustorage.simulation.bill.months import BillingYears
from toustorage.simulation.bill.usage import Bills, Coupling
from toustorage.simulation.rates import Pricing, Rates, only_at
from toustorage.simulation.wraparound import Wraparound
from toustorage.tariffs.tariff import billing_periods

BYTES_PER_STEP = 64  # that a customer needs for each step, on the host and the device together
_FEWEST_PERIODS = 8  # the smallest padded number of billing periods
_BRIEF_SHARE = 0.2


class MonthlyBills(NamedTuple):
    """Each is by calendar month and customer, in float64."""

    bills: Bills
    hours: Floats  # that were observed


class DeviceFleet:
    """The readings of a chunk of customers under one tariff.

    `net_kwh` is (steps, customers). `params` hold any limits of the customers' connections.
    `forecast_kwh` is the expected solar, in the shape of `net_kwh`.
    """

    def __init__(
        self,
        pricing: Pricing,
        net_kwh: Floats,
        params: Params | None = None,
        forecast_kwh: Floats | None = None,
    ) -> None:
        self.pricing, self.net_kwh, self.customers = pricing, net_kwh, net_kwh.shape[1]
        self.kept = pricing.timeline.priced  # the steps that count
        self.connection = limits_among(params or {})
        # These stay when `only_at` leaves steps out, so that a fold is billed in the whole's year.
        self.billing_years: BillingYears = pricing.billing_years(net_kwh)
        self.event_pay_per_kwh: Floats = pricing.event_pay_per_kwh(net_kwh)

        rows = batch.bucket(len(net_kwh) + len(pricing.calendar.later_prices), batch.STEPS)
        padded = partial(batch.pad, shape=(rows, batch.lanes(self.customers)), fill=np.nan)
        self.readings, self.forecast_kwh = jax.device_put(
            jax.tree.map(padded, (net_kwh, forecast_kwh))
        )
        self._rates = pricing.padded
        self._wraparounds: dict[bool, Wraparound] = {}

    def only_at(self, kept: Bools) -> Self:
        """The same readings, of which only the `kept` steps count. Hold-out folds are made so."""
        part = copy.copy(self)
        part.kept, part._rates, part._wraparounds = kept & self.kept, only_at(self._rates, kept), {}
        for cached in "history", "rates", "before", "_exports":
            vars(part).pop(cached, None)
        return part

    @cached_property
    def rates(self) -> Rates:
        """The padded rates, on the device."""
        on_device: Rates = jax.device_put(self._rates)
        return on_device

    @cached_property
    def history(self) -> History:
        """The readings of the kept steps, as controllers are fitted to them."""
        pricing, readings = self.pricing, self.readings
        if (self.kept != pricing.timeline.priced).any():
            kept_kwh = batch.pad(self.observed(self.net_kwh), readings.shape, np.nan)
            readings = jax.device_put(kept_kwh)
        return History(
            self.net_kwh,
            pricing.times,
            pricing.tariff,
            pricing.minutes,
            pricing.timeline,
            by_step=readings,
            kept=self.kept,
            connection=self.connection,
            price_shifts=partial(
                _price_shifts, pricing, self.billing_years, readings, self.connection
            ),
            has_marginal_prices={
                exports: self._coupling(exports) == Coupling.PRICES for exports in (False, True)
            },
        )

    @cached_property
    def before(self) -> MonthlyBills:
        """The bills without batteries."""
        return self.bills(self.net_kwh, self.connection, self.billing_years)

    @property
    def is_brief(self) -> bool:
        """Whether few of its steps are run, as in a study of one week."""
        return bool(self.kept.mean() < _BRIEF_SHARE)

    def is_non_separable(self, battery: Battery) -> Bools:
        """By customer: whether the bill is more than a fixed charge and each step's energy."""
        return np.asarray(self._coupling(battery.exports) > Coupling.NONE)

    def wraparound(self, at_end: bool = False) -> Wraparound:
        """The steps that are run twice: the customers' first days, or their last."""
        if at_end not in self._wraparounds:
            self._wraparounds[at_end] = Wraparound.of(self.pricing, self.net_kwh, self.kept, at_end)
        return self._wraparounds[at_end]

    def observed(self, net_kwh: Floats) -> Floats:
        """Readings with NaN at the steps that are not kept."""
        return net_kwh if self.kept.all() else np.where(self.kept[:, None], net_kwh, np.nan)

    def bills(self, net_kwh: Floats, params: Params, years: BillingYears) -> MonthlyBills:
        """The bills of any readings, given the connection and the year of each column."""
        meter_kwh = after_curtailment(self.observed(net_kwh), self.pricing.export_kwh(params))
        return MonthlyBills(*self.pricing.bills(meter_kwh, years))

    def _coupling(self, battery_exports: bool) -> Floats:
        """By customer, since netting couples the steps only of those who export."""
        if_importing, if_exporting = self.pricing.coupling(False), self.pricing.coupling(True)
        if if_importing == if_exporting or battery_exports:
            return np.full(self.customers, if_exporting)
        return np.where(self._exports, if_exporting, if_importing)

    @cached_property
    def _exports(self) -> Bools:
        return np.asarray(np.fmin.reduce(self.observed(self.net_kwh)) < 0)


def _price_shifts(
    pricing: Pricing,
    years: BillingYears,
    readings: jax.Array,
    connection: Params,
    is_served: Bools,
) -> Floats:
    """(12, billing periods, 2, customers): `gradient.mean_shifts`, each in the customer's year."""
    rates, timeline, steps = pricing.padded, pricing.timeline, (len(readings),)
    periods = batch.bucket(len(billing_periods(pricing.tariff).tiers), _FEWEST_PERIODS)
    cell_of_step = batch.pad(timeline.month * periods + timeline.billing_period, steps, 0, np.int32)
    width = batch.billed_lanes(readings.shape[1])
    shifts = np.zeros((12, periods, 2, len(years.first_month)))
    for year, customers in years.blocks(width):
        columns = batch.repeat_last(width, batch.in_kernel_types(customers))
        block = batch.compiled(gradient.mean_shifts, lanes=readings.shape[1])(
            pricing.billing(year, padded=True),
            readings,
            columns,
            batch.in_kernel_types({key: values[columns] for key, values in connection.items()}),
            np.float32(pricing.minutes / 60),
            (rates.price, rates.export_price),
            batch.pad(is_served, steps, False, bool),
            cell_of_step,
            periods=periods,
        )
        shifts[..., customers] = np.asarray(block)[..., : len(customers)]
    return shifts.round(5)  # so that equal prices stay equal
