"""Why a customer would have no battery."""

import numpy as np
from numpy.typing import ArrayLike

from toustorage.arrays import Bools, Floats, Texts
from toustorage.inputs.battery import Battery, has_idle_losses
from toustorage.kernels.worth import BUY, SELL, SOAK, USE, worths
from toustorage.sizing.accounts import Accounts
from toustorage.sizing.choosing.capacity import Choice
from toustorage.tariffs.periods import schedule
from toustorage.tariffs.tariff import billing_periods


def reasons(
    accounts: Accounts, battery: Battery, controller: str, choice: Choice, given_kwh: Floats | None
) -> Texts:
    history = accounts.fleet.history
    tariff, line, periods = history.tariff, history.line, schedule(history.tariff)
    dear = (periods.price > periods.cheapest_price)[line.period[history.starts]]
    dear |= tariff.series is not None
    gainless, serves_only, import_kwh = (
        ~choice.any_gain,
        not battery.exports,
        history.sums.import_kwh,
    )
    at_minimum = accounts.before.minimum.any(axis=0) & (gainless | (choice.break_even < 1e-4))
    no_spread = gainless & ~_has_spread(accounts, battery)
    found: dict[str, ArrayLike] = {
        "a capacity of zero was given": given_kwh == 0,
        "the fixed cost is more than any battery saves": choice.net_saving > 0,
        "the minimum bill is due whatever a battery saves": at_minimum,
        "the battery may charge only from solar, and there is no surplus": not battery.grid_charging
        and ~history.exports,
        "there is no demand to serve": serves_only & ~import_kwh.any(axis=0),
        f"with the controller {controller!r} no battery lowers the peaks, or trades without "
        "raising them": gainless & bool(tariff.demand),
        "the tiers leave no spread to earn": no_spread & billing_periods(tariff).tiered,
        "its idle losses cost more than it saves": gainless & ~no_spread & has_idle_losses(battery),
        "the price is flat: there is no spread to earn": no_spread & ~dear.any(),
        "there is no demand outside the cheapest hours": gainless
        & serves_only
        & dear.any()
        & ~import_kwh[dear].any(axis=0),
        "netting leaves too little to save": gainless & tariff.netting & history.exports,
        "the price spread does not cover the battery's losses and wear": no_spread,
        f"the controller {controller!r} earns nothing from the price spread": gainless,
    }
    otherwise = "the storage cost is above the break-even cost"
    return np.select(
        [np.asarray(one, bool) for one in found.values()], list(map(np.array, found)), otherwise
    )


def _has_spread(accounts: Accounts, battery: Battery) -> Bools:
    """By customer: whether a kWh can be stored for less than it earns later in the same season."""
    history = accounts.fleet.history
    line, season = history.line, schedule(history.tariff).season[history.line.month]
    worth = worths(
        line.price, line.export_price, battery.round_trip**0.5, battery.wear_cost_per_kwh
    )
    found: Bools = history.curtailed_kwh > 0
    for own in (worth[line.priced & (season == one)] for one in np.unique(season[line.priced])):
        earns = own[:, [USE, *[SELL] * battery.exports]].max() - 1e-9
        found |= (own[:, BUY].min() < earns) | (history.exports & (own[:, SOAK].min() < earns))
    return found
