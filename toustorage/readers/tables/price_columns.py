"""The last stage for a table of prices: which column and rows are wanted, and in what unit."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from toustorage.arrays import Bools, Floats, Ints
from toustorage.errors import InputError, first_few, option
from toustorage.readers.readings import Channel, Readings, ReadOptions
from toustorage.readers.tables import columns, quantities, stamps, vocabulary
from toustorage.readers.tables.columns import Roles, sample
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.times import read_times

MOST_PER_KWH = 5  # no currency's usual price per MWh is lower
_WORDS = vocabulary.DATA["prices"]
_SIGN = r"(?:[$€£¥]|[A-Z]{1,2}\$|[A-Z]{3} |kr\.? )"
_NUMBER = r"\d[\d.,]*"
_UNIT = r"(?:[^\d()-]*[kKM][wW][hH]|[$€£¥¢pc]|ct|[A-Z]{3}|kr\.?|zł|[øö]re)"
_AMOUNT = (
    rf"^\(?[-\x{{2212}}]?(?P<sign>{_SIGN}?)\s*-?(?P<number>{_NUMBER})"
    rf"[\s\pZ]*(?P<unit>{_UNIT}?)\)?-?$"
)
_Option = tuple[str, ...]  # the labels of some rows, then the name of a column
_RANGE = r"(:\d\d)( \(\w+\))? - \d+[./-]\d+[./-]\d+ .*"


def add(
    file: Readings, table: Table, wanted: str | None, unit: str | None, options: ReadOptions
) -> None:
    table, ranged = _tidied(table)
    options = replace(options, stamps=options.stamps or "start") if ranged else options
    roles = columns.identify(table, {})
    when, count = read_times(table, roles, options), max(len(roles.slots), 1)
    is_guess = when.ends and "--stamps" in str(when.assumptions)
    if is_guess and not (when.time % 60).any():  # more likely a day of the next zone
        when = read_times(table, roles, replace(options, stamps="start"))
        file.assumptions.append(
            f"Its days begin at 01:00. If stamps are ends of hours, set {option('stamps', 'end')}."
        )
    name, own, rows = _chosen(table, roles, when.time[::count], wanted)
    cells = pa.concat_arrays([table.columns[i].filter(rows) for i in own])
    values, garbled = quantities.read_numbers(cells, options.decimal, table.commas_separate, False)
    for cell in garbled:
        raise InputError(
            f"{table.where(np.flatnonzero(rows)[cell % rows.sum()])}: {cells[cell].as_py()!r} is "
            "not a price. Correct or empty the cell."
        )
    if np.isnan(values).all():
        raise InputError(f"{name!r} is empty. Choose another with {option('column')}.")
    texts = [str(one.filter(rows)[0]) for one in table.columns if pa.types.is_string(one.type)]
    factor = _factor(unit, name, texts, table, values, file.assumptions)
    rows = np.repeat(rows, count)
    # A price is to its interval what a power is: it holds throughout, whatever the length.
    channel = Channel(
        flow="import",
        customers=["price"],
        who=np.zeros(len(values), np.intp),
        time=when.time[rows],
        zone=when.zone,
        values=factor * values.reshape(count, -1).T.reshape(-1, 1),
        is_power=True,
        minutes=None if when.minutes is None else when.minutes[rows],
        ends=when.ends,
    )
    file.channels.append(channel.take(channel.time != -1))
    file.assumptions += when.assumptions
    file.timezone = file.timezone or when.timezone
    file.facts |= {"prices": name, "factor": factor, "stamps": "end" if when.ends else "start"}


def _tidied(table: Table) -> tuple[Table, bool]:
    """With a header of two rows joined, ranges of times cut to their start, and plain numbers.

    Also whether there were such ranges.
    """
    names, cells, ranged = list(map(str, table.names)), list(table.columns), False
    if table.title and not names[0]:
        names = [" ".join(pair).strip() for pair in zip(table.title[-1], names, strict=True)]
    for i, column in enumerate(cells):
        head = pa.array(sample(column) if pa.types.is_string(column.type) else [], "string")
        if stamps.matches(head, _RANGE).any():
            cells[i], ranged = pc.replace_substring_regex(column, _RANGE, r"\1"), True
        elif 2 * stamps.matches(head, _AMOUNT).sum() > len(head):
            parts = pc.extract_regex(column, _AMOUNT)
            sign = pc.if_else(stamps.matches(column, r"[-(\x{2212}]"), "-", "")
            plain = pc.binary_join_element_wise(sign, parts.field("number"), "")
            cells[i] = pc.if_else(parts.is_valid(), plain, column)
            marks = pc.binary_join_element_wise(parts.field("sign"), parts.field("unit"), " ")
            marks = sorted({str(one).strip() for one in pc.unique(marks)} - {""})
            if marks[1:]:
                raise InputError(
                    f"{names[i]!r} mixes {first_few(marks)}. Give its prices in one unit."
                )
            names[i] = " ".join([names[i], *marks]).strip()
    return replace(table, names=[*names], columns=cells, wide=False), ranged


def _chosen(
    table: Table, roles: Roles, time: Ints, wanted: str | None
) -> tuple[str, list[int], Bools]:
    """The name, the columns and the rows of the prices. Text that tells rows apart names areas."""
    timed = {*roles.dates, *roles.times, *roles.ordinals, *roles.slots, roles.zone}
    frame, kinds = pd.DataFrame({"time": time}), len(np.unique(time))
    for i in sorted({*range(len(table.names))} - timed - {*roles.numbers}):
        texts, codes = stamps.distinct(table.columns[i])
        more = len(frame.assign(own=codes).drop_duplicates()) if texts[1:] else kinds
        if more > 1.1 * kinds or (len(texts) == 1 and texts[0]):
            frame[i], kinds = pd.Categorical.from_codes(codes, list(map(str, texts))), more
    labels = frame.drop(columns="time")
    varying = [i for i in labels if labels[i].nunique() > 1]
    numeric = [i for i in roles.numbers if sample(table.columns[i])] or roles.numbers
    series = {str(table.names[i]): [i] for i in numeric} or {"": roles.slots}
    if not (numeric or roles.slots):
        raise InputError("no column holds numbers. Give it one of prices.")
    areas = labels.drop_duplicates().to_numpy().tolist() if len(labels.columns) else [[]]
    options = [(*area, name) for area in areas for name in series]

    def shown(one: _Option) -> str:
        return " ".join([*(one[labels.columns.get_loc(i)] for i in varying), one[-1]]).strip()

    if wanted is not None:
        options = _named(options, shown, str(wanted))
    for is_likely in (
        lambda one: not any(re.search(_WORDS["later_auction"], text) for text in one),
        lambda one: _per_kwh(name := one[-1] or " ".join(one)) and re.search(r"/|per[ _]", name),
        lambda one: re.search(f"{_WORDS['names']}|{_WORDS['per_mwh']}", vocabulary.plain(one[-1])),
        lambda one: series[one[-1]][0] not in roles.integers,
    ):
        options = list(filter(is_likely, options)) or options
    if len(options) != 1:
        trouble = "it has several prices" if options else f"no prices are named like {wanted!r}"
        options = options or [(*area, name) for area in areas for name in series]
        listed = first_few((repr(shown(one)) for one in options), 20)
        raise InputError(f"{trouble}. Set {option('column')} to one of: {listed}.")
    *area, name = options[0]
    return shown(options[0]), series[name], (labels.to_numpy() == area).all(axis=1)


def _named(options: list[_Option], shown: Callable[[_Option], str], wanted: str) -> list[_Option]:
    """Those that match best: in a whole name, its start, any part, or word by word."""
    wanted = wanted.casefold()
    names = {one: [text.casefold() for text in (*one, shown(one))] for one in options}
    tests: list[Callable[[str, str], bool]] = [str.__eq__, str.startswith, str.__contains__]
    tests.append(lambda text, _: all(word in text for word in wanted.split()))
    found = (
        [one for one in options if any(test(text, wanted) for text in names[one])] for test in tests
    )
    return next(filter(None, found), [])


def _factor(
    unit: str | None, name: str, texts: list[str], table: Table, values: Floats, notes: list[str]
) -> float:
    """From the option; or the name, the row's other cells and the title; or the prices' size."""
    places = [unit] if unit else [name, *texts, " ".join(map(" ".join, table.title))]
    if factor := next(filter(None, map(_per_kwh, map(str, places))), None):
        return factor
    usual, words = np.nanmedian(np.abs(values)), vocabulary.plain(name)
    if not unit and re.search(rf"\b({_WORDS['per_mwh']})\b", words):
        return 1e-3
    if not unit and re.search(r"\b(pence|cents?|ct)\b", words):
        return 0.01
    whole = re.search(r"[€$£]|\b(eur|usd|gbp|aud|chf)\b", f"{name} {words}")
    if unit or not (whole or (table.conventional and usual < MOST_PER_KWH)):
        raise InputError(
            f"nothing says what unit {unit or name!r} is in. Set {option('unit', 'EUR/MWh')}, or "
            "ct/kWh or kWh."
        )
    per = "MWh" if usual > MOST_PER_KWH else "kWh"
    notes.append(
        f"The prices were taken as per {per}, by their size. If not, set {option('unit')}."
    )
    return 1e-3 if usual > MOST_PER_KWH else 1


def _per_kwh(text: str) -> float | None:
    """What makes a price in the unit that `text` names one in whole money per kWh."""
    words = vocabulary.plain(text.replace("GBp", "pence").replace("¢", "ct"))
    words = re.sub(r"\b([km])(?:ilo|ega) ?watt hours?", r"\1wh", words)
    unit = re.search(r"((?:\S+ ){0,3})\b([km]) ?wh\b", words)
    if unit is None:
        return None
    is_small = re.search(rf"\b({'|'.join(_WORDS['hundredths'])})\b", unit[1])
    return (0.01 if is_small and unit[2] == "k" else 1) / (1000 if unit[2] == "m" else 1)
