"""What one stage of a search ranges over: its scenarios, the market and the controller.

A `Space` fits the controller to each scenario, and holds what the proposers need to know of it.
"""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Bools, Floats
from toustorage.control.observation import Params
from toustorage.control.policy import Policy
from toustorage.errors import InputError
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import KEYS as CONNECTION_KEYS
from toustorage.kernels import batch
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.guards import guarded
from toustorage.sizing.purchase import C_RATE, PRODUCT
from toustorage.sizing.search import guide
from toustorage.sizing.search.candidates import Candidates
from toustorage.sizing.search.market import Market, daily_kwh
from toustorage.tariffs.periods import seasons
from toustorage.tariffs.tariff import billed_peaks

ELIGIBLE = "eligible"


class Scenario(NamedTuple):
    """The customers' readings with some size of new solar each, or one hold-out fold of them."""

    fleet: DeviceFleet
    wanted: Bools  # the customers for whom it is tried


class Style(Enum):
    """How a variant's capacities are proposed, which depends on what its replays cost."""

    GRID = auto()  # many, in rounds that close in on the best
    GUIDED = auto()  # one or two, where foresight points
    SPARSE = auto()  # a few, since it is slow and foresight is no guide to it


class Space:
    """One stage of a search. Arrays *by case* have the shape (scenarios, customers)."""

    def __init__(self, scenarios: Sequence[Scenario], policy: Policy, market: Market) -> None:
        self.scenarios, self.policy, self.market = scenarios, policy, market
        self.battery, pricing = market.battery, scenarios[0].fleet.pricing
        self.variants = policy.variants or (policy,)
        self.bills_peaks = bool(billed_peaks(pricing.tariff))
        self.sizes_power = self.bills_peaks and bool(self.battery.cost_per_kw_day)
        self.months = len(pricing.subperiods.number) * self.bills_peaks
        self.season_of_month = seasons(pricing.tariff)[pricing.layout.periods.month - 1]
        self.usual_tuning = _usual_tuning(policy)
        self.tuning_keys = list(self.usual_tuning)
        self.params = [fitted(fleet, policy, self.battery) for fleet, _ in scenarios]
        self.hours = np.array([fleet.history.hours for fleet, _ in scenarios])
        self.daily_kwh = np.array(
            [daily_kwh(fleet.history, self.battery) for fleet, _ in scenarios]
        )
        eligible = [
            (params.pop(ELIGIBLE) if policy.variants else np.ones((1, 1), int)) * scenario.wanted
            for params, scenario in zip(self.params, scenarios, strict=True)
        ]
        self.eligible = np.stack(eligible, axis=1)
        """Whether a variant is tried for a case, as (variants, scenarios, customers).

        0 means no, and 1 means yes. `LAST_RESORT` leaves it to `proposers.last_resorts`.
        """
        is_tried = self.eligible.any(axis=(1, 2))
        tuned = np.logical_and(is_tried, [bool(variant.tunings) for variant in self.variants])
        self.follows: Bools = np.array(
            [bool(variant.plan) and tuned[:i].any() for i, variant in enumerate(self.variants)]
        )
        """By variant: whether it is slow, and so starts from a quicker one's tuning and power."""
        self._styles = np.array(list(map(self._style, self.variants)))

    def has_style(self, *styles: Style) -> Bools:
        """Return for each variant whether it has one of these styles."""
        return np.array([style in styles for style in self._styles])

    def blank(self, count: int) -> Candidates:
        return Candidates.blank(count, len(self.tuning_keys), self.months)

    def settings(self, rows: Candidates) -> dict[str, Floats]:
        """The params that the search chooses, for these rows."""
        chosen = dict(zip(self.tuning_keys, rows.tuning, strict=True))
        if self.policy.variants:
            chosen["variant"] = rows.variant
        if self.battery.products:
            chosen[PRODUCT] = rows.offer
        if self.battery.products or self.sizes_power or C_RATE in self.params[0]:
            chosen.setdefault(C_RATE, rows.c_rate)
        return chosen

    @cached_property
    def outlook(self) -> guide.Outlook:
        """The estimates from perfect foresight, for the cases in which a guided variant is tried.

        Each field has the shape (sizes, scenarios, customers). The other cases hold zeros.
        """
        guided = np.asarray(self.eligible[self.has_style(Style.GUIDED)].any(axis=0))
        figures = np.zeros((2, guide.OUTLOOK_SIZES, *guided.shape))
        for number in np.flatnonzero(guided.any(axis=1)).tolist():
            customers, fleet = np.flatnonzero(guided[number]), self.scenarios[number].fleet
            figures[:, :, number, customers] = guide.outlook(fleet, self.battery, customers)
        return guide.Outlook(*figures)

    @cached_property
    def trading_kwh(self) -> Floats:
        """By case, under demand charges: the capacity that energy prices alone pay for."""
        capacity_kwh = np.zeros(self.hours.shape)
        if self.bills_peaks and self.market.any_size:
            for number, (fleet, wanted) in enumerate(self.scenarios):
                customers = np.flatnonzero(wanted)
                capacity_kwh[number, customers] = guide.trading_kwh(fleet, self.battery, customers)
        return capacity_kwh

    def _style(self, variant: Policy) -> Style:
        if not variant.guided:
            return Style.SPARSE
        is_guided = variant.plan and not variant.tunings and not self.bills_peaks
        return Style.GUIDED if is_guided else Style.GRID


def fitted(fleet: DeviceFleet, policy: Policy, battery: Battery) -> dict[str, Floats]:
    """The params that the policy's `fit` gives, and the limits of the customers' connections."""
    from_sizing = {C_RATE, PRODUCT, *CONNECTION_KEYS, *_usual_tuning(policy)}
    if not policy.fit and policy.params.keys() - from_sizing:
        raise InputError(
            f"The controller {policy.name!r} has params, but `size` takes those only from its "
            "`fit`. Let its step close over what all customers share."
        )
    with guarded(policy):
        params = policy.fit(fleet.history, battery) if policy.fit else {}
    if not isinstance(params, Mapping) or not all(
        isinstance(key, str)
        and np.shape(values)[-1:] == (fleet.customers,)
        and np.asarray(values).dtype.kind in "biuf"
        for key, values in params.items()
    ):
        raise InputError(
            f"The controller {policy.name!r} must return a dict of arrays from `fit`, each with "
            f"the {fleet.customers} customers on its last axis."
        )
    in_kernel_types: dict[str, Floats] = batch.in_kernel_types(
        {key: np.asarray(values) for key, values in params.items()} | fleet.connection
    )
    return in_kernel_types


def _usual_tuning(policy: Policy) -> Params:
    """Merge the first tuning of each variant into one. The search starts from these values."""
    usual: dict[str, float] = {}
    for variant in policy, *policy.variants:
        if any(tuning.keys() != variant.tunings[0].keys() for tuning in variant.tunings):
            raise InputError(
                f"The tunings of the controller {policy.name!r} must have the same keys."
            )
        usual |= variant.tunings[0] if variant.tunings else {}
    return usual
