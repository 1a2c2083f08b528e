"""Sized batteries in pandapower's own time series, on synthetic homes."""

import pandapower.networks
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import toustorage as ts

net = pandapower.networks.create_kerber_landnetz_freileitung_1()
kwh = ts.synthetic_fleet(len(net.load))
net.load["name"] = kwh.columns
sizing = ts.size(kwh, "ontario-ulo-2025", ts.Battery(cost_per_kwh_day=0.12))

ts.attach(net, sizing, kwh.index, charging="valley")
p_mw = kwh.reset_index(drop=True) * 2 / 1000
ConstControl(net, "load", "p_mw", net.load.index.tolist(), kwh.columns.tolist(), DFData(p_mw))
log = OutputWriter(net, log_variables=[("res_bus", "vm_pu"), ("storage", "soc_percent")])
run_timeseries(net, range(48), verbose=False, numba=False)

print(net.load[["name", "tou_capacity_kwh", "tou_annual_net_saving"]])
print(log.output["storage.soc_percent"].iloc[::6].round())
