"""The prices of ENTSO-E's Transparency Platform, as its Publication_MarketDocument has them."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError

import pandas as pd
import pyarrow as pa
from defusedxml.ElementTree import fromstring

from toustorage.errors import InputError
from toustorage.readers.readings import NoReadingsError
from toustorage.readers.tables.layout import Table

_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
_MOST_POINTS = 366 * 288


def table(text: str) -> Table:
    """A row for each interval, area and auction."""
    try:
        rows = [
            row for one in fromstring(text.lstrip()).iterfind("{*}TimeSeries") for row in _rows(one)
        ]
    except (ParseError, ValueError, TypeError, ZeroDivisionError) as error:
        raise InputError(f"the XML is damaged or cut short ({error}). Download it again.") from None
    if not rows:
        raise NoReadingsError("it has no prices. Ask ENTSO-E for a document of the type A44.")
    names = ["start", "end", "price", "area", "auction", "market", "resolution", "unit"]
    return Table([*names], [pa.array(one) for one in zip(*rows, strict=True)], conventional=True)


def _rows(series: Element) -> Iterator[tuple[str, ...]]:
    def field(element: Element, path: str, otherwise: str = "") -> str:
        return (element.findtext("{*}" + path.replace("/", "/{*}")) or otherwise).strip()

    unit = (
        f"{field(series, 'currency_Unit.name')}/{field(series, 'price_Measure_Unit.name', 'MWH')}"
    )
    market = "intraday" if field(series, "contract_MarketAgreement.type") == "A07" else "day-ahead"
    labels = field(series, "in_Domain.mRID"), f"Sequence {field(series, _SEQUENCE, '1')}", market
    for period in series.iterfind("{*}Period"):
        points = period.iterfind("{*}Point[{*}price.amount]")
        if not (
            prices := {int(field(one, "position")): field(one, "price.amount") for one in points}
        ):
            continue
        start, end = (
            pd.Timestamp(field(period, f"timeInterval/{one}")) for one in ("start", "end")
        )
        step, price = pd.Timedelta(resolution := field(period, "resolution")), ""
        if not max(prices) <= (count := (end - start) // step) <= _MOST_POINTS:
            raise ValueError(f"the points from {start} do not fit their period")
        edges = pd.date_range(start, periods=count + 1, freq=step).strftime("%Y-%m-%dT%H:%MZ")
        holds = field(series, "curveType") == "A03"  # until the next point
        for i in range(count):
            price = prices.get(i + 1, price * holds)
            yield edges[i], edges[i + 1], price, *labels, resolution, unit
