"""Exports that stop below a price, against arithmetic."""

import numpy as np
import pandas as pd
import pytest
from helpers import hourly, stiff_net
from pytest import approx

import toustorage as ts

TIMES = hourly(np.zeros(24 * 56), "2025-01-06").index
SUN_KWH = pd.Series(0.7 * np.maximum(np.sin((TIMES.hour + 0.5 - 6) / 12 * np.pi), 0), TIMES)
HOME = (0.5 - 6 * SUN_KWH).to_frame("a")
TARIFF = ts.Tariff(
    price=0.25, export_price=0.08, windows=[ts.Window("11-15", 0.25, export_price=-0.1)]
)
CURTAILS = ts.Connection(curtail_below_price=0)
IS_NEGATIVE = TIMES.hour.isin(range(11, 15))


def sized(**options):
    return ts.size(HOME, TARIFF, ts.Battery(0.1), capacity_kwh=10, **options)


def test_the_bill_and_the_saving_with_curtailment_and_a_note_without():
    export_price = np.where(IS_NEGATIVE, 0, 0.08)
    bill = 365 / 56 * (0.25 * HOME.a.clip(lower=0) + export_price * HOME.a.clip(upper=0)).sum()
    sizing = sized(connection=CURTAILS, foresight=True)
    row = sizing.table.iloc[0]
    assert row.annual_bill_before == approx(bill) == approx(179, abs=1)
    assert row.annual_bill_before - row.annual_bill_after == approx(548, abs=3)
    assert row.foresight_net_saving == approx(row.annual_net_saving, abs=15)
    assert "curtail_below_price" not in str(sizing.notes)

    plain = sized()
    row = plain.table.iloc[0]
    assert row.annual_bill_before == approx(673, abs=1)
    assert row.annual_bill_before - row.annual_bill_after == approx(791, abs=3)
    assert "curtail_below_price" in str(plain.notes)


def test_a_saved_sizing_curtails_in_its_replay_and_on_the_feeder(tmp_path):
    sized(connection=CURTAILS).save(tmp_path / "sizing.parquet")
    sizing = ts.load_sizing(tmp_path / "sizing.parquet")
    assert sizing.connection.curtail_below_price == 0
    run = ts.replay(sizing, HOME)
    assert run.table.annual_bill_before.item() == approx(179, abs=1)
    study = ts.impact(stiff_net(["a"]), sizing, HOME)
    for case in "before", "after":
        import_kw = study.import_kw[case]
        assert import_kw[IS_NEGATIVE].min() == approx(0, abs=0.01)
        assert import_kw[~IS_NEGATIVE].min() < -1


@pytest.mark.parametrize("demand", [[], [ts.Demand(5)]])
def test_new_solar_loses_nothing_in_hours_of_negative_prices(demand):
    """With curtailment, a negative price is worth what a price of zero is."""
    load, solar = pd.DataFrame({"a": 0.5}, TIMES), ts.Solar(SUN_KWH, 0.1, max_kw=6)
    tables = [
        ts.size(
            load,
            ts.Tariff(
                price=0.25,
                export_price=0.08,
                demand=demand,
                windows=[ts.Window("11-15", 0.25, export_price=price)],
            ),
            ts.Battery(9),
            solar=solar,
            connection=connection,
        ).table
        for price, connection in [(-0.1, CURTAILS), (0, None)]
    ]
    assert tables[0].solar_kw.item() == 6
    assert tables[0].annual_net_saving.item() == approx(tables[1].annual_net_saving.item())


def test_day_ahead_export_prices_with_a_gap_in_the_readings():
    series = ts.PriceSeries(0 * SUN_KWH, pd.Series(np.where(IS_NEGATIVE, -0.1, 0.08), TIMES))
    with_gap = HOME.copy()
    with_gap.loc["2025-01-20"] = np.nan
    row = ts.size(
        with_gap,
        ts.Tariff(price=0.25, series=series),
        ts.Battery(0.1),
        capacity_kwh=10,
        connection=CURTAILS,
    ).table.iloc[0]
    assert row.annual_bill_before == approx(179, abs=1)
    assert row.annual_bill_before - row.annual_bill_after == approx(548, rel=0.06)
