"""Who buys a battery under two tariffs as its price falls, on a synthetic fleet."""

import toustorage as ts

meters = ts.read_meters(ts.synthetic_fleet(30, solar_share=0.2))
batteries = [ts.Battery(cost_per_kwh_day=cost) for cost in (0.05, 0.12, 0.27)]
table = ts.sweep(meters, ["ontario-tou-2025", "ontario-ulo-2025"], batteries)

print(table.groupby(["tariff", "cost_per_kwh_day"]).capacity_kwh.sum())
print(table.groupby("cost_per_kwh_day").best_tariff_after.value_counts(normalize=True))
ts.write_report("fleet-study.html", table, label="Synthetic homes")
