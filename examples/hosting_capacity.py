"""How many home batteries mv_oberrhein takes: python examples/hosting_capacity.py [METERS]"""

import sys

import toustorage as ts

meters = ts.read_meters(sys.argv[1] if len(sys.argv) > 1 else ts.synthetic_fleet(50, days=14))
sizing = ts.size(meters, "ontario-ulo-2025", ts.Battery(cost_per_kwh_day=0.12))
net = ts.read_network("mv_oberrhein")
loads = ts.populate(net, sizing)  # enough homes behind each station to match its rated power
print(ts.hosting_capacity(net, sizing, meters, loads=loads, order="random").to_string())
