"""A rural SimBench feeder with much solar, in four scenarios. It writes scenarios.html.

It needs `pip install ./plugins/simbench ./plugins/power-grid-model`. The prices are made up.
"""

import numpy as np
import pandas as pd
import simbench

import toustorage as ts

net = simbench.get_simbench_net("1-LV-rural1--2-sw")
net.storage = net.storage.iloc[:0]  # ours take the place of its own
meters = ts.read_meters(net, by="bus")  # a home, its heat pump, its car and its solar
battery = ts.Battery(cost_per_kwh_day=0.08, max_kwh=60)

flat = ts.Tariff(name="flat", currency="EUR", price=0.32, export_price=0.08)
hours = meters.kwh.index[::4]
spot = pd.Series(np.interp(hours.hour, [3, 8, 13, 19, 23], [0.06, 0.13, 0.03, 0.19, 0.08]), hours)
dynamic = ts.Tariff(name="dynamic", currency="EUR", price=0.21, series=ts.PriceSeries(spot, spot))
# SimBench's plants hardly pass 60% of their rating, so this cap is of their highest output.
highest_kw = 1e3 * net.sgen.p_mw * net.sgen.profile.map(net.profiles["renewables"].max())
cap = ts.Connection(export_kw=0.6 * highest_kw.groupby("bus " + net.sgen.bus.astype(str)).sum())

today = ts.size(meters, flat, battery, controller="self-consumption")
trading = ts.size(meters, dynamic, battery)
capped = ts.size(meters, dynamic, battery, connection=cap)
scenarios = {
    "self-consumption": ts.impact(net, today, meters),
    "dynamic tariff": ts.impact(net, trading, meters),
    "dynamic, 60% cap": ts.impact(net, capped, meters),
    "dynamic, cap, volt-var": ts.impact(net, capped, meters, volt_var="vde-4105"),
}
ts.write_report("scenarios.html", scenarios, label="SimBench 1-LV-rural1--2-sw, made-up prices")
table = pd.DataFrame({name: one.table.loc["after"] for name, one in scenarios.items()})
print(table.round(3).to_string())
