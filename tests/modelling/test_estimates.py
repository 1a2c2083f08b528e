"""Readings from yearly totals."""

import numpy as np
import pandas as pd
import pytest
from helpers import stiff_net, without_batteries
from pytest import approx

import toustorage as ts

QUARTER_HOURS = pd.date_range("2025", "2026", freq="15min", inclusive="left")
SAMPLE = ts.synthetic_fleet(12)


def test_a_standard_profile():
    kwh = ts.estimate_meters({"a": 3500}, like="H25", times=QUARTER_HOURS).kwh.a
    assert (kwh.sum(), kwh.max() / kwh.mean()) == (approx(3500), approx(2.01, abs=0.005))


def test_part_of_a_year_has_its_share_on_the_local_clock_and_each_customer_a_profile():
    like, totals = {"home": "H25", "shop": "g25"}, {"home": 3500, "shop": 9000}
    year = ts.estimate_meters(totals, like, QUARTER_HOURS).kwh
    hours = pd.date_range("2025-07-01", periods=24 * 7, freq="h", tz="Europe/Berlin")
    week = ts.estimate_meters(totals, like, hours).kwh
    assert week.to_numpy() == approx(year["2025-07-01":"2025-07-07"].resample("h").sum(), rel=1e-5)
    assert [week[name].groupby(hours.hour).sum().idxmax() < 13 for name in like] == [False, True]


def test_a_sample_gives_the_totals_with_the_peaks_of_single_homes(tmp_path):
    totals = pd.Series(np.linspace(3000, 6000, 40), name="annual_kwh").rename_axis("customer")
    totals.to_csv(tmp_path / "totals.csv")
    with_gaps = SAMPLE.mask(np.random.default_rng(0).random(SAMPLE.shape) < 1e-3)
    meters = ts.estimate_meters(tmp_path / "totals.csv", like=with_gaps)
    assert meters.kwh.sum().tolist() == approx(totals.tolist())
    peakiness = [(kwh.max() / kwh.mean()).median() for kwh in (meters.kwh, SAMPLE)]
    assert peakiness[0] == approx(peakiness[1], rel=0.2)
    assert meters.kwh.corr().where(~np.eye(40, dtype=bool)).max(axis=None) < 0.9
    assert not meters.kwh.equals(ts.estimate_meters(tmp_path / "totals.csv", with_gaps, seed=1).kwh)


def test_real_readings_are_kept_and_one_customer_without_a_total_sinks_nobody():
    totals = {"synthetic-001": np.nan, "synthetic-002": 1000, "new": 4000, "unknown": None}
    meters = ts.estimate_meters(totals, like=SAMPLE)
    assert meters.kwh["synthetic-001"].tolist() == approx(SAMPLE["synthetic-001"].tolist())
    own_shape = SAMPLE["synthetic-002"] / SAMPLE["synthetic-002"].sum()
    assert meters.kwh["synthetic-002"].tolist() == approx((1000 * own_shape).tolist(), rel=1e-5)
    assert list(meters.faults) == ["unknown"]


def test_sizings_studies_and_pages_call_the_readings_estimated(tmp_path):
    meters = ts.estimate_meters({"a": 3500}, like=SAMPLE[:96])
    assert "only 2 days" in str(meters.notes)
    study = ts.impact(stiff_net("a"), without_batteries(meters.kwh), meters)
    ts.write_report(tmp_path / "page.html", study)
    for text in without_batteries(meters).notes, study.notes, (tmp_path / "page.html").read_text():
        assert "are estimated from yearly totals" in str(text)


@pytest.mark.parametrize(
    ("totals", "like", "times", "message"),
    [
        (3500, "H25", QUARTER_HOURS, "must name its customers"),
        ({"a": -1}, "H25", QUARTER_HOURS, "annual_kwh of a must be at least 0"),
        ({"a": 1}, "H0", QUARTER_HOURS, "Choose from: H25"),
        ({"a": 1}, "H25", None, "needs times"),
        ({"a": 1}, {"b": "H25"}, QUARTER_HOURS, "no profile for a"),
        ({"a": 1, "b": 2, "Total": 3}, SAMPLE, None, "sums the others"),
        ({"a": 1}, SAMPLE, QUARTER_HOURS, "its own times"),
        ({"a": 1}, ts.synthetic_fleet(2, solar_share=1), None, "each exports"),
    ],
)
def test_bad_input(totals, like, times, message):
    with pytest.raises(ts.InputError, match=message):
        ts.estimate_meters(totals, like, times)


@pytest.mark.slow
def test_a_hundred_london_homes_from_their_totals(data):
    kwh = ts.read_meters(data / "fleets/london_lcl_2013.parquet").kwh
    kwh, ratios = kwh.loc[:, kwh.notna().mean() > 0.98], []
    for seed in range(5):
        shuffled = kwh.sample(frac=1, axis=1, random_state=seed)
        real, sample = shuffled.iloc[:, :100], shuffled.iloc[:, 100:]
        estimated = ts.estimate_meters(real.mean() * len(real), like=sample, seed=seed).kwh
        ratios.append(estimated.mean(axis=1).max() / real.mean(axis=1).max())
    assert 0.9 <= np.median(ratios) <= 1.25


def test_totals_in_thousands_are_refused_or_get_a_caution(tmp_path):
    (tmp_path / "totals.csv").write_text("customer;annual_kwh\na;4.311\nb;2.950\n")
    with pytest.raises(ts.InputError, match="no mark for thousands"):
        ts.estimate_meters(tmp_path / "totals.csv", SAMPLE)
    assert "and not MWh" in str(ts.estimate_meters({"a": 4.3}, "H25", QUARTER_HOURS).notes)
