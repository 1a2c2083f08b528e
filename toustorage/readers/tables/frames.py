"""DataFrames and Parquet files, as tables whose columns are already typed."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from toustorage.errors import InputError
from toustorage.readers.readings import Readings, ReadOptions
from toustorage.readers.tables import dates, vocabulary
from toustorage.readers.tables.channels import read_tables
from toustorage.readers.tables.layout import Table

# Under a time index, any other set of columns is a set of customers.
_OWN_NAMES = {"kwh", "pv_kwh", "import_kwh", "export_kwh"}


def read_frame(frame: pd.DataFrame | pd.Series, options: ReadOptions) -> Readings:
    readings = read_tables([_frame_table(frame, options)], options, {"format": "DataFrame"})
    for channel in readings.channels:  # the very same zone, so that results align with the frame
        channel.zone = getattr(frame.index, "tz", None) or channel.zone
    return readings


def _frame_table(frame: pd.DataFrame | pd.Series, options: ReadOptions) -> Table:
    frame = frame.to_frame(frame.name or "customer 1") if isinstance(frame, pd.Series) else frame
    if frame.empty:
        raise InputError("it has no readings, so no days are observed.")
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError("its columns have several levels. Give each customer one plain column.")
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    names, series = list(frame.columns), [column for _, column in frame.items()]
    timed = isinstance(frame.index, pd.DatetimeIndex)
    wide = timed and not options.columns and not _is_long(frame)
    if frame.index.nlevels > 1 or not pd.api.types.is_integer_dtype(frame.index):
        levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
        names, series = [level.name or "time" for level in levels] + names, levels + series
    return Table(names, [_arrow(one) for one in series], conventional=True, wide=wide)


def _is_long(frame: pd.DataFrame) -> bool:
    names = {str(name) for name in frame.columns}
    texts = (name for name, kind in frame.dtypes.items() if kind.kind not in "biuf")
    ranks = [vocabulary.customer_rank(str(name)) for name in texts]
    labelled = "customer" in names or any(rank is not None for rank in ranks)
    return (labelled and len(names) > 1) or bool(names & _OWN_NAMES)


def _arrow(values: pd.Series | pd.Index) -> pa.Array:
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed types
        array = None
    # Arrow would give stamps with different offsets the offset of the first.
    if array is None or (values.dtype == object and pa.types.is_timestamp(array.type)):
        array = pa.array([None if pd.isna(one) else str(one) for one in values], pa.string())
    return _typed(array)


def _typed(array: pa.Array, coded: bool = False) -> pa.Array:
    """An array in one piece, of numbers, dates or plain text. Customers may stay `coded`."""
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type) and not coded:
        array = array.dictionary_decode()
    kind = array.type
    if kind in (pa.large_string(), pa.string_view(), pa.bool_()) or pa.types.is_time(kind):
        return pc.cast(array, pa.string())
    return array


def _time_index(schema: pa.Schema) -> str | None:
    """The column that was a DataFrame's time index."""
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    names = (name for name in stored if isinstance(name, str) and name in schema.names)
    return next((name for name in names if pa.types.is_timestamp(schema.field(name).type)), None)


def arrow_table(table: pa.Table, options: ReadOptions) -> Table:
    if _time_index(table.schema):
        return _frame_table(table.to_pandas(), options)
    if not len(table):
        raise InputError("it has no readings, so no days are observed.")
    counts = (one.name for one in table.schema if not pa.types.is_timestamp(one.type))
    table = table.drop_columns([name for name in counts if name.startswith("__index_level_")])
    names = table.column_names
    columns = [_typed(table[name], vocabulary.customer_rank(name) is not None) for name in names]
    if not any(pa.types.is_temporal(one.type) or pa.types.is_string(one.type) for one in columns):
        names, columns = dates.of_numbers(names, columns)
    return Table(names, columns, conventional=True)
