"""The planner's share of the perfect-foresight saving, on months that it has not seen.

Batteries are sized on the odd months and replayed on the whole year. They are scored on the even
months, against a linear program that knows those and sizes its own battery.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import foresight
import numpy as np
from common import day_ahead, first_twenty, in_berlin, tariff

import toustorage as ts
from toustorage.tariffs.timeline import lay_out


def earned(kwh, prices, battery, capacity_kwh):
    """The fleet's annual net saving in the even months."""
    even = np.asarray(kwh.index.month % 2 == 0)
    sizing = ts.size(
        kwh.mask(even[:, None] | kwh.isna()), prices, battery, capacity_kwh=capacity_kwh
    )
    minutes = (kwh.index[1] - kwh.index[0]).seconds // 60
    line = lay_out(prices, kwh.index, minutes)
    bills = [
        line.price[even] @ one[even].clip(lower=0)
        + line.export_price[even] @ one[even].clip(upper=0)
        for one in (kwh, kwh + ts.replay(sizing, kwh).battery_kwh)
    ]
    saving = (bills[0] - bills[1]).sum() * 365 * 1440 / (even.sum() * minutes)
    return saving - 365 * battery.cost_per_kwh_day * sizing.table.capacity_kwh.sum()


def cases():
    london, fontana = map(first_twenty, ("london_lcl_2013", "fontana_citylearn_2016_17"))
    return {
        "London, day-ahead": (in_berlin(london, 573), day_ahead(), ts.Battery(0.05), None),
        "Fontana, day-ahead": (in_berlin(fontana, 365), day_ahead(), ts.Battery(0.08), None),
        "Fontana, exports": (fontana, tariff("export-windows"), ts.Battery(0, exports=True), 10),
    }


def main():
    for name, (kwh, prices, battery, capacity_kwh) in cases().items():
        unseen = kwh.mask(np.asarray(kwh.index.month % 2 == 1)[:, None] | kwh.isna())
        with ThreadPoolExecutor(2) as pool:
            solve = partial(
                foresight.highs, tariff=prices, battery=battery, capacity_kwh=capacity_kwh
            )
            perfect = sum(pool.map(solve, (unseen[customer] for customer in unseen)))
        own = ts.size(unseen, prices, battery, capacity_kwh=capacity_kwh, foresight=True).table
        print(
            f"{name:20} share {earned(kwh, prices, battery, capacity_kwh) / perfect:.3f} of "
            f"{perfect:,.1f} a year; foresight=True gives "
            f"{own.foresight_net_saving.sum() / perfect:.4f} of that",
            flush=True,
        )


if __name__ == "__main__":
    main()
