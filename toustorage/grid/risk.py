"""`overload_risk`: what many random futures of one feeder mean for each of its assets.

Each study is one *draw*. Only a few numbers for each asset are kept of it, so the studies can come
from a generator, and memory stays flat.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import CAUTION, InputError, number, option, warn
from toustorage.grid.powerflow.results import Study
from toustorage.grid.remedies import DAYS_FOR_A_YEAR
from toustorage.readers.fleets import Progress

_DESCRIPTION = [
    *("name", "kind", "type", "rating", "rating_unit", "length_km", "parallel"),
    *("unit", "lower_limit", "upper_limit"),
]
# The figures of `Study.table` that are kept of each draw.
_FIGURES = [
    *("peak_kw", "peak_reverse_kw", "violation_hours", "steps_not_converged"),
    *("annual_cost", "batteries", "annual_late_kwh", "annual_unserved_kwh"),
]
# With fewer draws, the 95th percentile is little more than the worst draw.
_FEW_DRAWS = 20


class _Draw(NamedTuple):
    """What is kept of one study."""

    worst: Floats  # by asset
    hours_beyond: Floats  # by asset
    figures: dict[str, float]
    notes: dict[str, str]  # by kind, which is the note without its figures and names


def overload_risk(
    studies: Iterable[Study],
    line_cost_per_km: float | None = None,
    trafo_cost: float | None = None,
    *,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Sum up many random draws of one feeder: how likely each asset is to pass its limit.

    Parameters
    ----------
    studies : iterable of Study
        Results of `impact` for one net, such as for `electrify` with many seeds. Give a generator,
        so that only one study is in memory at a time.
    line_cost_per_km : float, optional
        What it costs to replace a km of line. Parallel lines each cost that much.
    trafo_cost : float, optional
        What it costs to replace a transformer.
    progress : callable, optional
        Called as ``progress(done, total)`` after each study. The total is 0 for a generator.

    Returns
    -------
    pandas.DataFrame
        The rows of `Study.assets`, with its columns from ``name`` to ``upper_limit``, and:

        - ``probability``: the share of the draws in which the asset passes a limit.
        - ``median``, ``p95``: the worst loading or voltage that half of the draws, and 95% of
          them, stay within. For a low voltage, 5% of the draws are thus below ``p95``.
        - ``mean_hours_beyond``: the time beyond the limit, on average over all draws.
        - ``replacement_cost``: the cost of the asset. It is NaN for a bus, or without a price.
        - ``expected_cost``: that cost times the probability.

        ``attrs["notes"]`` holds the notes. `write_report` takes the table, or several by name.

    Notes
    -----
    All figures are of the case "after". An overloaded asset is priced once, however far it is
    overloaded. No reinforcement is planned, and a voltage beyond its limit gets no price.

    Examples
    --------
    A line carries up to 98 kVA, so it is overloaded in one of these two draws.

    >>> import toustorage as ts
    >>> import pandapower as pp
    >>> import pandas as pd
    >>> net = pp.create_empty_network()
    >>> supply, house = pp.create_buses(net, 2, vn_kv=0.4)
    >>> _ = pp.create_ext_grid(net, supply)
    >>> _ = pp.create_line(net, supply, house, length_km=0.1, std_type="NAYY 4x50 SE")
    >>> _ = pp.create_load(net, house, p_mw=0.001, name="home")
    >>> def draw(kw):
    ...     kwh = pd.DataFrame({"home": kw}, pd.date_range("2025-01-06", periods=4, freq="h"))
    ...     sizing = ts.size(kwh, ts.Tariff(price=0.3), ts.Battery(0.1), capacity_kwh=0)
    ...     return ts.impact(net, sizing, kwh)
    >>> risk = ts.overload_risk(map(draw, [50.0, 120.0]), line_cost_per_km=60_000)
    >>> risk.loc["line 0", ["probability", "expected_cost"]].astype(float).tolist()
    [0.5, 3000.0]
    """
    if isinstance(studies, Study | Mapping) or not isinstance(studies, Iterable):
        raise InputError("overload_risk takes a list or a generator of results of `impact`.")
    tally = RiskTally(line_cost_per_km, trafo_cost)
    total = len(studies) if isinstance(studies, list | tuple) else 0
    for study in studies:
        tally.add(study)
        del study  # or it would stay in memory while the next one is made
        if progress:
            progress(len(tally.draws), total)
    return tally.table()


class RiskTally:
    """Collects the draws of one feeder, and makes the table of `overload_risk`."""

    def __init__(self, line_cost_per_km: float | None, trafo_cost: float | None) -> None:
        self.draws: list[_Draw] = []
        self._prices = {
            name: np.nan if price is None else number(name, price, 0)
            for name, price in (("line_cost_per_km", line_cost_per_km), ("trafo_cost", trafo_cost))
        }
        self._assets = pd.DataFrame()
        self._setting: dict[str, object] = {}
        self._day_count = 0

    def add(self, study: Study) -> None:
        """Keep what the table needs of one more study."""
        if not isinstance(study, Study):
            raise InputError(f"A draw must be a result of `impact`, not {type(study).__name__}.")
        assets = study.assets
        if not self.draws:
            self._assets, self._setting = assets[_DESCRIPTION], _setting(study)
            self._day_count = study.import_kw.index.normalize().nunique()
        elif not assets[_DESCRIPTION].equals(self._assets):
            raise InputError(
                f"Draw {len(self.draws) + 1} has other assets or limits than the first. Give "
                "studies of one net, with the same limits."
            )
        figures = study.table.loc["after"].reindex(_FIGURES).to_dict()
        figures["annual_kwh"] = study.annual_kwh
        for name in "price", "capacity_kwh", "power_kw":
            figures[f"grid_battery_{name}"] = getattr(study.grid_battery, name, 0.0)
        self.draws.append(
            _Draw(
                worst=assets.worst_after.to_numpy(copy=True),
                hours_beyond=assets.hours_beyond_after.to_numpy(copy=True),
                figures=figures,
                notes={_kind_of(note): note for note in study.notes},
            )
        )

    def table(self) -> pd.DataFrame:
        """The table, whose new notes are also issued as warnings."""
        if not self.draws:
            raise InputError("There are no studies. A generator can be used only once.")
        risk = self._assets.copy()
        worst = np.array([draw.worst for draw in self.draws])
        hours_beyond = np.array([draw.hours_beyond for draw in self.draws])
        risk["probability"] = (hours_beyond > 0).mean(axis=0)
        risk["median"] = _stayed_within(worst, risk, 0.5)
        risk["p95"] = _stayed_within(worst, risk, 0.95)
        risk["mean_hours_beyond"] = hours_beyond.mean(axis=0)
        risk["replacement_cost"] = risk.parallel * np.select(
            [risk.kind == "line", risk.kind == "trafo"],
            [risk.length_km * self._prices["line_cost_per_km"], self._prices["trafo_cost"]],
            np.nan,
        )
        risk["expected_cost"] = risk.probability * risk.replacement_cost

        by_draw = pd.DataFrame([draw.figures for draw in self.draws], dtype=float)
        new_notes = _notes(risk, by_draw)
        if self._day_count < DAYS_FOR_A_YEAR:
            new_notes.append(
                f"{CAUTION}the draws cover only {self._day_count:,} days. A whole year may have a "
                "higher risk, and need a larger grid battery."
            )
        warn(new_notes)
        # Only plain values, so that pandas can compare, copy and save them.
        risk.attrs = {
            **self._setting,
            "notes": (*new_notes, *self._notes_of_studies()),
            "by_draw": by_draw.to_dict("list"),
        }
        return risk

    def _notes_of_studies(self) -> list[str]:
        """Each kind of note once, in the words of the first draw that has it."""
        wordings: dict[str, Counter[str]] = {}
        for draw in self.draws:
            for kind, note in draw.notes.items():
                wordings.setdefault(kind, Counter())[note] += 1
        notes = []
        for counts in wordings.values():
            first_note = next(iter(counts))
            if counts[first_note] == len(self.draws):
                notes.append(first_note)
            else:
                extent = f"{counts.total():,} of the {len(self.draws):,} draws"
                if counts.total() == len(self.draws):
                    extent = "all draws"
                notes.append(f"{first_note} (There is a similar note in {extent}.)")
        return notes


def _kind_of(note: str) -> str:
    """Notes that differ only in figures and names are of one kind. Their last words tell which."""
    return " ".join(re.findall(r"\b[a-z_]{2,}\b(?![-\d,])", note)[-6:])


def _setting(study: Study) -> dict[str, object]:
    """What a report needs to know of the feeder, beside the table."""
    branches, buses = study.branches, study.buses
    ends = np.hstack([buses.loc[branches.from_bus], buses.loc[branches.to_bus]])
    places = dict(zip(branches.index, ends.tolist(), strict=True))
    places |= {f"bus {bus}": [x, y, x, y] for bus, x, y in buses.itertuples()}
    first_day, last_day = study.import_kw.index[[0, -1]].date
    terms = study.terms
    if battery := study.grid_battery:
        terms += (
            f" Its grid battery has {battery.capacity_kwh:,.0f} kWh and {battery.power_kw:,.0f} "
            f"kW, for a limit of {battery.limit_kw:,g} kW."
        )
    return {
        "places": places,  # by asset: the x and y of both its ends
        "currency": study.currency,
        "terms": terms,
        "days": f"{first_day} to {last_day}",
        "customer_count": len(study.customers.explode()),
    }


def _stayed_within(worst: Floats, assets: pd.DataFrame, share: float) -> Floats:
    """By asset: the value that so large a `share` of the draws is no worse than.

    `worst` is (draws, assets). A bus may be worst at a low voltage in one draw and at a high one in
    the next, so the draws are ranked by how far they are beyond the nearer limit.
    """
    above = worst - assets.upper_limit.to_numpy()
    below = assets.lower_limit.to_numpy() - worst
    order = np.argsort(np.fmax(above, below), axis=0)  # a draw without a value counts as the worst
    position = share * (len(worst) - 1)
    milder, worse = order[int(np.floor(position))], order[int(np.ceil(position))]
    columns, is_low = np.arange(worst.shape[1]), below > above
    milder_value, worse_value = worst[milder, columns], worst[worse, columns]
    between = milder_value + position % 1 * (worse_value - milder_value)
    are_on_one_side = is_low[milder, columns] == is_low[worse, columns]
    return np.asarray(np.where(are_on_one_side, between, worse_value))


def _notes(risk: pd.DataFrame, by_draw: pd.DataFrame) -> list[str]:
    notes = []
    if failed_count := (by_draw.steps_not_converged > 0).sum():
        notes.append(
            f"{CAUTION}in {failed_count:,} of the {len(by_draw):,} draws, some power flows did not "
            "converge. No asset is charged with those steps, so the true risk is higher."
        )
    for kind, price in ("line", "line_cost_per_km"), ("trafo", "trafo_cost"):
        at_risk = risk[(risk.kind == kind) & (risk.probability > 0)]
        if at_risk.replacement_cost.hasnans:
            notes.append(f"Assets that are at risk have no price. Set {option(price)}.")
    if by_draw.grid_battery_price.hasnans:
        notes.append(
            "The grid battery has no price. Give grid_battery a price_per_kwh "
            "(--grid-battery-price-per-kwh)."
        )
    if len(by_draw) < _FEW_DRAWS:
        notes.append(
            f"The probabilities are rough, because the number of draws is only {len(by_draw):,}."
        )
    return notes
