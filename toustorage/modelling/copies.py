"""Copies of customers, so that a small sample can stand for many homes.

Identical copies would all peak at the same moment. Copies that are moved in time would lose what
real homes have in common: the cold day, the clear day, their timers and their prices. So a copy
takes each day from the same customer on a *similar* day, which is a day on which the whole sample
drew the same, but for chance. Where no day is similar, the copy keeps the day as it is.

Copy 0 is the customer as recorded. Feeder studies and `estimate_meters` use this module.
"""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from toustorage.arrays import Bools, Floats, Ints
from toustorage.inputs.meters import Meters, positions, with_gaps_filled
from toustorage.readers.nets import Label
from toustorage.tariffs.calendars import DAY_MINUTES

# A similar day is sought so many days to either side, which keeps the season and its prices.
_REACH_DAYS = 35
# By how much the mean profiles of similar days may differ beyond chance, as a share of their level.
_TOLERATED_SHARE = 0.1
# The same for any single step, so that a timer or a price spike of one day is kept too.
_TOLERATED_SHARE_IN_STEP = 0.25
# In a single step, a difference of up to so many standard errors is put down to chance.
_STANDARD_ERRORS = 3
# Over a whole day, up to so many times the variance that chance gives on average is put down to it.
_CHANCE_MARGIN = 2
# A customer keeps the days on which they export more than this share of their highest export.
_HIGH_EXPORT_SHARE = 0.5
# The copies of a day come from only so many of its most similar days, itself included. Less similar
# days would wear down the highest peaks, which errs on the unsafe side. Further copies repeat
# these.
DISTINCT_COPIES = 6
# More customers than this add little to the judgement of which days are similar.
_JUDGING_CUSTOMERS = 128


class _WholeDays(NamedTuple):
    """The days that have all their steps. A day on which the clocks change is not among them."""

    steps: Ints  # (days, steps of a day)
    number: Ints  # by day: the days since 1970
    is_weekend: Bools


def as_separate_customers(
    sample: Meters, loads: Mapping[Label, Hashable | list[Hashable] | list[str]]
) -> tuple[Meters, Mapping[Label, Hashable | list[Hashable] | list[str]]]:
    """The readings of the customers at these loads, and the loads with their names.

    Each further copy of a customer in a list becomes a customer of its own, such as "home #2".
    """
    copy_counts: Counter[str] = Counter()
    copy_by_name: dict[Hashable, tuple[Hashable, int]] = {}

    def named_copy(customer: Hashable, is_listed: bool) -> Hashable:
        number = copy_counts[str(customer)] if is_listed else 0
        copy_counts[str(customer)] += 1
        name = f"{customer} #{number + 1}" if number else customer
        copy_by_name[name] = customer, number
        return name

    renamed: dict[Label, Hashable | list[Hashable]] = {
        load: [named_copy(customer, True) for customer in customers]
        if isinstance(customers, list)
        else named_copy(customers, False)
        for load, customers in loads.items()
    }
    customers, copy_numbers = zip(*copy_by_name.values(), strict=True)
    columns, numbers = positions(sample.kwh.columns, customers), np.array(copy_numbers)
    if not numbers.any() or (columns < 0).any():  # placing the customers reports unknown ones
        return sample, loads
    names = pd.Index(list(copy_by_name), name="customer")
    kwh = pd.DataFrame(Copier(sample).net_kwh(columns, numbers), sample.kwh.index, names)
    originals = sample.kwh.columns[columns]
    solar_kwh = sample.solar_kwh.reindex(columns=originals).set_axis(names, axis=1)
    note = (
        f"A sample of {originals.nunique():,} stands for {len(names):,} customers. The copies take "
        "each day from a similar day, where there is one."
    )
    separate = replace(
        sample,
        kwh=kwh,
        coarsest_minutes=sample.coarsest_minutes.iloc[columns].set_axis(names),
        faults={name: text for name, text in sample.faults.items() if name in names},
        solar_kwh=solar_kwh.dropna(axis=1, how="all"),
        assumptions=(*sample.assumptions, note),
    )
    return separate, renamed


class Copier:
    """Makes any copies of the customers of a sample.

    In its methods, `columns` are the customers' positions, and `numbers` say which copy of each.
    """

    def __init__(self, sample: Meters) -> None:
        self._sample = sample
        self._has_solar_apart = sample.kwh.columns.isin(sample.solar_kwh.columns)

    def net_kwh(self, columns: Ints, numbers: Ints) -> Floats:
        """(steps, copies): the readings. Solar that is recorded apart stays on its own days."""
        net_kwh = np.asfortranarray(self._sample.kwh.to_numpy(np.float32).T[columns].T)
        for position in np.flatnonzero(numbers):
            column = columns[position]
            load_kwh = self._load_kwh[:, column]
            moved_kwh = load_kwh[self._source_steps(column, numbers[position])]
            net_kwh[:, position] += moved_kwh - load_kwh
        return net_kwh

    def forecast_kwh(self, by_customer_kwh: Floats, columns: Ints, numbers: Ints) -> Floats:
        """(steps, copies): a forecast of the customers' solar, moved wherever that solar is."""
        forecast_kwh = by_customer_kwh[:, columns]
        for position in np.flatnonzero((numbers > 0) & ~self._has_solar_apart[columns]):
            source_steps = self._source_steps(columns[position], numbers[position])
            forecast_kwh[:, position] = forecast_kwh[source_steps, position]
        return forecast_kwh

    def _source_steps(self, column: int, number: int) -> Ints:
        """By step: the step of the customer's readings that this copy takes."""
        days, is_fixed = self._days, self._is_fixed[:, column]
        source_steps = np.arange(len(self._sample.kwh))
        ranked_days, similar_counts = self._similar_days
        all_days = np.arange(len(days.steps))
        source_days = ranked_days[all_days, number % DISTINCT_COPIES % similar_counts]
        moves = ~is_fixed & ~is_fixed[source_days]
        source_steps[days.steps[moves]] = days.steps[source_days[moves]]
        return source_steps

    @cached_property
    def _load_kwh(self) -> Floats:
        """(steps, customers): the readings without any solar that is recorded apart."""
        kwh, solar_kwh = self._sample.kwh, self._sample.solar_kwh
        load_kwh = np.array(kwh, np.float32, order="F")
        if not solar_kwh.empty:
            load_kwh += np.nan_to_num(solar_kwh.reindex(columns=kwh.columns))
        return load_kwh

    @cached_property
    def _days(self) -> _WholeDays:
        steps_per_day = max(DAY_MINUTES // self._sample.interval_minutes, 1)
        dates = self._sample.kwh.index.tz_localize(None).to_numpy().astype("datetime64[D]")
        dates, first_steps, step_counts = np.unique(dates, return_index=True, return_counts=True)
        is_whole = step_counts == steps_per_day
        return _WholeDays(
            steps=first_steps[is_whole, None] + np.arange(steps_per_day),
            number=dates[is_whole].astype(int),
            is_weekend=~np.is_busday(dates[is_whole]),
        )

    @cached_property
    def _is_fixed(self) -> Bools:
        """(days, customers): the days that neither move nor stand in for another day.

        These are the days with a gap, and those of high export from solar that is not apart.
        """
        by_day_kwh = self._load_kwh[self._days.steps]
        export_kwh = np.fmax.reduce(-by_day_kwh, axis=1, initial=0)
        has_high_export = export_kwh > _HIGH_EXPORT_SHARE * export_kwh.max(axis=0, initial=0)
        return np.asarray(np.isnan(by_day_kwh).any(axis=1) | has_high_export)

    @cached_property
    def _similar_days(self) -> tuple[Ints, Ints]:
        """For each day: all days from the most similar on, and how many of those are similar."""
        load_kwh = self._load_kwh[:, ~np.isnan(self._load_kwh).all(axis=0)]
        stride = -(-load_kwh.shape[1] // _JUDGING_CUSTOMERS)  # rounded up
        judged_kwh = with_gaps_filled(pd.DataFrame(load_kwh[:, ::stride], self._sample.kwh.index))
        distance = _distances(judged_kwh.to_numpy()[self._days.steps], self._days)
        return np.argsort(distance, axis=1, kind="stable"), (distance < np.inf).sum(axis=1)


def _distances(kwh: Floats, days: _WholeDays) -> Floats:
    """(days, days): how far apart two days' mean profiles are, or infinity if not similar.

    `kwh` is (days, steps of a day, customers). Each day is nearest to itself.
    """
    day_count, _, customer_count = kwh.shape
    mean_kwh = kwh.mean(axis=2)
    level_kwh = np.sqrt((mean_kwh**2).mean(axis=1))
    deviation_kwh = kwh - mean_kwh[..., None]
    distance = np.full((day_count, day_count), np.inf)
    np.fill_diagonal(distance, -1)

    for offset in range(1, min(_REACH_DAYS + 1, day_count)):
        earlier, later = np.arange(day_count - offset), np.arange(offset, day_count)
        difference_kwh = np.abs(mean_kwh[offset:] - mean_kwh[:-offset])
        # Customers also change from day to day by chance. How much that moves their mean follows
        # from how differently they change. One customer alone shows no chance at all.
        scatter_kwh = deviation_kwh[offset:] - deviation_kwh[:-offset]
        chance_variance = np.einsum("dsc,dsc->ds", scatter_kwh, scatter_kwh)
        chance_variance /= max(customer_count * (customer_count - 1), 1)

        common_variance = (difference_kwh**2 - _CHANCE_MARGIN * chance_variance).mean(axis=1)
        largest_kwh = (difference_kwh - _STANDARD_ERRORS * np.sqrt(chance_variance)).max(axis=1)
        lower_level_kwh = np.minimum(level_kwh[earlier], level_kwh[later])
        is_similar = (
            (common_variance <= (_TOLERATED_SHARE * lower_level_kwh) ** 2)
            & (largest_kwh <= _TOLERATED_SHARE_IN_STEP * lower_level_kwh)
            & (days.is_weekend[earlier] == days.is_weekend[later])
            & (days.number[later] - days.number[earlier] <= _REACH_DAYS)
        )
        pair_distance = np.where(is_similar, (difference_kwh**2).mean(axis=1), np.inf)
        distance[earlier, later] = distance[later, earlier] = pair_distance
    return distance
