"""One home, from a utility's download and an installer's quote.

    python examples/one_home.py [FILE]

Without a file, it first writes a synthetic one in the style of a German download.
"""

import sys

import toustorage as ts

path = sys.argv[1] if len(sys.argv) > 1 else "synthetic-home.csv"
if len(sys.argv) == 1:
    kwh = ts.synthetic_fleet(1).iloc[:, 0].rename("Verbrauch (kWh)").rename_axis("Beginn")
    kwh.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", float_format="%.3f")

meters = ts.read_meters(path)
battery = ts.Battery.from_quote(price_per_kwh=350, fixed_price=500, sizes_kwh=[2.5, 5, 10, 13.5])
sizing = ts.size(meters, "ontario-ulo-2025", battery, holdout=True)
print(sizing.table.T)
ts.write_report("one-home.html", sizing, meters=meters)
