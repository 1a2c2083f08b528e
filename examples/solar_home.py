"""Solar and a battery for one home, and the outages that they would carry it through.

    python examples/solar_home.py [WEATHER]

It needs pvlib. Without a weather file, it takes the year for Greensboro that comes with pvlib.
"""

import sys
from pathlib import Path

import pvlib

import toustorage as ts

weather = sys.argv[1] if len(sys.argv) > 1 else Path(pvlib.__file__).parent / "data/723170TYA.CSV"
kwh = ts.synthetic_fleet(1)
tariff = ts.Tariff(
    price=0.22, export_price=0.05, windows=[ts.Window("16-21", 0.45)], currency="USD"
)
solar = ts.Solar.from_quote(ts.solar_yield(weather, kwh.index), price_per_kw=1800, max_kw=10)

sizing = ts.size(kwh, tariff, ts.Battery.from_quote(price_per_kwh=400), solar=solar)
print(sizing.table.filter(regex="kw$|kwh$|net_saving").T)
survived = [ts.outages(sizing, kwh, critical=0.5, reserve=share) for share in (0, 0.3)]
ts.write_report("solar-home.html", sizing, *survived, label="A synthetic home")
