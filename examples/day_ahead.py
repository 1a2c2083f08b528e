"""A solar home on day-ahead prices, from a price download to a report.

    python examples/day_ahead.py [PRICES COLUMN]

Without a file, it first writes synthetic prices in the style of a German download.
"""

import sys

import numpy as np
import pandas as pd

import toustorage as ts

path, column = sys.argv[1:3] or ("synthetic-prices.csv", "Preis")
if len(sys.argv) == 1:
    hours = pd.date_range("2024-01-01", "2025-01-01", freq="h", name="Datum von")
    wind = np.random.default_rng(0).normal(0, 40, len(hours) // 24 + 1).repeat(24)[: len(hours)]
    per_mwh = 90 + wind - 60 * np.cos((hours.hour - 1) * np.pi / 6)
    pd.Series(per_mwh, hours, name="Preis [€/MWh]").round(2).to_csv(path, sep=";", decimal=",")

prices = ts.read_prices(path, column)
series = ts.PriceSeries(1.19 * prices, prices, any_year=True)
tariff = ts.Tariff(name="Day-ahead", currency="EUR", price=0.19, series=series)
meters = ts.read_meters(ts.synthetic_fleet(1, solar_share=1))
sizing = ts.size(meters, tariff, ts.Battery(0.08, exports=True, max_kw=4.2), foresight=True)
print(sizing.table.T)
ts.write_report("day-ahead.html", sizing, meters=meters, label="A synthetic home")
