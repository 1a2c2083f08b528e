import pandas as pd
from helpers import IDEAL, day_of, feeder, follow, run_steps
from pytest import approx

import toustorage as ts


def test_it_tops_up_before_a_peak_that_the_paper_would_leave_to_chance():
    windows = [
        ts.Window("07:00-09:00", 0.4),
        ts.Window("09:00-17:00", 0.2),
        ts.Window("17:00-19:00", 0.5),
    ]
    day = day_of({7: 1, 17: 0.25})
    kwh = (
        pd.DataFrame({"a": day}, pd.date_range("2024-01-01", periods=24, freq="h"))
        .resample("30min")
        .ffill()
    )
    sizing = ts.size(
        kwh, ts.Tariff(price=0.1, windows=windows), IDEAL, controller="fixed-rule", capacity_kwh=2
    )
    flow = ts.replay(sizing, kwh).battery_kwh.a
    assert flow.resample("h").sum().tolist() == approx(
        day_of({0: 2, 7: -2, 9: 2, 17: -0.5, 19: 0.5})
    )
    net = feeder(["a"])
    follow(net, kwh)
    ts.attach(net, sizing, kwh.index)
    assert run_steps(net, range(len(kwh)))[0].tolist() == approx(flow.tolist(), abs=1e-6)
