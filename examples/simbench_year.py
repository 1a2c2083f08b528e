"""A year on a SimBench low-voltage grid. It needs `pip install ./plugins/simbench`."""

import toustorage as ts

grid = "simbench:1-LV-rural1--0-sw"
net, meters = ts.read_network(grid), ts.read_meters(grid)
windows = [ts.Window("06:00-17:00", 0.28), ts.Window("17:00-21:00", 0.45)]
tariff = ts.Tariff(name="made up", currency="EUR", price=0.18, export_price=0.08, windows=windows)
sizing = ts.size(meters, tariff, ts.Battery(cost_per_kwh_day=0.12))

study = ts.impact(net, sizing, meters, charging="valley")
print(study.table.T)
print(f"Solved by {study.solver}: {study.solver_reason}.")
