"""Reading the prices of ENTSO-E's Transparency Platform from its Publication_MarketDocument.

The XML holds time series, each with periods of numbered points. `readers.prices` calls `table`, and
then reads the result like any other table of prices.
"""

from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError

import pandas as pd
import pyarrow as pa
from defusedxml.ElementTree import fromstring

from toustorage.errors import InputError
from toustorage.readers.readings import NoReadingsError
from toustorage.readers.tables.layout import Table

_AUCTION_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
_INTRADAY_MARKET = "A07"
# In a curve of this type, a price holds until the next point that is listed.
_VARIABLE_BLOCKS = "A03"
# A year of five-minute prices. A longer period is taken as damage, before it fills the memory.
_MOST_POINTS = 366 * 288


class _EntsoeRow(NamedTuple):
    """The texts of one interval. The fields are the names of the table's columns."""

    start: str
    end: str
    price: str
    area: str
    auction: str
    market: str
    resolution: str
    unit: str


def table(text: str) -> Table:
    """The document's prices, with a row for each interval, area and auction."""
    try:
        document = fromstring(text.lstrip())
        rows = [row for series in document.iterfind("{*}TimeSeries") for row in _rows(series)]
    except (ParseError, ValueError, TypeError, ZeroDivisionError) as error:
        raise InputError(f"the XML is damaged or cut short ({error}). Download it again.") from None
    if not rows:
        raise NoReadingsError("it has no prices. Ask ENTSO-E for a document of the type A44.")
    columns = [pa.array(column) for column in zip(*rows, strict=True)]
    return Table([*_EntsoeRow._fields], columns, conventional=True)


def _rows(series: Element) -> Iterator[_EntsoeRow]:
    currency = _text(series, "currency_Unit.name")
    unit = f"{currency}/{_text(series, 'price_Measure_Unit.name', 'MWH')}"
    area = _text(series, "in_Domain.mRID")
    auction = f"Sequence {_text(series, _AUCTION_SEQUENCE, '1')}"
    is_intraday = _text(series, "contract_MarketAgreement.type") == _INTRADAY_MARKET
    market = "intraday" if is_intraday else "day-ahead"
    prices_hold = _text(series, "curveType") == _VARIABLE_BLOCKS

    for period in series.iterfind("{*}Period"):
        price_by_position = {
            int(_text(point, "position")): _text(point, "price.amount")
            for point in period.iterfind("{*}Point[{*}price.amount]")
        }
        if not price_by_position:
            continue
        resolution = _text(period, "resolution")
        edges = _interval_edges(period, resolution, last_position=max(price_by_position))
        price = ""
        for position in range(1, len(edges)):
            price = price_by_position.get(position, price if prices_hold else "")
            start, end = edges[position - 1], edges[position]
            yield _EntsoeRow(start, end, price, area, auction, market, resolution, unit)


def _interval_edges(period: Element, resolution: str, last_position: int) -> list[str]:
    """The start of each of the period's intervals, and the end of the last."""
    start = pd.Timestamp(_text(period, "timeInterval/start"))
    end = pd.Timestamp(_text(period, "timeInterval/end"))
    step = pd.Timedelta(resolution)
    intervals = (end - start) // step
    if not last_position <= intervals <= _MOST_POINTS:
        raise ValueError(f"the points from {start} do not fit their period")
    return list(pd.date_range(start, periods=intervals + 1, freq=step).strftime("%Y-%m-%dT%H:%MZ"))


def _text(element: Element, path: str, default: str = "") -> str:
    """The text at a path of tags, in any namespace."""
    return (element.findtext("{*}" + path.replace("/", "/{*}")) or default).strip()
