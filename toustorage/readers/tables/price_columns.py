"""The last stage for a table of prices: which column and which rows hold the wanted prices.

A download may have a column for each price area, or a row for each time and area, and other numbers
beside its prices. `prices.py` calls `add_prices` for each table. That function reuses the stages
`columns` and `times`, chooses one series, and has `price_units` find its unit.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from toustorage.arrays import Bools, Ints
from toustorage.errors import InputError, first_few, option
from toustorage.readers.readings import NO_TIME, Channel, Readings, ReadOptions
from toustorage.readers.tables import price_units, quantities, stamps, vocabulary
from toustorage.readers.tables.columns import Roles, identify
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.sampling import sample
from toustorage.readers.tables.times import Times, read_times
from toustorage.readers.tables.vocabulary import PRICE_WORDS

# An amount of money, such as "$12.50", "(12.50)", "12,5 ct/kWh" or "12.50-".
_CURRENCY = r"(?:[$€£¥]|[A-Z]{1,2}\$|[A-Z]{3} |kr\.? )"
_NUMBER = r"\d[\d.,]*"
_UNIT = r"(?:[^\d()-]*[kKM][wW][hH]|[$€£¥¢pc]|ct|[A-Z]{3}|kr\.?|zł|[øö]re)"
_AMOUNT = (
    rf"^\(?[-\x{{2212}}]?(?P<currency>{_CURRENCY}?)\s*-?(?P<number>{_NUMBER})"
    rf"[\s\pZ]*(?P<unit>{_UNIT}?)\)?-?$"
)
# The rest of "31.01.2024 17:00 - 31.01.2024 18:00", from the start's minutes in the first group.
_END_OF_RANGE = r"(:\d\d)( \(\w+\))? - \d+[./-]\d+[./-]\d+ .*"
# A column names areas if it raises the number of distinct rows by more than this factor. A column
# that only tells the two passes of a repeated hour apart raises it far less.
_LEAST_GROWTH_BY_AREAS = 1.1
# A column with more different texts than this holds no labels.
_MOST_LABELS = 30
_MARKET_HEADING = r"(?i)area|bidding|region|market|auction|sequence|bzn|node|^zone$"
_FIRST_AUCTION = r"(?i)^(without sequence|sequence( sequence)? 1|day-ahead)$"


class PriceOrigin(NamedTuple):
    """The currencies, and the areas, auctions and markets, that some prices are said to have."""

    currencies: set[str]
    markets: set[str]
    is_mixed: bool  # whether one table changes from one of these markets to another


class _PriceChoice(NamedTuple):
    """One of the price series that a table offers."""

    area: tuple[str, ...]  # the labels of its rows
    column_name: str  # "" in a table with one row a day
    positions: list[int]  # its column, or the slots of a table with one row a day
    name: str  # as it is shown to the user

    @property
    def texts(self) -> tuple[str, ...]:
        """All that the table says of the series."""
        return *self.area, self.column_name


def add_prices(
    readings: Readings, table: Table, wanted: str | None, unit: str | None, options: ReadOptions
) -> PriceOrigin:
    """Add a table's prices to the `readings` of its file, as a channel in whole money per kWh.

    `wanted` and `unit` are the arguments `column` and `unit` of `read_prices`.
    """
    table, had_ranges = _tidied(table)
    if had_ranges:
        options = replace(options, stamps=options.stamps or "start")
    roles = identify(table, {})
    times = _price_times(table, roles, options, readings.assumptions)
    prices_per_row = max(len(roles.slots), 1)

    labels = _area_labels(table, roles, times.time[::prices_per_row])
    choice = _choose(_choices(table, roles, labels), wanted, roles)
    is_chosen_row = (labels.to_numpy() == list(choice.area)).all(axis=1)
    prices = _parse_prices(table, choice, is_chosen_row, options)
    row_texts = [
        str(column.filter(is_chosen_row)[0])
        for column in table.columns
        if pa.types.is_string(column.type)
    ]
    origin = _origin(table, choice, is_chosen_row)
    if labels.size and _has_later_auctions(labels) and not is_chosen_row.all():
        lacking = np.setdiff1d(
            times.time[::prices_per_row], times.time[::prices_per_row][is_chosen_row]
        )
        if len(lacking):
            readings.assumptions.append(
                f"Only {choice.name!r} was read. Another auction has prices for {len(lacking):,} "
                "more times, which are left without."
            )
    factor, unit_notes = price_units.price_factor(table, choice.name, row_texts, prices, unit)

    is_chosen = np.repeat(is_chosen_row, prices_per_row)
    prices_in_time_order = prices.reshape(prices_per_row, -1).T.reshape(-1, 1)
    channel = Channel(
        flow="import",
        customers=["price"],
        who=np.zeros(len(prices), np.intp),
        time=times.time[is_chosen],
        zone=times.zone,
        values=factor * prices_in_time_order,
        is_power=True,  # like a power, a price holds throughout its step, whatever the length
        minutes=None if times.minutes is None else times.minutes[is_chosen],
        ends=times.ends,
    )
    readings.channels.append(channel.take(channel.time != NO_TIME))
    readings.assumptions += [*unit_notes, *times.assumptions]
    readings.timezone = readings.timezone or times.timezone
    side = "end" if times.ends else "start"
    readings.facts |= {"prices": choice.name, "factor": factor, "stamps": side}
    return origin


def _origin(table: Table, choice: _PriceChoice, is_chosen_row: Bools) -> PriceOrigin:
    """What the table says of the chosen prices' currency and market."""
    texts, markets, is_mixed = [choice.column_name], set[str](), False
    for position, column in enumerate(table.columns):
        if not pa.types.is_string(column.type):
            continue
        cells = pc.unique(column.filter(is_chosen_row))
        if len(cells) <= _MOST_LABELS:
            labels = [
                label for label in cells.to_pylist() if label and not quantities.is_number(label)
            ]
            texts += labels
            if re.search(_MARKET_HEADING, table.name(position)):
                named = {label for label in labels if not re.search(_FIRST_AUCTION, label)}
                markets |= named
                is_mixed |= bool(named) and len(labels) > 1
    markets.update(re.findall(r"(?i)intraday", choice.column_name.lower()))
    currencies = price_units.currencies([choice.column_name]) or price_units.currencies(texts)
    return PriceOrigin(currencies, markets, is_mixed)


def _has_later_auctions(labels: pd.DataFrame) -> bool:
    texts = (text for position in labels for text in labels[position].cat.categories)
    return any(re.search(PRICE_WORDS["later_auction"], text) for text in texts)


def _price_times(table: Table, roles: Roles, options: ReadOptions, notes: list[str]) -> Times:
    """The times of the prices. Any note on overruling a guess is added to `notes`."""
    times = read_times(table, roles, options)
    # Hourly prices from 01:00 are more likely a market's day in the next zone than end stamps.
    if times.has_guessed_ends and not (times.time % 60).any():
        times = read_times(table, roles, replace(options, stamps="start"))
        notes.append(
            f"Its days begin at 01:00. If stamps are ends of hours, set {option('stamps', 'end')}."
        )
    return times


def _tidied(table: Table) -> tuple[Table, bool]:
    """The table in a form that the stages for readings take, and whether it had ranges of stamps.

    A header of two rows is joined, a range is cut to its start, and amounts become plain numbers.
    """
    names = [str(name) for name in table.names]
    if table.title and not names[0]:
        names = [" ".join(parts).strip() for parts in zip(table.title[-1], names, strict=True)]
    columns = list(table.columns)
    had_ranges = False
    for position, column in enumerate(table.columns):
        if not pa.types.is_string(column.type):
            continue
        texts = pa.array(sample(column), pa.string())
        if stamps.matches(texts, _END_OF_RANGE).any():
            columns[position] = pc.replace_substring_regex(column, _END_OF_RANGE, r"\1")
            had_ranges = True
        elif 2 * stamps.matches(texts, _AMOUNT).sum() > len(texts):
            names[position], columns[position] = _plain_amounts(names[position], column)
    return replace(table, names=[*names], columns=columns, wide=False), had_ranges


def _plain_amounts(name: str, column: pa.Array) -> tuple[str, pa.Array]:
    """Move the currency and the unit from a column's cells to its name."""
    parts = pc.extract_regex(column, _AMOUNT)
    sign = pc.if_else(stamps.matches(column, r"[-(\x{2212}]"), "-", "")
    numbers = pc.binary_join_element_wise(sign, parts.field("number"), "")
    unit_of_row = pc.binary_join_element_wise(parts.field("currency"), parts.field("unit"), " ")
    units = sorted({str(unit).strip() for unit in pc.unique(unit_of_row)} - {""})
    if len(units) > 1:
        raise InputError(f"{name!r} mixes {first_few(units)}. Give its prices in one unit.")
    return " ".join([name, *units]).strip(), pc.if_else(parts.is_valid(), numbers, column)


def _area_labels(table: Table, roles: Roles, time_of_row: Ints) -> pd.DataFrame:
    """The columns of text that tell rows of the same time apart, or that have one text in all."""
    others = {*roles.dates, *roles.times, *roles.ordinals, *roles.slots, *roles.numbers, roles.zone}
    keys = pd.DataFrame({"time": time_of_row})
    distinct_rows = len(np.unique(time_of_row))
    for position, column in enumerate(table.columns):
        if position in others:
            continue
        texts, text_of_row = stamps.distinct(column)
        if len(texts) > 1:
            rows_with_column = len(keys.assign(text=text_of_row).drop_duplicates())
            # A later auction must not stand in where the first has no price.
            names_auctions = any(
                re.search(PRICE_WORDS["later_auction"], str(text)) for text in texts
            )
            if rows_with_column <= _LEAST_GROWTH_BY_AREAS * distinct_rows and not names_auctions:
                continue
            distinct_rows = rows_with_column
        elif not any(texts):
            continue
        keys[position] = pd.Categorical.from_codes(text_of_row, list(map(str, texts)))
    return keys.drop(columns="time")


def _choices(table: Table, roles: Roles, labels: pd.DataFrame) -> list[_PriceChoice]:
    """Every combination of an area and a column of numbers."""
    filled = [position for position in roles.numbers if sample(table.columns[position])]
    numeric = filled or roles.numbers
    if not numeric and not roles.slots:
        raise InputError("no column holds numbers. Give it one of prices.")
    positions_by_name = {table.name(position): [position] for position in numeric}
    positions_by_name = positions_by_name or {"": roles.slots}
    areas = labels.drop_duplicates().to_numpy().tolist() if len(labels.columns) else [[]]
    is_varying = [labels[position].nunique() > 1 for position in labels]

    choices = []
    for area in areas:
        telling_labels = [label for label, varies in zip(area, is_varying, strict=True) if varies]
        for column_name, positions in positions_by_name.items():
            name = " ".join([*telling_labels, column_name]).strip()
            choices.append(_PriceChoice(tuple(area), column_name, positions, name))
    return choices


def _choose(all_choices: list[_PriceChoice], wanted: str | None, roles: Roles) -> _PriceChoice:
    """The one choice that has the `wanted` name and looks most like day-ahead prices."""

    def has_decimals(choice: _PriceChoice) -> bool:
        return choice.positions[0] not in roles.integers

    choices = all_choices if wanted is None else _best_named(all_choices, str(wanted))
    for is_preferred in _is_first_auction, _has_price_unit, _is_named_as_price, has_decimals:
        choices = [choice for choice in choices if is_preferred(choice)] or choices
    if len(choices) != 1:
        trouble = "it has several prices" if choices else f"no prices are named like {wanted!r}"
        listed = first_few((repr(choice.name) for choice in choices or all_choices), 20)
        raise InputError(f"{trouble}. Set {option('column')} to one of: {listed}.")
    return choices[0]


def _best_named(choices: list[_PriceChoice], wanted: str) -> list[_PriceChoice]:
    """The choices that match best: in a whole text, its start, any part of it, or word by word."""
    wanted = wanted.casefold()
    tests: list[Callable[[str], bool]] = [
        lambda text: text == wanted,
        lambda text: text.startswith(wanted),
        lambda text: wanted in text,
        lambda text: all(word in text for word in wanted.split()),
    ]
    for fits in tests:
        fitting = [
            choice
            for choice in choices
            if any(fits(text.casefold()) for text in (*choice.texts, choice.name))
        ]
        if fitting:
            return fitting
    return []


def _is_first_auction(choice: _PriceChoice) -> bool:
    return not any(re.search(PRICE_WORDS["later_auction"], text) for text in choice.texts)


def _has_price_unit(choice: _PriceChoice) -> bool:
    """Whether the unit is one of money per energy. A traded volume is in plain MWh."""
    text = choice.column_name or " ".join(choice.texts)
    return bool(price_units.stated_factor(text) and re.search(r"/|per[ _]", text))


def _is_named_as_price(choice: _PriceChoice) -> bool:
    pattern = f"{PRICE_WORDS['names']}|{PRICE_WORDS['per_mwh']}"
    return bool(re.search(pattern, vocabulary.normalized(choice.column_name)))


def _parse_prices(
    table: Table, choice: _PriceChoice, is_chosen_row: Bools, options: ReadOptions
) -> NDArray[np.float64]:
    """The numbers in the chosen rows, one column after the other."""
    cells = pa.concat_arrays(
        [table.columns[position].filter(is_chosen_row) for position in choice.positions]
    )
    prices, garbled_cells = quantities.read_numbers(
        cells, options.decimal, table.commas_separate, watts=False
    )
    if len(garbled_cells):
        cell = garbled_cells[0]
        chosen_rows = np.flatnonzero(is_chosen_row)
        place = table.where(chosen_rows[cell % len(chosen_rows)])
        raise InputError(
            f"{place}: {cells[cell].as_py()!r} is not a price. Correct or empty the cell."
        )
    if np.isnan(prices).all():
        raise InputError(f"{choice.name!r} is empty. Choose another with {option('column')}.")
    return prices
