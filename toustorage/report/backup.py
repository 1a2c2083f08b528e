"""What there is to say about outages: what a reserve buys, and what it costs."""

from collections.abc import Sequence
from functools import partial

import pandas as pd

from toustorage.report import figures
from toustorage.report.figures.studies import backup_label
from toustorage.report.wording import Section, amount

_SHOWN_HOURS = 1, 4, 8, 12, 24, 48, 72


def is_outages(result: object) -> bool:
    return isinstance(result, pd.DataFrame) and "critical" in result.attrs


def outages(tables: Sequence[pd.DataFrame]) -> Section:
    """Each is of `outages`, with another reserve or critical share."""
    first, last = tables[0], tables[-1]
    lengths = [hours for hours in _SHOWN_HOURS if all(hours in one for one in tables)]
    rows = pd.DataFrame(
        [100 * one[lengths].mean().rename("{} h (%)".format) for one in tables],
        pd.Index(map(backup_label, tables), name="Backup"),
    ).assign(**{"Net saving": [one.attrs["annual_net_saving"] for one in tables]})
    hours, currency = max(one for one in lengths if one <= 8), first.attrs["currency"]
    answer = (
        f"With {rows.index[0]}, a customer gets through {first[hours].mean():.0%} of outages of "
        f"{hours} hour{'s' * (hours > 1)}, on average."
    )
    if len(tables) > 1:
        cost = first.attrs["annual_net_saving"] - last.attrs["annual_net_saving"]
        answer += (
            f" With {rows.index[-1]} it is {last[hours].mean():.0%}, which "
            f"{'costs' if cost >= 0 else 'saves'} the fleet {amount(abs(cost), currency)} a year."
        )
    return Section(
        "Outages",
        answer,
        {"The mean customer's share of outages survived.": partial(figures.outages, tables)},
        {"Outages survived, by their length. The saving is the fleet's, for a year.": rows},
        [
            "An outage starts at every step, and ends when the critical load cannot be met in "
            "full. The battery and the solar are taken to run without the grid."
        ],
        [note for one in tables for note in one.attrs["notes"]],
    )
