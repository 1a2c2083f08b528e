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
# Ten years of quarter hours, for each of three auctions. A document with more intervals is taken as
# damage, before it fills the memory.
_MOST_INTERVALS = 1_100_000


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
        interval_count = sum(map(_interval_count, document.iterfind("{*}TimeSeries/{*}Period")))
        all_series = document.iterfind("{*}TimeSeries") if interval_count <= _MOST_INTERVALS else ()
        rows = [row for series in all_series for row in _rows(series)]
    except (ParseError, ValueError, TypeError, ZeroDivisionError) as error:
        raise InputError(f"the XML is damaged or cut short ({error}). Download it again.") from None
    if interval_count > _MOST_INTERVALS:
        raise InputError(
            f"its periods hold {interval_count:,} intervals, and at most {_MOST_INTERVALS:,} are "
            "read. Download fewer years or areas."
        )
    if not rows and (reason := _text(document, "Reason/text")):
        raise InputError(f"ENTSO-E sent no prices, and says: {reason!r}. Ask it again.")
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


def _interval_count(period: Element) -> int:
    start = pd.Timestamp(_text(period, "timeInterval/start"))
    end = pd.Timestamp(_text(period, "timeInterval/end"))
    return max(int((end - start) // pd.Timedelta(_text(period, "resolution"))), 0)


def _interval_edges(period: Element, resolution: str, last_position: int) -> list[str]:
    """The start of each of the period's intervals, and the end of the last."""
    start, intervals = pd.Timestamp(_text(period, "timeInterval/start")), _interval_count(period)
    if last_position > intervals:
        raise ValueError(f"the points from {start} do not fit their period")
    edges = pd.date_range(start, periods=intervals + 1, freq=pd.Timedelta(resolution))
    return list(edges.strftime("%Y-%m-%dT%H:%MZ"))


def _text(element: Element, path: str, default: str = "") -> str:
    """The text at a path of tags, in any namespace."""
    return (element.findtext("{*}" + path.replace("/", "/{*}")) or default).strip()
