"""The column `reason` of a table: why no battery pays for a customer."""

import numpy as np
from numpy.typing import ArrayLike

from toustorage.arrays import Bools, Floats, Texts
from toustorage.inputs.battery import Battery, has_idle_losses
from toustorage.kernels.marginal_value import BUY, SELL, SOAK, USE, break_even_values
from toustorage.sizing.accounts import Accounts
from toustorage.sizing.purchase import annual_fixed_cost
from toustorage.sizing.search.search import Choice
from toustorage.tariffs.periods import schedule
from toustorage.tariffs.tariff import billing_periods, changes_daily

TOO_DEAR = "the storage cost is above the break-even cost"
PRODUCTS_TOO_DEAR = "no product saves as much as it costs"


def reasons(
    accounts: Accounts, battery: Battery, controller: str, choice: Choice, given_kwh: Floats | None
) -> Texts:
    """Return the first reason that applies to each customer. It is used if they get no battery."""
    history = accounts.fleet.history
    tariff, periods, import_kwh = history.tariff, schedule(history.tariff), history.sums.import_kwh
    dear = (periods.price > periods.cheapest_price)[history.timeline.period[history.starts]]
    dear |= changes_daily(tariff)  # by stretch
    gainless, serves_only = choice.highest_annual_gain <= 0, not battery.exports
    has_dear_hours = history.sums.hours[dear].any(axis=0)
    at_minimum = accounts.before.minimum.any(axis=0) & (gainless | (choice.break_even < 1e-4))
    no_spread = gainless & ~_has_spread(accounts, battery) & (tariff.events is None)
    applies: dict[str, ArrayLike] = {
        "a capacity of zero was given": given_kwh == 0,
        "all of its capacity is kept for backup": battery.reserve == 1,
        "the fixed cost is more than any battery saves": choice.pays_before_fixed_cost
        & (choice.highest_annual_gain < annual_fixed_cost(battery)),
        "the saving covers the cost of the capacity, but not the fixed cost as well": (
            choice.pays_before_fixed_cost
        ),
        "the minimum bill is due whatever a battery saves": at_minimum,
        "the battery may charge only from solar, and there is no surplus": not battery.grid_charging
        and ~history.exports,
        "there is no demand to serve": serves_only & ~import_kwh.any(axis=0),
        f"with the controller {controller!r} no battery lowers the peaks, or trades without "
        "raising them": gainless & bool(tariff.demand),
        "the tiers leave no spread to earn": no_spread & billing_periods(tariff).tiered,
        "its idle losses cost more than it saves": gainless & ~no_spread & has_idle_losses(battery),
        "the price is flat: there is no spread to earn": no_spread & ~has_dear_hours,
        "there is no demand outside the cheapest hours": gainless
        & serves_only
        & has_dear_hours
        & ~import_kwh[dear].any(axis=0),
        "netting leaves too little to save": gainless & tariff.netting & history.exports,
        "the price spread does not cover the battery's losses and wear": no_spread,
        f"the controller {controller!r} earns nothing from the price spread": gainless,
    }
    otherwise = PRODUCTS_TOO_DEAR if battery.products else TOO_DEAR
    conditions = [np.asarray(condition, bool) for condition in applies.values()]
    return np.select(conditions, [np.array(reason) for reason in applies], otherwise)


def _has_spread(accounts: Accounts, battery: Battery) -> Bools:
    """By customer: whether a kWh can be stored for less than it earns later in the same season."""
    history = accounts.fleet.history
    timeline, season = history.timeline, schedule(history.tariff).season[history.timeline.month]
    break_even = break_even_values(
        timeline.price, timeline.export_price, battery.round_trip**0.5, battery.wear_cost_per_kwh
    )
    has_spread: Bools = history.curtailed_kwh > 0
    for number in np.unique(season[timeline.priced]):
        of_season = break_even[timeline.priced & (season == number)]
        earns = of_season[:, [USE, *[SELL] * battery.exports]].max() - 1e-9
        from_grid, from_solar = of_season[:, [BUY, SOAK]].min(axis=0) < earns
        is_seen = history.sums.hours[season[history.starts] == number].any(axis=0)
        has_spread |= is_seen & (from_grid | (history.exports & from_solar))
    return has_spread
