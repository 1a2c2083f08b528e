"""The section on tables from `outages`: what a backup reserve buys, and what it costs."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from toustorage.errors import how_many
from toustorage.report import figures
from toustorage.report.figures.studies import backup_label
from toustorage.report.wording import Section, format_money

# The lengths of outage that get a column in the table.
_TABLE_HOURS = 1, 4, 8, 12, 24, 48, 72
# The summary speaks of outages of this length, or of the longest below it that the table has.
_SUMMARY_HOURS = 8


def is_outage_table(result: object) -> bool:
    """Whether a result came from `outages`."""
    return isinstance(result, pd.DataFrame) and "critical" in result.attrs


def outages_section(tables: Sequence[pd.DataFrame]) -> Section:
    """Compare tables from `outages`, each with another reserve or critical load."""
    lengths_hours = [hours for hours in _TABLE_HOURS if all(hours in table for table in tables)]
    survived_percent = [100 * table[lengths_hours].mean() for table in tables]
    rows = pd.DataFrame(survived_percent, pd.Index(map(backup_label, tables), name="Backup"))
    rows = rows.rename(columns="{} h (%)".format)
    rows["Net saving"] = [table.attrs["annual_net_saving"] for table in tables]
    summary_hours = max(hours for hours in lengths_hours if hours <= _SUMMARY_HOURS)
    figure_caption = "The share of outages that the mean customer survives."
    table_caption = "Outages survived, by their length. The net saving is the fleet's, per year."
    return Section(
        "Outages",
        _summary(tables, summary_hours),
        figures={figure_caption: partial(figures.outages, tables)},
        tables={table_caption: rows},
        assumptions=[
            "An outage starts at every step, and ends when the critical load cannot be met in "
            "full. The battery and the solar are assumed to run without the grid."
        ],
        notes=[note for table in tables for note in table.attrs["notes"]],
    )


def _summary(tables: Sequence[pd.DataFrame], hours: int) -> str:
    """How many outages of this length are survived in the first table, and in the last."""
    first, last = tables[0], tables[-1]
    length = how_many(hours, "hour", "hours")
    summary = (
        f"With {backup_label(first)}, a customer gets through {first[hours].mean():.0%} of outages "
        f"of {length}, on average."
    )
    if len(tables) > 1:
        lost_saving = first.attrs["annual_net_saving"] - last.attrs["annual_net_saving"]
        verb = "costs" if lost_saving >= 0 else "saves"
        summary += (
            f" With {backup_label(last)} it is {last[hours].mean():.0%}, which {verb} the fleet "
            f"{format_money(abs(lost_saving), first.attrs['currency'])} a year."
        )
    return summary
