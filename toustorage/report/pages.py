"""One self-contained HTML page from any results."""

import base64
import io
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace
from importlib.resources import files
from os import PathLike
from pathlib import Path

import jinja2
import matplotlib
from matplotlib.figure import Figure

from toustorage.errors import InputError
from toustorage.files import replacing
from toustorage.readers.fleets import FleetSource
from toustorage.report.sections import Result, sections_for
from toustorage.report.wording import Drawing, Section, cautions, shown

_MOST_NOTES, _MOST_KEYS = 50, 6


def write_report(
    path: str | PathLike[str],
    *results: Result,
    meters: FleetSource | None = None,
    label: str = "",
) -> None:
    """Write a page on a `Sizing`, a `Study`, or the table of any study.

    The first result gives the headline. With `meters`, a sizing also shows one customer in detail.
    Scenarios, as {name: study}, are compared in one table and one set of figures. So are studies of
    one feeder with different ways of charging.
    """
    if not results:
        raise InputError("A report needs at least one result, such as a sizing.")
    write_page(Path(path), sections_for(results, meters), label)


def write_page(path: Path, sections: list[Section], label: str = "") -> None:
    template = (files(__package__) / "page.html").read_text("utf-8")
    notes = list(dict.fromkeys(note for section in sections for note in section.notes))
    first = cautions(sections)
    notes = [note for note in notes if note not in first]
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"And {len(notes) - _MOST_NOTES:,} more."]
    # A sentence ends before a capital, which a figure's decimal point does not.
    headline, *rest = re.split(r"(?<=\.) (?=[A-Z])", sections[0].answer, maxsplit=1)
    keys: dict[str, str] = {}
    for section in sections:
        keys |= {name: text for name, text in section.key.items() if name not in keys}
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined).render(
        label=label,
        headline=headline,
        key=[*keys.items()][:_MOST_KEYS],
        sections=[replace(sections[0], answer="".join(rest)), *sections[1:]],
        assumptions=dict.fromkeys(text for section in sections for text in section.assumptions),
        cautions=first,
        notes=notes,
        picture=_picture,
        cell=shown,
    )
    with replacing(path) as draft:
        draft.write_text(page, "utf-8")


def _picture(draw: Drawing) -> str:
    figure, svg = Figure((5.0, 3.2), layout="constrained"), io.BytesIO()
    draw(ax=figure.subplots())
    with matplotlib.rc_context({"svg.hashsalt": "toustorage"}), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph"
        )  # the tables show every name in the browser's fonts
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


def write_picture(path: Path, panels: Mapping[str, Drawing]) -> None:
    """Figures side by side on one scale, each under its title."""
    figure = Figure((5 * len(panels), 3.4), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for ax, (title, draw) in zip(axes, panels.items(), strict=True):
        draw(ax=ax).set_title(title, loc="left", pad=26, fontweight="bold")
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)
