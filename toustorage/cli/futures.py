"""The futures of a feeder that the command `grid` solves: one, or many random draws.

A `FeederSetup` holds what the user gave. Its `future` goes from there to customers with devices and
batteries at the net's loads, for one seed and one option. `risks` does so for each draw and option.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import toustorage as ts
from toustorage.cli.future_options import EstimateFlags, RiskFlags
from toustorage.cli.option_groups import Keywords
from toustorage.errors import DataWarning, InputError, check_choice, first_few, number

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

    from toustorage.grid.placement import Loads
    from toustorage.readers.fleets import Fleet, Progress

_DO_NOTHING = "Do nothing"
# A grid battery is made large enough for this share of the draws.
_COVERED_SHARE = 0.95


class Remedy(NamedTuple):
    """One value of `--option`: what differs from doing nothing."""

    name: str = _DO_NOTHING
    dim_kw: float | None = None
    tariff: ts.Tariff | None = None
    car_charging: str | None = None
    battery_limit_kw: float | None = None


class Future(NamedTuple):
    """The arguments of one feeder study."""

    meters: Fleet
    sizing: ts.Sizing
    loads: Loads | None  # None leaves it to the study to match loads and customers by name


@dataclass
class FeederSetup:
    """What all futures of the feeder have in common."""

    net: pandapowerNet
    is_shipped_net: bool
    fleet: Fleet | None  # the real readings, which may be only a sample
    estimate_flags: EstimateFlags
    timezone: str | None  # for a standard profile
    devices: Keywords  # for `electrify`
    tariff: ts.Tariff
    saved_sizing: ts.Sizing | None
    size: Callable[[Fleet, ts.Tariff], ts.Sizing]
    loads: Loads | None
    draws_customers: bool
    homes: int | None
    study_keywords: Keywords  # for `impact`, but for the loads and the seed
    _today: dict[int, Future] = field(default_factory=dict)  # by seed, for the last seed only

    def future(self, seed: int, remedy: Remedy) -> Future:
        """The customers' readings, batteries and places in one draw."""
        tariff = remedy.tariff or self.tariff
        meters, sizing, loads = self._without_devices(seed)
        if self.devices:
            devices = dict(self.devices)
            if remedy.car_charging:
                devices["cars"] = replace(devices["cars"], charging=remedy.car_charging)
            dim_kw = self.keywords_under(remedy).get("dim_kw")
            meters = ts.electrify(meters, **devices, tariff=tariff, dim_kw=dim_kw, seed=seed)
        if self.saved_sizing:
            sizing = self.saved_sizing.with_tariff(tariff) if remedy.tariff else self.saved_sizing
        elif self.devices or remedy.tariff:
            sizing = self.size(meters, tariff)
        return Future(meters, sizing, loads)

    def keywords_under(self, remedy: Remedy) -> Keywords:
        """The keywords for `impact`, with any dimming that the remedy brings."""
        return self.study_keywords | ({} if remedy.dim_kw is None else {"dim_kw": remedy.dim_kw})

    def _without_devices(self, seed: int) -> Future:
        """Today's customers at their loads. With devices to come, their sizing has no batteries."""
        from toustorage.grid import networks
        from toustorage.modelling import copies
        from toustorage.readers.fleets import in_memory

        if seed in self._today:
            return self._today[seed]
        meters = self._readings(seed)
        if self.saved_sizing:
            sizing = self.saved_sizing
        elif self.devices:  # this one only serves to place the customers
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                sizing = ts.size(meters, self.tariff, ts.Battery(0), capacity_kwh=0)
        else:
            sizing = self.size(meters, self.tariff)
        loads = self.loads
        if self.draws_customers:
            loads = ts.populate(self.net, sizing, self.homes, seed)
        elif loads is None and self.is_shipped_net:
            loads = networks.default_loads(self.net, sizing.table.query("status == 'ok'").index)
        if loads and self.devices and not self.saved_sizing:
            # Each copy of a customer must be able to get a car of its own.
            meters, loads = copies.as_separate_customers(in_memory(meters), loads)
        self._today = {seed: Future(meters, sizing, loads)}
        return self._today[seed]

    def _readings(self, seed: int) -> Fleet:
        import pandas as pd

        from toustorage.inputs.meters import positions
        from toustorage.modelling.estimates import read_totals
        from toustorage.readers import fleets

        if not self.estimate_flags.annual_kwh:
            assert self.fleet is not None
            return self.fleet
        totals_kwh = read_totals(self.estimate_flags.annual_kwh)
        if self.fleet is not None:
            # Customers of the sample who are on this feeder keep their real readings.
            named = (
                pd.Series(self.loads, dtype=object).explode() if self.loads else self.net.load.name
            )
            sample = fleets.names(self.fleet)
            is_on_feeder = positions(pd.Index(named.astype(str).unique()), sample) >= 0
            metered = sample[is_on_feeder & (positions(totals_kwh.index, sample) < 0)]
            totals_kwh = totals_kwh.reindex([*totals_kwh.index, *metered])
        return self.estimate_flags.meters(totals_kwh, self.fleet, seed, self.timezone)


def parse_remedies(texts: Sequence[str], has_cars: bool, energy_only: bool) -> list[Remedy]:
    """Doing nothing, and the remedy that each `--option` describes."""
    remedies = [Remedy()]
    for text in dict.fromkeys(texts):
        remedy, names = Remedy(), []
        for part in text.split(","):
            key, _, value = (piece.strip() for piece in part.partition("="))
            if key.isdigit():
                raise InputError(f"--option {text} has a decimal comma. Write a point, as in 4.2.")
            check_choice("part of --option", key, ["dim", "tariff", "cars", "battery"])
            if key == "dim":
                remedy = remedy._replace(dim_kw=_kw(key, value))
                names.append(f"dim to {value} kW")
            elif key == "battery":
                remedy = remedy._replace(battery_limit_kw=_kw(key, value))
                names.append(f"grid battery for {value} kW")
            elif key == "tariff":
                remedy = remedy._replace(tariff=ts.read_tariff(value, energy_only=energy_only))
                names.append(f"tariff {Path(value).stem}")
            elif has_cars:
                remedy = remedy._replace(car_charging=ts.Cars(0, charging=value).charging)
                names.append(f"{value} cars")
            else:
                raise InputError(f"--option {text} needs cars. Give --cars SHARE.")
        name = ", ".join(names)
        remedies.append(remedy._replace(name=name[0].upper() + name[1:]))
    return remedies


def _kw(key: str, text: str) -> float:
    try:
        kw = float(text)
    except ValueError:
        raise InputError(f"--option {key}= takes kW such as 4.2, not {text!r}.") from None
    return number(f"--option {key}=", kw, 0, above=key == "battery")


def risks(
    setup: FeederSetup, remedies: Sequence[Remedy], flags: RiskFlags, seed: int, progress: Progress
) -> dict[str, pd.DataFrame]:
    """By option, the table of `overload_risk`. All options are tried on the same draws."""
    tariffs = [setup.tariff, *(remedy.tariff for remedy in remedies if remedy.tariff)]
    if len(currencies := {tariff.currency for tariff in tariffs} - {""}) > 1:
        raise InputError(f"The tariffs are in {first_few(sorted(currencies))}. Use one currency.")
    seeds = range(seed, seed + (flags.draws or 1))
    # A grid battery takes a first round of all the draws, in which it is sized.
    total = len(seeds) * sum(1 + (remedy.battery_limit_kw is not None) for remedy in remedies)
    done = 0
    # The quickest solver for many draws is tried first, unless the user names one.
    solvers = (
        [setup.study_keywords["solver"]] if setup.study_keywords["solver"] else ["z-bus", None]
    )

    def studies(remedy: Remedy, battery: ts.GridBattery | None) -> Iterator[ts.Study]:
        nonlocal done
        for draw_seed in seeds:
            progress(done, total)
            # The risk sums the draws' notes up, so they are not printed one by one.
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                future = setup.future(draw_seed, remedy)
                keywords = setup.keywords_under(remedy) | {
                    "seed": draw_seed,
                    "grid_battery": battery,
                }
                study = _study(setup.net, future, keywords, solvers)
            done += 1
            yield study

    tables = {}
    for remedy in remedies:
        battery = None
        if remedy.battery_limit_kw is not None:
            battery = _battery_for(studies(remedy, None), remedy.battery_limit_kw, flags)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            tables[remedy.name] = ts.overload_risk(
                studies(remedy, battery), flags.line_cost_per_km, flags.trafo_cost
            )
    return tables


def _study(
    net: pandapowerNet, future: Future, keywords: Keywords, solvers: list[str | None]
) -> ts.Study:
    """The study by the first of the `solvers`. One that fails is taken off that list."""
    while True:
        try:
            all_keywords: Keywords = keywords | {"loads": future.loads, "solver": solvers[0]}
            return ts.impact(net, future.sizing, future.meters, **all_keywords)
        except InputError:
            if len(solvers) == 1:
                raise
            del solvers[0]


def _battery_for(studies: Iterator[ts.Study], limit_kw: float, flags: RiskFlags) -> ts.GridBattery:
    """One grid battery whose capacity and power each suffice in nearly all of the draws."""
    import numpy as np

    from toustorage.grid.remedies import purchase_price

    sizes = []
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        for study in studies:
            battery = ts.grid_battery(study, limit_kw)
            sizes.append((battery.capacity_kwh, battery.power_kw))
    capacity_kwh, power_kw = np.quantile(sizes, _COVERED_SHARE, axis=0, method="higher").tolist()
    prices = flags.grid_battery_price_per_kwh, flags.grid_battery_price_per_kw or 0
    price = purchase_price(capacity_kwh, power_kw, *prices)
    return replace(battery, capacity_kwh=capacity_kwh, power_kw=power_kw, price=price)
