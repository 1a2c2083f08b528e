"""Whole bills, against arithmetic and against SAM."""

import copy
import gzip
import json

import numpy as np
import pandas as pd
import pytest
from helpers import day_of, hourly
from pytest import approx

import toustorage as ts
from toustorage.simulation.rates import Pricing


def months(first="2024-01", last=None, kw=1.0, step="h", peaks=()):
    """Steady demand over whole months, but for the kW in `peaks`, by time."""
    times = pd.date_range(
        first, (pd.Period(last or first) + 1).start_time, freq=step, inclusive="left"
    )
    power = pd.Series(kw, times, float)
    for time, peak in dict(peaks).items():
        power[pd.Timestamp(time)] = peak
    return (power * (pd.Timedelta(times.freq) / pd.Timedelta(hours=1))).to_frame("a")


def charged(kwh, **keys):
    return ts.bill(kwh, {"price": 0, "demand": [keys]}).total.tolist()


QUARTERS = months(step="15min", peaks={"2024-01-09 12:15": 8})
TWO_MONTHS = months("2024-01", "2024-02", peaks={"2024-01-09": 100, "2024-02-09": 50})
NORWAY = {"2024-01-01 08:00": 6, "2024-01-01 09:00": 5.9, "2024-01-02": 5, "2024-01-03": 4.6}


@pytest.mark.parametrize(
    ("kwh", "keys", "expected"),
    [
        (QUARTERS, {"price_per_kw": 10}, [80]),
        (QUARTERS, {"price_per_kw": 10, "minutes": 60}, [27.5]),
        (QUARTERS, {"price_per_kw": 10, "hours": "16:00-21:00"}, [10]),
        (QUARTERS, {"price_per_kw": 10, "days": "sun", "also": [["12-13", "tue", None]]}, [80]),
        (QUARTERS, {"price_per_kw": 10, "tiers": [[5, 2]]}, [56]),
        (QUARTERS, {"price_per_kw": 1, "over": "day"}, [38]),
        (TWO_MONTHS, {"price_per_kw": 1, "ratchet": 0.8}, [100, 80]),
        (TWO_MONTHS, {"price_per_kw": 1, "ratchet": 0.8, "ratchet_from": "jun-aug"}, [100, 50]),
        (TWO_MONTHS, {"price_per_kw": 1, "months": "feb", "ratchet": 0.8, "min_kw": 9}, [0, 80]),
        (months(peaks=NORWAY), {"peaks": 3, "steps": [[2, 130], [5, 190], [10, 280]]}, [280]),
        (months(peaks=NORWAY), {"peaks": 3, "price_per_kw": 1}, [5.2]),
        (months(kw=5), {"steps": [[2, 130], [5, 190], [10, 280]]}, [190]),
        (months(kw=50), {"steps": [[2, 130], [5, 190], [10, 280]]}, [280]),
        (
            months("2024-01", "2024-02", peaks={"2024-01-09": 1.8, "2024-02-09": 4}),
            {"price_per_kw": 40, "per": "year", "min_kw": 2.5},
            [100 / 12, 160 / 12],
        ),
        (
            months("2024-01", "2024-12", peaks={"2024-07-01": 200}),
            {"price_per_kw": 120, "over": "year"},
            [2000] * 12,
        ),
        (months(kw=20, step="10min"), {"price_per_kw": 10, "minutes": 15}, [200]),
        (
            months(kw=20, step="15min"),
            {"price_per_kw": 10, "hours": "16:30-17:30", "minutes": 60},
            [200],
        ),
        (TWO_MONTHS, {"price_per_kw": 120, "months": "nov-feb", "over": "year"}, [3000, 3000]),
        (months("2024-04", kw=4), {"price_per_kw": 0.35, "per": "day"}, [42]),
    ],
)
def test_demand_charges(kwh, keys, expected):
    assert charged(kwh, **keys) == approx(expected)


def test_coarse_readings_and_part_of_a_month_get_notes():
    with pytest.warns(ts.DataWarning, match="over 15 minutes.*understated"):
        charged(months(), price_per_kw=10, minutes=15)
    with pytest.warns(ts.DataWarning, match="observed in part"):
        assert charged(months("2024-04", kw=4)["2024-04-16":], price_per_kw=10) == approx([20])


def test_months_in_which_clocks_change_are_whole():
    times = pd.date_range("2024-03", "2024-11", freq="30min", tz="Europe/Berlin", inclusive="left")
    for index in times, times.tz_localize(None):
        assert charged(pd.DataFrame({"a": 0.5}, index), price_per_kw=1, minutes=60) == approx(
            [1] * 8
        )


def test_tiers():
    def total(kwh, **keys):
        return ts.bill(kwh, ts.Tariff(price=0.1, **keys)).total.sum()

    assert total(months(kw=400 / 744), tiers=[[300, 0.2]]) == approx(50)
    assert total(months(kw=400 / 744), tiers=[[10, 0.2]], tier_unit="kWh/day") == approx(31 + 18)
    assert total(months(), tiers=[[200, 0.2]], tier_unit="kWh/kW") == approx(20 + 544 * 0.2)
    both = hourly(day_of({3: 300 / 31, 18: 100 / 31}) * 31)
    peak = ts.Window("17:00-19:00", 0.3, tiers=[[200, 0.4]])
    assert total(both, tiers=[[200, 0.15]], windows=[peak]) == approx(72.5)


def test_a_minimum_bill_leaves_nothing_to_save():
    keys = {"price": 0.1, "window": [{"hours": "17-19", "price": 0.4}], "fixed_charge_per_month": 5}
    kwh = hourly(day_of({18: 50 / 31}) * 31)
    found = ts.bill(kwh, keys | {"minimum_per_month": 30}).iloc[0]
    assert found[["energy", "fixed", "minimum", "total"]].tolist() == approx([20, 5, 5, 30])
    assert ts.bill(kwh, keys | {"minimum_per_year": 480}).total.sum() == approx(40)
    sized = ts.size(kwh, keys | {"minimum_per_month": 30}, ts.Battery(0.01)).table.iloc[0]
    assert (sized.capacity_kwh, "minimum bill" in sized.reason) == (0, True)


def test_tariffs_keep_every_key():
    tariff = ts.Tariff(
        price=0.1,
        tiers=[[3, 0.2]],
        netting=True,
        minimum_per_year=9,
        windows=[ts.Window("1-2", 0.3, tiers=[[4, 0.5]], period="night")],
        demand=[ts.Demand(steps=[[1, 2]], also=[["3-4", "sat", None]])],
    )
    assert ts.Tariff.from_dict(json.loads(json.dumps(tariff.to_dict()))) == tariff


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"price_per_kwh": 1}, "demand 1: Unknown key.*price_per_kw"),
        ({"hours": "1-2"}, "either price_per_kw or steps"),
        ({"steps": [[5, 1], [2, 3]]}, "must rise"),
        ({"price_per_kw": 1, "ratchet": 80}, "at most 1"),
        ({"price_per_kw": 1, "over": "week"}, "Unknown over"),
    ],
)
def test_bad_demand_charges(keys, message):
    with pytest.raises(ts.InputError, match=message):
        charged(months(), **keys)


def test_small_urdb_records(data):
    def total(name, kwh):
        return ts.bill(kwh, data / f"faults/urdb_{name}.json").total.sum()

    hour = np.arange(8760) % 24
    sun = np.where((hour >= 7) & (hour < 16), 2.5 * np.sin(np.pi * (hour - 6) / 10), 0)
    home = hourly(0.5 + 1.5 * ((hour >= 16) & (hour < 21)) - sun, "2018-01-01")
    assert total("net_metering", home) == approx(835.20, abs=0.01)
    assert total("usenetmetering_false", -months()) == approx(10 - 744 * 0.03)
    energy = 744 * 0.1 + 23 * 5 * 0.22
    assert total("nested_demand", months()) == approx(energy + 8)
    assert [total(f"bulk_{kind}", months()) for kind in ("record", "list")] == approx(
        [energy + 10] * 2
    )


def sam(record, load_kw, sun_kw):
    """The bill of a year that repeats."""
    from PySAM import Utilityrate5, UtilityRateTools

    record = copy.deepcopy(record)
    for old, new, unit in [
        ("fixedmonthlycharge", "fixedchargefirstmeter", "fixedchargeunits"),
        ("minmonthlycharge", "mincharge", "minchargeunits"),
    ]:
        record = {new: record[old], unit: "$/month"} | record if old in record else record
    if ratchets := bool(record.get("lookbackpercent")):  # its converter needs demand periods
        for days in "weekday", "weekend":
            record.setdefault(f"demand{days}schedule", [[0] * 24 for _ in range(12)])
        periods = record.get("demandratestructure", [[{"rate": 0}]])
        # SAM wants the same tiers in all periods, and takes a range of 0 for no ratchet at all.
        record["demandratestructure"] = [
            own if len(own) > 1 else [tier | own[0] for tier in max(periods, key=len)]
            for own in periods
        ]
        record["lookbackrange"] = record.get("lookbackrange") or 11
    model, rates = Utilityrate5.new(), UtilityRateTools.URDBv8_to_ElectricityRates(record)
    if ratchets:
        month = pd.date_range("2018", periods=8760, freq="h").month
        rates["ur_yearzero_usage_peaks"] = pd.Series(load_kw - sun_kw).groupby(month).max().tolist()
        # The converter leaves a month's own peak out of its billed demand, which no tariff does.
        shares = rates["ur_billing_demand_lookback_percentages"]
        rates["ur_billing_demand_lookback_percentages"] = [[share, 1] for share, _ in shares]
    model.assign({
        "ElectricityRates": rates | {"rate_escalation": [0]},
        "Lifetime": {"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0},
        "SystemOutput": {"gen": sun_kw.tolist(), "degradation": [0]},
        "Load": {"load": load_kw.tolist()},
    })  # fmt: skip
    model.execute()
    return model.Outputs.utility_bill_w_sys_year1


def records_of(data):
    with gzip.open(data / "urdb/sample.jsonl.gz") as file:
        return list(map(json.loads, file))


@pytest.mark.parametrize(
    ("record", "load", "expected"),
    [
        ("seasonal_periods_ratchet", "10kw_one_july_peak", 14_909),
        ("kwh_per_kw_ratchet", "10kw_one_july_peak", 12_822),
        ("kwh_per_kw_window", "january_quarters", 822.25),
    ],
)
def test_ratchets_reach_other_seasons_and_blocks(data, record, load, expected):
    tariff = ts.read_tariff(data / f"faults/more/urdb_{record}.json")
    assert ts.bill(data / f"faults/more/load_{load}.csv", tariff).total.sum() == approx(
        expected, abs=0.5
    )
    assert ts.Tariff.from_dict(json.loads(json.dumps(tariff.to_dict()))) == tariff


def test_every_real_ratchet_and_block_agrees_with_sam(data):
    load_kw = np.random.default_rng(0).gamma(9, 9, 8760) * (
        1 - 0.8 * np.cos(np.arange(8760) / 1394)
    )
    meters = ts.read_meters(hourly(load_kw, "2018-01-01"))
    records = [
        one
        for one in records_of(data)
        if one.get("lookbackpercent") or "kWh/kW" in str(one["energyratestructure"])
    ]
    assert sum(bool(one.get("lookbackpercent")) for one in records) == 15
    for record in records:
        bills, _ = Pricing(ts.read_tariff(record), meters.kwh.index, 60).bills(load_kw[:, None])
        assert bills.total.sum() == approx(sam(record, load_kw, 0 * load_kw), rel=1e-3)


@pytest.mark.slow
def test_real_records_are_read_and_agree_with_sam(data):
    hour = np.arange(8760)
    load_kw = 40 * np.random.default_rng(0).gamma(4, 0.25, 8760)
    sun_kw = 110 * np.sin(np.pi * (hour - 6) / 12).clip(0) * (1 - 0.4 * np.cos(hour / 1394))
    # SAM's year starts on a Monday, as 2018 does.
    meters = ts.read_meters(hourly(load_kw, "2018-01-01").assign(solar=load_kw - sun_kw))
    records = [one for one in records_of(data) if not one.get("lookbackpercent")]
    refused, agrees = 0, []
    for position, record in enumerate(records):
        try:
            ours = ts.bill(meters, record).total.groupby("customer").sum()
        except ts.InputError as error:
            assert "coincidentratestructure" in str(error)
            refused += 1
            continue
        sunny = position % 2
        try:
            theirs = sam(record, load_kw, sunny * sun_kw)
        except Exception:  # PySAM raises no narrower kind
            continue
        agrees.append(ours.iloc[sunny] == approx(theirs, rel=1e-3))
    assert refused <= 0.03 * len(records)
    assert len(agrees) > 0.9 * len(records)
    assert np.mean(agrees) >= 0.95


def test_a_yearly_minimum_on_parts_of_calendar_years_gets_a_note():
    times = pd.date_range("2024-07-01", "2026-01-01", freq="h", inclusive="left")
    kwh, tariff = pd.DataFrame({"a": 1.0}, times), ts.Tariff(price=0.1, minimum_per_year=600)
    with pytest.warns(ts.DataWarning, match="yearly minimum holds for each calendar year"):
        ts.bill(kwh[:"2025-06"], tariff)
    assert "yearly minimum" not in str(ts.bill(kwh["2025":], tariff).attrs["notes"])
