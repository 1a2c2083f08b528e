"""What a solar forecast is worth, and solar sized with the battery, on Fontana's homes."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import foresight
import numpy as np
from common import BATTERY, data, race, seconds, tariff

import toustorage as ts

TARIFF, COST_PER_KW_DAY, MAX_KW = tariff("evening-peak"), 0.5, 12


def forecasts(meters):
    size = partial(ts.size, meters, TARIFF, ts.Battery(0), capacity_kwh=10)
    blind = size(foresight=True).table[["annual_net_saving", "foresight_net_saving"]]
    none, best = blind.sum()
    print(f"No forecast: {none:,.0f} a year, {none / best:.3f} of foresight's")
    for error, seed in [*((0.15, seed) for seed in range(5)), (0, 0)]:
        saving = size(forecast=ts.SyntheticForecast(error, seed)).table.annual_net_saving.sum()
        print(f"Synthetic, {error:.0%} error: {saving / best:.3f}, {saving / none - 1:+.2%}")


def both(meters):
    """On the gross loads, with the first home's solar as the yield of 4 kW."""
    load, per_kw = meters.kwh + meters.solar_kwh, meters.solar_kwh.iloc[:, 0].astype(float) / 4
    solar = ts.Solar(per_kw, COST_PER_KW_DAY, MAX_KW)
    joint = partial(ts.size, load, TARIFF, BATTERY, solar=solar)

    def given(kw):
        table = ts.size(load.sub(kw * per_kw, axis=0), TARIFF, BATTERY).table
        return table.annual_bill_after + table.annual_storage_cost + 365 * COST_PER_KW_DAY * kw

    (_, ours), (_, one) = race([joint, partial(given, 5)], 3)
    table = joint().table
    best = table.annual_bill_before - np.min([given(kw) for kw in np.linspace(0, MAX_KW, 25)], 0)
    net = table.annual_net_saving
    print(f"Both: {ours:.1f} s, {ours / one:.1f} times a sizing with the solar given")
    print(
        f"  {net.sum() / best.sum():.4f} of a grid's best; the worst home {(net / best).min():.4f}"
    )
    found, solve = [], partial(foresight.with_solar, tariff=TARIFF, battery=BATTERY, solar=solar)
    with ThreadPoolExecutor(2) as pool:
        peer = seconds(lambda: found.extend(pool.map(solve, (load[name] for name in load))))
    own = table[["annual_net_saving", "solar_kw", "capacity_kwh"]]
    for name, rows in ("Ours", own), ("HiGHS, with foresight", found):
        print("  {}: {:,.0f} a year, {:.0f} kW, {:.0f} kWh".format(name, *np.sum(rows, axis=0)))
    print(f"  It takes {peer / ours:.0f} times as long")


if __name__ == "__main__":
    homes = ts.read_meters(data("fleets/fontana_citylearn_2016_17.parquet"))
    forecasts(homes)
    both(homes)
