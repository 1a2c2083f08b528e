import pandapower as pp
import pytest
from helpers import REAL, TWO_PEAKS, feeder
from pytest import approx

import toustorage as ts

KWH = ts.synthetic_fleet(3, 2)


def tap(net, kind):
    net.trafo.loc[0, ["tap_pos", "tap_changer_type"]] = 2, kind


def open_switch(net):
    pp.create_switch(net, 3, 2, "l", closed=False)


def bus_switch(net):
    net.load.loc[2, "bus"] = pp.create_bus(net, 0.4)
    pp.create_switch(net, 4, 5, "b")


@pytest.mark.parametrize(
    ("change", "solver", "reason"),
    [
        (lambda net: tap(net, "Ratio"), "power-grid-model", "suits"),
        (lambda net: tap(net, None), "power-grid-model", "suits"),
        (open_switch, "power-grid-model", "suits"),
        (bus_switch, "power-grid-model", "suits"),
        (lambda net: pp.create_gen(net, 3, 0.001), "pandapower", "generators"),
        (lambda net: pp.create_ward(net, 3, 0.001, 0, 0, 0), "pandapower", "net.ward"),
        (
            lambda net: pp.create_load(net, 3, 0.001, const_z_p_percent=50),
            "pandapower",
            "depend on the voltage",
        ),
    ],
)
def test_it_is_chosen_where_it_gives_pandapowers_voltages(change, solver, reason):
    net, sizing = feeder(KWH.columns), ts.size(KWH, TWO_PEAKS, REAL)
    change(net)
    study = ts.impact(net, sizing, KWH[:4])
    assert (study.solver, reason in study.solver_reason) == (solver, True)
    expected = ts.impact(net, sizing, KWH[:4], solver="pandapower").vm_pu.to_numpy()
    assert study.vm_pu.to_numpy() == approx(expected, abs=2e-5, nan_ok=True)


def test_asked_for_by_name_it_does_not_fall_back():
    net = feeder(KWH.columns)
    pp.create_gen(net, 3, 0.001)
    with pytest.raises(ts.InputError, match="generators"):
        ts.impact(net, ts.size(KWH, TWO_PEAKS, REAL), KWH, solver="power-grid-model")
