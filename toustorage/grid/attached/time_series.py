"""pandapower's own time series on a net with attached batteries, as the command `demo` runs it.

This lives here because only the package `grid` may import pandapower.
"""

import pandas as pd
from pandapower import pandapowerNet
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries


def run_attached(net: pandapowerNet, p_mw: pd.DataFrame) -> pd.DataFrame:
    """Storage power in MW by step, for loads that follow the columns of `p_mw` in their order."""
    loads = net.load.index.tolist()
    profiles = DFData(pd.DataFrame(p_mw.to_numpy(), columns=loads))
    ConstControl(net, "load", "p_mw", element_index=loads, profile_name=loads, data_source=profiles)
    log = OutputWriter(net, log_variables=[("res_storage", "p_mw")])
    run_timeseries(net, range(len(p_mw)), verbose=False, numba=False)
    return log.output["res_storage.p_mw"]
