"""The section on a table from `bill`: what the customers pay, by month."""

import pandas as pd

from toustorage.report.wording import Section, format_money

_BILL_PARTS = "energy", "demand", "fixed", "minimum"


def bill_section(table: pd.DataFrame) -> Section:
    """The fleet's bill by month. A part of the bill that is always zero is left out."""
    charged_parts = [part for part in _BILL_PARTS if table[part].any()]
    by_month = table[["total", *charged_parts]].groupby("month").sum()
    rows = by_month.rename(index=str, columns=str.title).rename_axis("Month").map("{:,.2f}".format)
    customers = table.index.unique("customer")
    who_pays = (
        f"{customers[0]} pays" if len(customers) == 1 else f"{len(customers):,} customers pay"
    )
    total = format_money(table.total.sum(), table.attrs.get("currency", ""))
    return Section(
        "The bill",
        f"{who_pays} {total} from {rows.index[0]} to {rows.index[-1]}.",
        tables={"By month and part, for all customers together.": rows},
        notes=table.attrs.get("notes", ()),
    )
