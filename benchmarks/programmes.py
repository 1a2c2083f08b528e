"""Tariffs with customers who respond: the time that balancing takes, and what a design gains."""

from common import london, lookalikes, race, tariff

import toustorage as ts

FLAT, BATTERY = ts.Tariff(price=0.25), ts.Battery(0.08)
COSTS = ts.Costs(energy=0.10, peak_per_kw_year=200)


def balancing(customers=2000):
    meters, proposal = ts.read_meters(lookalikes(london(), customers)), tariff("evening-peak")

    def once():
        ts.replay(ts.size(meters, proposal, BATTERY), meters, "spread")

    def balanced(kind):
        return lambda: ts.compare_tariffs(meters, FLAT, [proposal], BATTERY, COSTS, balance=kind)

    (_, once_s), *others = race([once, balanced("price"), balanced("fixed")], rounds=2)
    print(f"{customers:,} synthetic customer-years: one size and replay takes {once_s:.1f} s")
    for kind, (_, seconds) in zip(("price", "fixed"), others, strict=True):
        print(f"  balance={kind!r}: {seconds:.1f} s, which is {seconds / once_s:.1f} times that")


def design(homes=64):
    kwh = london(complete=0.98).iloc[:, :homes]
    rank = kwh.sum(axis=1).rank(ascending=False)

    def make(adder, half_hours):
        return ts.Tariff(price=0.25, series=ts.PriceSeries(adder * (rank <= half_hours)))

    compared = ts.compare_tariffs(kwh, FLAT, {"evening": tariff("evening-peak")}, BATTERY, COSTS)
    bounds = {"adder": (0, 5), "half_hours": (10, 150)}
    designed = ts.design_tariff(kwh, FLAT, make, bounds, BATTERY, COSTS)
    print(f"\n{homes} London homes")
    for result in compared, designed:
        print(result.table[["margin_before", "margin", "peak_kw", "total_cost"]].round(1))
    print(designed.trials.head(1).round(2))


if __name__ == "__main__":
    balancing()
    design()
