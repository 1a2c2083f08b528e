"""The whole product on a synthetic fleet and a feeder that pandapower ships."""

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
from toustorage.inputs.battery import Battery
from toustorage.inputs.synthetic import synthetic_fleet
from toustorage.readers.fleets import read_meters
from toustorage.report import figures
from toustorage.report.pages import write_page, write_picture
from toustorage.report.sections import sections_for
from toustorage.report.tables import write_table
from toustorage.report.wording import Section
from toustorage.sizing.idle import RUNNING_W, STANDBY_W
from toustorage.sizing.replay import replay
from toustorage.sizing.size import size
from toustorage.tariffs.demand import Demand
from toustorage.tariffs.series import PriceSeries
from toustorage.tariffs.tariff import Tariff, Window

LABEL = "A demo on synthetic customers and made-up prices"
_TARIFF = Tariff(
    name="Evening peak (made up)",
    currency="EUR",
    price=0.14,
    export_price=0.06,
    windows=[Window("07:00-16:00", 0.27), Window("16:00-21:00", 0.48), Window("21:00-23:00", 0.27)],
)
_LAST_DAY = "2025-01-08"
_battery = partial(Battery, standby_w=STANDBY_W, running_w=RUNNING_W)


def demo(folder: Path | None) -> tuple[list[Section], str]:
    """Size a year, then study three days on the feeder and run one in pandapower's time series."""
    net = read_network("create_kerber_dorfnetz")
    kwh = synthetic_fleet(len(net.load), solar_share=0.25)
    net.load["name"] = kwh.columns
    meters = read_meters(kwh)
    sizing = size(meters, _TARIFF, _battery(0.12))
    studies = [impact(net, sizing, meters, way, end=_LAST_DAY) for way in ("immediate", "valley")]
    limit_kw = math.ceil(studies[0].table.peak_kw.before)
    held = impact(net, sizing, meters, end=_LAST_DAY, feeder_limit_kw=limit_kw)
    sections = [
        *sections_for([sizing, *studies], meters),
        _brief(f"The feeder, held to {limit_kw} kW before losses", sections_for([held])[0], 0),
        _solar_home(),
        _business(),
    ]

    added = attach(net, sizing, kwh.index, charging="valley")
    if folder is not None:
        write_table(sizing.table, folder / "sizes.csv")
        save(net, folder / "net.json")
        write_page(folder / "report.html", sections, LABEL)
        panels = {
            f"{one.charging.title()} charging": partial(figures.feeder_load, one) for one in studies
        }
        write_picture(folder / "feeder.png", panels)
    ran_kwh = run_attached(net, kwh.iloc[:48] * 2 / 1e3)[added.storage] * 1e3 / 2
    replayed_kwh = replay(sizing, meters, "valley").battery_kwh[
        added.customers[added.storage.index]
    ]
    gap_kwh = np.abs(ran_kwh.to_numpy() - replayed_kwh.to_numpy()[:48]).max()
    return sections, (
        f"Attached {len(added.storage)} batteries and ran a day in pandapower's run_timeseries: "
        f"within {gap_kwh:.0e} kWh of the replay at every step."
    )


def _solar_home() -> Section:
    kwh = synthetic_fleet(1, solar_share=1, seed=1).set_axis(["the solar home"], axis=1)
    hours = pd.date_range(kwh.index[0], kwh.index[-1], freq="h")
    random = np.random.default_rng(0)
    # Dear mornings and evenings and a dip at noon, on days that are calm or wild.
    shape = np.interp(hours.hour, [0, 4, 8, 13, 19, 24], [-0.3, -0.5, 0.6, -0.9, 1.2, -0.3])
    spot = pd.Series(
        0.09 + 0.07 * shape * random.gamma(3, 1 / 3, len(hours) // 24).repeat(24), hours
    )
    tariff = Tariff(
        name="Day-ahead (made up)",
        currency="EUR",
        price=0.19,
        series=PriceSeries(1.19 * spot, spot),
    )
    sizing = size(kwh, tariff, _battery(0.08), foresight=True)
    return _brief("A solar home on day-ahead prices", sections_for([sizing], kwh)[0], 0, -1)


def _business() -> Section:
    times, random = pd.date_range("2025-01-01", periods=8760, freq="h"), np.random.default_rng(0)
    working = (times.weekday < 5) & (times.hour >= 7) & (times.hour < 18)
    ovens = working & np.isin(times.hour, (7, 8))
    kw = (12 + 25 * working + 45 * ovens) * random.gamma(100, 1 / 100, len(times))
    kwh = pd.DataFrame({"the bakery": kw}, times)
    tariff = Tariff(
        name="Business (made up)", currency="EUR", price=0.18, demand=[Demand(18, minutes=60)]
    )
    sizing = size(kwh, tariff, _battery(0.15))
    return _brief("A business with a demand charge", sections_for([sizing], kwh)[0], -3, -2)


def _brief(title: str, section: Section, *shown: int) -> Section:
    """With its answer and some of its figures."""
    drawings = dict(list(section.figures.items())[i] for i in shown)
    return replace(section, title=title, figures=drawings, tables={}, key={})
