"""What the command line prints. Text is never read as markup, since it holds users' names."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from rich.box import SIMPLE_HEAD
from rich.console import Console
from rich.progress import Progress
from rich.table import Table

from toustorage.errors import CAUTION, first_few

if TYPE_CHECKING:
    from toustorage import Tariff
    from toustorage.report.wording import Section

_MOST_FILES = 5
_OUT = Console(markup=False, highlight=False, emoji=False)
_ERR = Console(markup=False, highlight=False, emoji=False, stderr=True)


def say(text: str) -> None:
    _OUT.print(text, soft_wrap=True)


def aside(text: str) -> None:
    _ERR.print(text, soft_wrap=True)


def note(text: str) -> None:
    """A caution opens the results, so it is not said twice to a terminal that shows those."""
    if not text.startswith(CAUTION):
        aside(f"Note: {text}")
    elif not _OUT.is_terminal:
        aside(text)


def table(head: Sequence[str], rows: Iterable[Sequence[str]], numbers: bool = False) -> None:
    grid = Table(box=SIMPLE_HEAD, show_header=any(head), pad_edge=False)
    rows = list(rows)
    for position, name in enumerate(head):
        if numbers and not position:  # headings wrap before names do
            longest = max((len(row[0]) for row in rows), default=0)
            grid.add_column(name, min_width=min(longest, 24), overflow="fold")
        else:
            grid.add_column(name, justify="right" if numbers else "left", overflow="fold")
    for row in rows:
        grid.add_row(*row)
    _OUT.print(grid)


def sections(found: Sequence[Section]) -> None:
    from toustorage.report.wording import cautions, shown

    for text in cautions(found):
        say(text)
    for section in found:
        say(section.answer if section is found[0] else f"{section.title}. {section.answer}")
        for frame in section.tables.values():
            frame = frame.iloc[:, : max(_OUT.width // 14, 3)]  # the page and --out have all
            rows = ([str(name), *map(shown, values)] for name, *values in frame.itertuples())
            table([frame.index.name or "", *frame.columns], rows, numbers=True)


@contextmanager
def progress_bar(doing: str) -> Iterator[Callable[[int, int], None]]:
    with Progress(console=_ERR, transient=True, disable=not _ERR.is_terminal) as bar:
        task = bar.add_task(doing, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def facts(found: Mapping[str, Any], notes: Sequence[str], faults: Iterable[str]) -> None:
    def rows(found: Mapping[str, Any]) -> Iterator[list[str]]:
        for key, value in found.items():
            if isinstance(value, Mapping):
                value = [f"{name}: {role}" for name, role in value.items()]
            text = (
                f"{value:,.{3 if abs(value) >= 1 else 6}f}"
                if isinstance(value, float)
                else repr(value)
                if key == "separator"
                else value
            )
            text = "\n".join(text) or "none" if isinstance(text, list) else text
            yield [key.replace("_", " "), "none: the tariff's clock" if text is None else str(text)]

    for text in (one for one in notes if one.startswith(CAUTION)):
        say(text)
    fleet = dict(found)
    files = fleet.pop("files")
    for file in files[:_MOST_FILES]:
        table(["", ""], rows(file))
    if len(files) > _MOST_FILES:
        say(f"And {len(files) - _MOST_FILES:,} more files, which --json lists.")
    table(["", ""], rows(fleet))
    for fault in faults:
        say(fault)


def tariff(shown: Tariff) -> None:
    def export(price: float | None) -> str:
        return (
            "as import"
            if shown.net_metering or shown.netting
            else f"{shown.export_price if price is None else price:g}"
        )

    from toustorage.tariffs.tariff import added_prices

    say(shown.name)
    rows = [
        [
            one.hours,
            one.days or "all",
            one.months or "all",
            f"{one.price:g}",
            export(one.export_price),
        ]
        for one in shown.windows
    ]
    rows.append(["all other times", "", "", f"{shown.price:g}", export(None)])
    table(["Hours", "Days", "Months", f"{shown.currency or 'Price'} per kWh", "Export"], rows)
    holidays = shown.holidays if isinstance(shown.holidays, str) else first_few(shown.holidays)
    say(f"Zone: {shown.timezone or 'that of the readings'}. Holidays: {holidays or 'none'}.")
    say(f"Fixed charge: {shown.fixed_charge_per_day:.4g} a day.")
    for text in added_prices(shown):
        say(text)
    if shown.left_out:
        say(f"Left out: {', '.join(shown.left_out)}.")
