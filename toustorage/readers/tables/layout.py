"""The second stage for tables: finding headers and readings among titles, totals and blank rows."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from toustorage.arrays import Bools, Ints
from toustorage.errors import InputError, check_choice, first_few, option
from toustorage.readers.readings import NoReadingsError
from toustorage.readers.tables import dates, quantities, stamps, vocabulary
from toustorage.readers.tables.cells import Cells, turned


@dataclass
class Table:
    """Named Arrow arrays, of text or already typed, with one reading or one day in a row."""

    names: list[Hashable]
    columns: list[pa.Array]
    lines: Any = None  # each row's line in its file
    title: list[list[str]] = field(default_factory=list)  # the rows above the header
    commas_separate: bool = True  # if so, a point is a decimal point
    conventional: bool = False  # made by a program: kWh and start stamps, unless it says otherwise
    sheet: str = ""  # its name, if a workbook has several that count
    wide: bool = False  # known to be a column of times and then one for each customer

    def where(self, row: int) -> str:
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{place} of {self.sheet}" if self.sheet else place


def spread(count: int, first: int, others: int) -> Ints:
    """The first rows, and some from all over."""
    return np.union1d(np.arange(min(count, first)), np.arange(0, count, count // others + 1))


def dated_rows(cells: Cells) -> Bools:
    """Which rows have a date in the first column that has many."""
    probe = spread(len(cells.widths), 200, 200)
    for pattern in stamps.PUNCTUATED_DATE, stamps.DATE:
        found = [stamps.matches(column.take(probe), pattern).sum() for column in cells.columns]
        if 4 * max(found, default=0) > (len(probe) if pattern != stamps.DATE else 0):
            anchor = next(i for i, count in enumerate(found) if 2 * count > max(found))
            return stamps.matches(cells.columns[anchor], stamps.DATE)
    return np.zeros(len(cells.widths), bool)


def _with_dates(cells: Cells, file_name: str) -> tuple[Cells, Bools]:
    """Turned if its stamps run across the header, and with any dates that it only implies."""
    head = pa.array([column[0].as_py() for column in cells.columns if len(column)], pa.string())
    if len(head) > 3 and 2 * stamps.matches(head, stamps.PUNCTUATED_DATE).sum() > len(head):
        cells = turned(cells, int(stamps.matches(head, stamps.DATE).argmax()))
    if (dated := dated_rows(cells)).sum() > 2 or not cells.columns:  # a title may have two
        return cells, dated
    columns = dates.made(cells.columns, file_name)
    widths = cells.widths + len(columns) - len(cells.columns)
    return (cells := cells._replace(columns=columns, widths=widths)), dated_rows(cells)


def tables(cells: Cells, file_name: str = "") -> list[Table]:
    """A table for each different header. Blocks under the same header are joined."""
    cells, dated = _with_dates(cells, file_name)
    if not dated.any():
        raise NoReadingsError(
            "no column of dates was found. A table of readings needs one, such as "
            f"2024-01-31 17:30. If its cells are not told apart, set {option('separator')}."
        )
    undated = np.flatnonzero(~dated)
    texts = zip(*(column.take(undated).to_pylist() for column in cells.columns), strict=True)
    others = {int(row): list(text) for row, text in zip(undated, texts, strict=True) if any(text)}
    headers = _headers(others, dated)
    top = min(headers, default=int(dated.argmax()))
    title = [[column[row].as_py() for column in cells.columns] for row in range(min(top, 100))]
    _refuse_lost_rows(cells, others, headers, top)

    owner = np.searchsorted([*headers], np.arange(len(dated))) - 1
    if not headers:
        headers, owner = {top: [f"column {i + 1}" for i in range(len(cells.columns))]}, 0 * owner
    blocks: dict[tuple[str, ...], list[int]] = {}
    for block, names in enumerate(headers.values()):
        blocks.setdefault(tuple(names), []).append(block)
    found = []
    for header, own in blocks.items():
        rows = np.flatnonzero(dated & np.isin(owner, own))
        table = Table(list(header), [one.take(rows) for one in cells.columns], rows + 1, title)
        table.commas_separate = cells.facts.get("separator", ",") == ","
        _refuse_ragged(table, cells.widths[rows], cells.widths[[*headers][own[0]]])
        found += _side_by_side(table)
    return found


def of_workbook(
    sheets: dict[str, Cells], wanted: str | None, file_name: str
) -> dict[str, list[Table]]:
    """By sheet: that named; or all with many rows, if they go on from one another."""
    if wanted is not None:
        check_choice("sheet", wanted, sheets)
    found, errors = {}, []
    for name, cells in sheets.items():
        try:
            found[name] = tables(cells, file_name) if wanted in (None, name) else []
        except InputError as error:
            errors.append((int(dated_rows(cells).sum()), error))
    sizes = {name: sum(len(one.lines) for one in own) for name, own in found.items()}
    least = max([0, *sizes.values(), *(size for size, _ in errors)]) / 10
    large = {name: found[name] for name, size in sizes.items() if size > least}
    size, worst = max(errors, key=lambda pair: pair[0], default=(0, None))
    if size > least or not large:
        raise worst or InputError("the workbook has no sheet. Save it again.")
    if len(large) == 1:
        return large
    days = [set(_dates(own[0])) for own in large.values()]
    shared = sum(map(len, days)) - len(set().union(*days))
    words = [set(vocabulary.plain(str(own[0].names)).split()) for own in large.values()]
    unlike = 2 * len(set.intersection(*words)) < len(set.union(*words))
    if unlike or 2 * shared > min(map(len, days)):
        repair = option("sheet", next(iter(large)))
        raise InputError(f"several sheets hold readings: {first_few(large)}. Set {repair}.")
    return {name: [replace(one, sheet=name) for one in own] for name, own in large.items()}


def _dates(table: Table) -> Any:
    return next(one for one in table.columns if stamps.matches(one[:1], stamps.DATE)[0]).to_pylist()


def _side_by_side(table: Table) -> list[Table]:
    """Where the first column's name comes again, another table starts."""
    starts = [i for i, name in enumerate(table.names) if i == 0 or name == table.names[0] != ""]
    found = []
    for start, stop in pairwise([*starts, len(table.names)]) if starts[1:] else ():
        rows = np.flatnonzero(stamps.matches(table.columns[start], "."))
        columns = [one.take(rows) for one in table.columns[start:stop]]
        names, lines = table.names[start:stop], table.lines[rows]
        found.append(replace(table, names=names, columns=columns, lines=lines))
    return [one for one in found if len(one.lines)] or [table]


def _headers(others: dict[int, list[str]], dated: Bools) -> dict[int, list[str]]:
    """The header above each run of dated rows, by its row."""
    edges = np.flatnonzero(np.diff(dated, prepend=False, append=False)).reshape(-1, 2)
    headers: dict[int, list[str]] = {}
    for floor, (start, stop) in zip([0, *edges[:-1, 1]], edges, strict=True):
        above = [row for row in range(start - 1, floor - 1, -1) if _names_columns(others.get(row))]
        if not (names := others[above[0]] if above else []):
            continue
        only_units = not any(
            vocabulary.beyond(name, "units", "other_commodity") for name in names[1:]
        )
        over = others[above[1]] if above[1:] and only_units else []
        if over and (sum(map(bool, over)) > 2 or vocabulary.customer_rank(over[0]) is None):
            names = [" ".join(pair).strip() for pair in zip(over, names, strict=True)]
        # Dates in title lines look like a table of a row or two.
        if len(headers) == 1 and dated[:start].sum() <= min(2, stop - start):
            (first,) = headers.values()
            reshaped = sum(map(bool, first)) != sum(map(bool, names))
            if reshaped or (_is_like(names, []) and not any(map(vocabulary.flow, first))):
                headers.clear()
        if not headers or _is_like(names, next(iter(headers.values()))):
            headers[above[0]] = names
    return headers


def _names_columns(row: list[str] | None) -> bool:
    filled = [cell for cell in row or () if cell]
    if row and not row[0] and len(filled) == 1:  # a Series with an unnamed index, or a lone unit
        return not quantities.is_number(filled[0])
    numbers = sum(map(quantities.is_number, filled))
    return len(filled) >= 2 and not (numbers and vocabulary.has("total", filled[0]))


def _is_like(names: list[str], first: list[str]) -> bool:
    """Whether a row in the middle of a file is another header, and not a garbled reading."""
    return names == first or not any(map(quantities.is_number, names))


def _refuse_lost_rows(cells: Cells, others: dict[int, list[str]], headers: Any, top: int) -> None:
    """A row with a number but no date is a total, or a reading that must not go missing quietly."""
    for row, text in others.items():
        filled = [cell for cell in text if cell]
        if row <= top or row in headers or any(vocabulary.has("total", cell) for cell in filled):
            continue
        cut = row == len(cells.widths) - 1 and len(filled) == 1 and filled[0][0].isdigit()
        if (cut or any(map(quantities.is_number, filled[1:]))) and not _is_sum(cells, row):
            raise InputError(
                f"line {row + 1} ({', '.join(filled)[:60]}) has no date that can be read. "
                "Correct the line or remove it."
            )


def _is_sum(cells: Cells, row: int) -> bool:
    """Whether some cell of a row is the total of those above it."""
    for column in cells.columns[1:] if not cells.columns[0][row].as_py()[:1].isdigit() else ():
        with suppress(InputError):
            *above, own = quantities.read_numbers(column[: row + 1], None, False, False)[0]
            if (
                own
                and np.count_nonzero(np.nan_to_num(above)) > 2
                and np.isclose(np.nansum(above), own, 1e-3)
            ):
                return True
    return False


def _refuse_ragged(table: Table, widths: Ints, header_width: int) -> None:
    named = max(i for i, name in enumerate(table.names) if name) + 1
    for column in table.columns[named:]:
        row = pc.index(pc.match_substring_regex(column, r"^\d"), pa.scalar(True)).as_py()
        if row >= 0 and (table.commas_separate or named >= header_width):
            raise InputError(
                f"{table.where(row)} has more cells than the header. If commas are both separator "
                "and decimal mark, export the file again with semicolons. If it has no "
                "column names, add them."
            )
    if len(widths) > 1 and widths[-1] < min(named, widths[:-1].min()):
        raise InputError(f"{table.where(-1)} is cut short. Download the file again, or remove it.")
