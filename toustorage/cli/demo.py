"""The work of the command `demo`: the whole package at work on made-up data.

The demo sizes a synthetic fleet for a year, studies three days of it on a feeder that pandapower
ships, and runs one day in pandapower's own time series. Two single customers then show a price
series and a demand charge. This module imports nearly everything, so `commands` imports it late.
"""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from toustorage.grid.attached.attachment import attach
from toustorage.grid.attached.time_series import run_attached
from toustorage.grid.networks import read_network, save
from toustorage.grid.powerflow.study import impact
from toustorage.inputs.battery import Battery, Product
from toustorage.inputs.solar import Solar
from toustorage.inputs.synthetic import synthetic_fleet
from toustorage.readers.fleets import read_meters
from toustorage.report import example_customer, feeders, figures
from toustorage.report.pages import write_page, write_picture, write_report
from toustorage.report.sections import sections_for
from toustorage.report.sizings import sizing_section
from toustorage.report.tables import write_table
from toustorage.report.wording import Section
from toustorage.sizing.idle import RUNNING_W, STANDBY_W
from toustorage.sizing.replay import replay
from toustorage.sizing.size import size
from toustorage.tariffs.demand import Demand
from toustorage.tariffs.series import PriceSeries
from toustorage.tariffs.tariff import Tariff
from toustorage.tariffs.window import Window

LABEL = "A demo on synthetic customers and made-up prices"
_TARIFF = Tariff(
    name="Evening peak (made up)",
    currency="EUR",
    price=0.14,
    export_price=0.06,
    windows=[Window("07:00-16:00", 0.27), Window("16:00-21:00", 0.48), Window("21:00-23:00", 0.27)],
)
# The synthetic readings begin on 6 January 2025, and come every half hour.
_LAST_STUDY_DAY = "2025-01-08"
_STEPS_PER_HOUR = 2
_BEST_KW_PER_KW = 0.85  # of the client's solar, in its best half hour
_STEPS_PER_DAY = 24 * _STEPS_PER_HOUR


def run_demo(folder: Path | None) -> tuple[list[Section], str]:
    """Run the demo, and write its files if a folder is given.

    Returns the sections, and a sentence on how well pandapower's time series matched the replay.
    """
    net = read_network("create_kerber_dorfnetz")
    kwh = synthetic_fleet(len(net.load), solar_share=0.25)
    net.load["name"] = kwh.columns
    meters = read_meters(kwh)
    sizing = size(meters, _TARIFF, _battery(0.12))
    studies = [
        impact(net, sizing, meters, mode, end=_LAST_STUDY_DAY) for mode in ("immediate", "valley")
    ]
    limit_kw = math.ceil(studies[0].table.peak_kw.before)
    limited_study = impact(net, sizing, meters, end=_LAST_STUDY_DAY, feeder_limit_kw=limit_kw)
    sections = [
        *sections_for([sizing, *studies], meters),
        _excerpt(
            f"The feeder, held to {limit_kw} kW before losses",
            feeders.study_section(limited_study),
            feeders.IMPORT_CAPTION,
        ),
        _solar_home_section(),
        _business_section(),
    ]

    attachment = attach(net, sizing, kwh.index, charging="valley")
    if folder is not None:
        write_table(sizing.table, folder / "sizes.csv")
        save(net, folder / "net.json")
        write_page(folder / "report.html", sections, LABEL)
        _write_client_page(folder / "client.html")
        panels = {
            f"{study.charging.title()} charging": partial(figures.feeder_load, study)
            for study in studies
        }
        write_picture(folder / "feeder.png", panels)

    first_day_mw = kwh.iloc[:_STEPS_PER_DAY] * _STEPS_PER_HOUR / 1e3
    storage_mw = run_attached(net, first_day_mw)[attachment.storage]
    time_series_kwh = storage_mw.to_numpy() * 1e3 / _STEPS_PER_HOUR
    owners = attachment.customers[attachment.storage.index]
    replayed_kwh = replay(sizing, meters, "valley").battery_kwh[owners].to_numpy()
    difference_kwh = np.abs(time_series_kwh - replayed_kwh[:_STEPS_PER_DAY]).max()
    return sections, (
        f"Attached {len(attachment.storage)} batteries and ran a day in pandapower's "
        f"run_timeseries: within {difference_kwh:.0e} kWh of the replay at every step."
    )


def _battery(cost_per_kwh_day: float) -> Battery:
    """A battery with typical idle losses."""
    return Battery(cost_per_kwh_day, standby_w=STANDBY_W, running_w=RUNNING_W)


def _solar_home_section() -> Section:
    kwh = synthetic_fleet(1, solar_share=1, seed=1).set_axis(["the solar home"], axis=1)
    times = pd.date_range(kwh.index[0], kwh.index[-1], freq="h")
    # Prices are high in the morning and the evening and dip at noon, by more on some days.
    daily_shape = np.interp(times.hour, [0, 4, 8, 13, 19, 24], [-0.3, -0.5, 0.6, -0.9, 1.2, -0.3])
    swing_by_day = np.random.default_rng(0).gamma(3, 1 / 3, len(times) // 24)
    spot_price = pd.Series(0.09 + 0.07 * daily_shape * swing_by_day.repeat(24), times)
    tariff = Tariff(
        name="Day-ahead (made up)",
        currency="EUR",
        price=0.19,
        series=PriceSeries(1.19 * spot_price, spot_price),
    )
    sizing = size(kwh, tariff, _battery(0.08), foresight=True)
    return _excerpt(
        "A solar home on day-ahead prices",
        sizing_section(sizing, kwh),
        example_customer.SAVING_CAPTION,
        example_customer.WEEK_CAPTION,
    )


def _write_client_page(path: Path) -> None:
    """One home with three quotes, and solar on offer."""
    kwh = synthetic_fleet(1, seed=4).set_axis(["a synthetic home"], axis=1)
    with_solar_kwh = synthetic_fleet(1, solar_share=1, seed=4).to_numpy()
    solar_kwh = (kwh - with_solar_kwh).iloc[:, 0]
    per_kw = _BEST_KW_PER_KW / _STEPS_PER_HOUR * solar_kwh / solar_kwh.max()
    quotes = [
        Product("Small", kwh=5, kw=2.5, price=2400),
        Product("Medium", kwh=9, kw=4, price=3900),
        Product("Large", kwh=13.5, kw=5, price=5900),
    ]
    losses = {"standby_w": STANDBY_W, "running_w": RUNNING_W, "fade_per_year": 0.02}
    battery = Battery.from_products(quotes, life_years=15, **losses)
    solar = Solar.from_quote(per_kw, 1100, fixed_price=500, max_kw=8)
    write_report(path, size(kwh, _TARIFF, battery, solar=solar), meters=kwh, label=LABEL)


def _business_section() -> Section:
    times = pd.date_range("2025-01-01", periods=8760, freq="h")
    is_open = (times.weekday < 5) & (times.hour >= 7) & (times.hour < 18)
    is_baking = is_open & np.isin(times.hour, (7, 8))
    usual_kw = 12 + np.where(is_open, 25, 0) + np.where(is_baking, 45, 0)
    noise = np.random.default_rng(0).gamma(100, 1 / 100, len(times))
    kwh = pd.DataFrame({"the bakery": usual_kw * noise}, times)
    tariff = Tariff(
        name="Business (made up)", currency="EUR", price=0.18, demand=[Demand(18, minutes=60)]
    )
    sizing = size(kwh, tariff, _battery(0.15))
    return _excerpt(
        "A business with a demand charge",
        sizing_section(sizing, kwh),
        example_customer.BILLS_CAPTION,
        example_customer.PEAK_DAY_CAPTION,
    )


def _excerpt(title: str, section: Section, *caption_starts: str) -> Section:
    """A section under a new title, with no tables and only the figures whose captions begin so."""
    drawings = {
        caption: drawing
        for caption, drawing in section.figures.items()
        if caption.startswith(caption_starts)
    }
    return replace(section, title=title, figures=drawings, tables={}, highlights={})
