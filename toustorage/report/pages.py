"""Writing the report: one HTML page that holds its figures and needs no other file.

`write_report` turns results into sections and fills the template `page.html` with them. The
command line makes the sections itself, because it prints them too, and calls `write_page`.
"""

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

from toustorage.errors import InputError, warn
from toustorage.files import replacing
from toustorage.readers.fleets import FleetSource
from toustorage.report.sections import Result, page_sections
from toustorage.report.wording import Drawing, Section, cautions, distinct, format_value

# A large fleet can have notes on thousands of customers.
_MAX_NOTES = 50
# The boxes under the headline are meant to be taken in at a glance.
_MAX_HIGHLIGHTS = 6
# A sentence ends with a point before a capital or a quote, which a decimal point never is.
_SENTENCE_BREAK = r"(?<=\.) (?=[A-Z“])"


def write_report(
    path: str | PathLike[str],
    *results: Result,
    meters: FleetSource | None = None,
    label: str = "",
) -> None:
    """Write one HTML page on any results, with their figures, tables, assumptions and notes.

    The page needs no other file and no network, so it can be sent as it is.

    Parameters
    ----------
    path : str or path-like
        The file to write. An existing file is replaced.
    *results : Sizing, Run, Study, TariffComparison, SharedBattery, DataFrame or mapping
        One or more results, as they were returned. A table may come from `bill`, `sweep`, `pool`,
        `randomness`, `outages`, `adoption_sweep`, `hosting_capacity` or `overload_risk`. The
        results are shown in this order, and the first gives the page its headline.
    meters : Meters, pandas.DataFrame or path, optional
        The readings, in any form that `scan_meters` takes. With them, the section on a sizing also
        shows one typical customer in detail. If the first result is the sizing of one customer, the
        page is written for that client.
    label : str, default ""
        A few words above the headline, such as the name of the project.

    Notes
    -----
    Scenarios, given as ``{name: study}``, are compared in one table and one set of figures. So are
    studies of one feeder that each have another charging mode. Options, given as
    ``{name: risk}``, are set side by side with their costs. All tables from `outages` share one
    section.

    Examples
    --------
    >>> import toustorage as ts
    >>> import pandas as pd
    >>> times = pd.date_range("2025-01-06", periods=24 * 28, freq="h")
    >>> kwh = pd.DataFrame({"home": 1.0}, times)
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> sizing = ts.size(kwh, tariff, ts.Battery.ideal(0.1))
    >>> ts.write_report("report.html", sizing, label="One home")
    >>> from pathlib import Path
    >>> "One home" in Path("report.html").read_text("utf-8")
    True
    """
    if not results:
        raise InputError("A report needs at least one result, such as a sizing.")
    write_page(Path(path), page_sections(results, meters), label)


def write_page(path: Path, sections: list[Section], label: str = "") -> None:
    """Draw the sections' figures and write the page."""
    if path.suffix.lower() == ".pdf":
        warn([f"{path} holds HTML. For a PDF, give a name in .html, and print it from a browser."])
    first_section, *later_sections = sections
    headline, *remainder = re.split(_SENTENCE_BREAK, first_section.summary, maxsplit=1)
    template = jinja2.Template(
        (files(__package__) / "page.html").read_text("utf-8"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    page = template.render(
        label=label,
        headline=headline,
        highlights=_highlights(sections),
        sections=[replace(first_section, summary="".join(remainder)), *later_sections],
        assumptions=distinct(text for section in sections for text in section.assumptions),
        cautions=cautions(sections),
        notes=_other_notes(sections),
        picture=_svg_url,
        cell=format_value,
    )
    with replacing(path) as draft:
        draft.write_text(page, "utf-8")


def write_picture(path: Path, panels: Mapping[str, Drawing]) -> None:
    """Write an image file of figures side by side on one scale, each under its title."""
    figure = Figure((5 * len(panels), 3.4), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False).ravel()
    for ax, (title, draw) in zip(axes, panels.items(), strict=True):
        draw(ax=ax).set_title(title, loc="left", pad=26, fontweight="bold")
    with replacing(path) as draft:
        figure.savefig(draft, dpi=110)


def _highlights(sections: list[Section]) -> list[tuple[str, str]]:
    """Labels and values for the top of the page. Where labels repeat, the first value is kept."""
    highlights: dict[str, str] = {}
    for section in sections:
        for label, value in section.highlights.items():
            highlights.setdefault(label, value)
    return list(highlights.items())[:_MAX_HIGHLIGHTS]


def _other_notes(sections: list[Section]) -> list[str]:
    """The notes for the end of the page: all but the cautions, which stand at the top."""
    top_notes = cautions(sections)
    all_notes = distinct(note for section in sections for note in section.notes)
    notes = [note for note in all_notes if note not in top_notes]
    if len(notes) > _MAX_NOTES:
        return [*notes[:_MAX_NOTES], f"And {len(notes) - _MAX_NOTES:,} more."]
    return notes


def _svg_url(draw: Drawing) -> str:
    """Draw a figure, and return it as a data URL that an image tag can hold."""
    figure = Figure((5.0, 3.2), layout="constrained")
    draw(ax=figure.subplots())
    svg = io.BytesIO()
    # With a fixed salt and no date, the same results always give the same file.
    with matplotlib.rc_context({"svg.hashsalt": "toustorage"}), warnings.catch_warnings():
        # Matplotlib's font lacks some scripts. The tables show every name in the browser's fonts.
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"
