"""Printing to the terminal, with Rich.

Results go to standard output. Notes, errors and progress go to standard error. Text is never read
as Rich's markup, because it holds names from users' files.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any

from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.table import Table

from toustorage.errors import CAUTION, first_few
from toustorage.progress import STDERR

if TYPE_CHECKING:
    import pandas as pd

    from toustorage import Tariff
    from toustorage.report.wording import Section

# `inspect` prints a table for each file, and a folder may hold thousands.
_MAX_FILES = 5
# A table keeps as many columns as fit the terminal, within these. The report and --out have all.
_MIN_COLUMNS, _MAX_COLUMNS = 3, 6
_PADDING = 3  # between two columns
# In a table of numbers, the headings wrap before a row's name does, up to this width of the name.
_UNWRAPPED_NAME_WIDTH = 24

_STDOUT = Console(markup=False, highlight=False, emoji=False)
_waiting_cautions: list[str] = []


def print_line(text: str) -> None:
    """Print to standard output, and leave any wrapping to the terminal."""
    _STDOUT.print(text, soft_wrap=True)


def print_to_stderr(text: str) -> None:
    """Print to standard error, and leave any wrapping to the terminal."""
    STDERR.print(text, soft_wrap=True)


def print_note(text: str) -> None:
    """Print a note. A caution is kept back, because it opens the results."""
    if text.startswith(CAUTION):
        _waiting_cautions.append(text)
    else:
        print_to_stderr(f"Note: {text}")


def _print_cautions(cautions: Iterable[str]) -> None:
    """Print the cautions of some results, and any others that have come up, each only once."""
    for caution in dict.fromkeys([*cautions, *_waiting_cautions]):
        print_line(caution)
        if STDERR.is_terminal and not _STDOUT.is_terminal:  # or the user would not see it
            print_to_stderr(caution)
    _waiting_cautions.clear()


def print_waiting_cautions() -> None:
    """Print the cautions of a command that has ended without showing them."""
    while _waiting_cautions:
        print_to_stderr(_waiting_cautions.pop(0))


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], is_numeric: bool = False
) -> None:
    """Print a table. A numeric table has names in its first column and aligns the others right."""
    table = Table(box=SIMPLE_HEAD, show_header=any(headings), pad_edge=False)
    rows = list(rows)
    for position, heading in enumerate(headings):
        if is_numeric and position == 0:
            name_width = max((len(name) for name, *_ in rows), default=0)
            min_width = min(name_width, _UNWRAPPED_NAME_WIDTH)
            table.add_column(heading, min_width=min_width, overflow="fold")
        else:
            table.add_column(heading, justify="right" if is_numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    _STDOUT.print(table)


def print_sections(sections: Sequence[Section]) -> None:
    """Print the cautions, and then each section's summary and tables."""
    from toustorage.report.wording import cautions

    _print_cautions(cautions(sections))
    for section in sections:
        is_first = section is sections[0]
        print_line(section.summary if is_first else f"{section.title}. {section.summary}")
        for table in section.tables.values():
            _print_figures(table)


def _print_figures(table: pd.DataFrame) -> None:
    """Print as many columns as fit. Cases that stand side by side go on in further blocks."""
    from toustorage.report.wording import format_value

    cells = table.astype(object).map(format_value)
    name_width = max(map(len, map(str, [table.index.name or "", *table.index])))
    room = _STDOUT.width - min(name_width, _UNWRAPPED_NAME_WIDTH) - _PADDING
    # A heading may wrap between its words.
    widths = [
        max(map(len, [*str(heading).split(), *column, ""])) + _PADDING
        for heading, column in cells.items()
    ]
    fitting_count = sum(width <= room for width in accumulate(widths))
    count = min(max(fitting_count, _MIN_COLUMNS), _MAX_COLUMNS)
    rows = ([str(name), *values] for name, *values in cells.iloc[:, :count].itertuples())
    print_table([table.index.name or "", *map(str, table.columns[:count])], rows, is_numeric=True)
    if count < len(widths) and table.index.name is None:
        _print_figures(table.iloc[:, count:])


def print_facts(facts: Mapping[str, Any], notes: Sequence[str], faults: Iterable[str]) -> None:
    """Print what `inspect` understood: of each file under "files", and then of them all."""
    _print_cautions(note for note in notes if note.startswith(CAUTION))
    overall_facts = dict(facts)
    facts_by_file = overall_facts.pop("files")
    for file_facts in facts_by_file[:_MAX_FILES]:
        _print_fact_table(file_facts)
    if len(facts_by_file) > _MAX_FILES:
        print_line(f"And {len(facts_by_file) - _MAX_FILES:,} more files, which --json lists.")
    _print_fact_table(overall_facts)
    for fault in faults:
        print_line(fault)


def print_tariff(tariff: Tariff) -> None:
    """Print a tariff's windows as a table, and its other terms below."""
    from toustorage.tariffs.description import added_prices

    print_line(tariff.name)
    rows = [
        [
            window.hours,
            window.days or "all",
            window.months or "all",
            f"{window.price:g}",
            _format_export_price(tariff, window.export_price),
        ]
        for window in tariff.windows
    ]
    rows.append(
        ["all other times", "", "", f"{tariff.price:g}", _format_export_price(tariff, None)]
    )
    print_table(
        ["Hours", "Days", "Months", f"{tariff.currency or 'Price'} per kWh", "Export"], rows
    )
    holidays = tariff.holidays if isinstance(tariff.holidays, str) else first_few(tariff.holidays)
    zone = tariff.timezone or "that of the readings"
    print_line(f"Zone: {zone}. Holidays: {holidays or 'none'}.")
    print_line(f"Fixed charge: {tariff.fixed_charge_per_day:.4g} a day.")
    for text in added_prices(tariff):
        print_line(text)
    if tariff.left_out:
        print_line(f"Left out: {', '.join(tariff.left_out)}.")


def _print_fact_table(facts: Mapping[str, object]) -> None:
    rows = [[name.replace("_", " "), _format_fact(name, value)] for name, value in facts.items()]
    print_table(["", ""], rows)


def _format_fact(name: str, value: object) -> str:
    if isinstance(value, Mapping):
        value = [f"{column}: {role}" for column, role in value.items()]
    if isinstance(value, float):
        decimals = 3 if abs(value) >= 1 else 6
        return f"{value:,.{decimals}f}"
    if name == "separator":
        return repr(value)  # so that a tab or a space can be seen
    if isinstance(value, list):
        return "\n".join(value) or "none"
    if value is None:  # a time zone that the file does not name
        return "none: the tariff's clock"
    return str(value)


def _format_export_price(tariff: Tariff, window_price: float | None) -> str:
    if tariff.net_metering or tariff.netting:
        return "as import"
    price = tariff.export_price if window_price is None else window_price
    return f"{price:g}"
