"""DataFrames and Parquet files, as tables whose columns are already typed.

Such data has no titles or totals, so it skips the stages `cells` and `layout`. The `Table` that is
made here goes on to `channels.read_tables`, as a table from a text file does.
"""

from collections.abc import Hashable

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from toustorage.errors import InputError
from toustorage.readers.readings import Readings, ReadOptions
from toustorage.readers.tables import dates, vocabulary
from toustorage.readers.tables.channels import read_tables
from toustorage.readers.tables.layout import Table

# These name a series. Under a time index, any other set of columns is a set of customers.
_SERIES_NAMES = {"kwh", "pv_kwh", "import_kwh", "export_kwh"}
_NUMERIC_DTYPE_KINDS = "biuf"  # booleans, signed and unsigned integers, and floats


def read_frame(frame: pd.DataFrame | pd.Series, options: ReadOptions) -> Readings:
    """The readings in a DataFrame or a Series."""
    readings = read_tables([_frame_table(frame, options)], options, {"format": "DataFrame"})
    # With the very same zone object, results align with the frame.
    for channel in readings.channels:
        channel.zone = getattr(frame.index, "tz", None) or channel.zone
    return readings


def arrow_table(table: pa.Table, options: ReadOptions) -> Table:
    """The `Table` for the rows of a Parquet file."""
    if _has_time_index(table.schema):
        return _frame_table(table.to_pandas(), options)
    if not len(table):
        raise InputError("it has no readings, so no days are observed.")
    # pandas stores an index without a name, such as row numbers, under such a name.
    unnamed_indexes = [
        field.name
        for field in table.schema
        if field.name.startswith("__index_level_") and not pa.types.is_timestamp(field.type)
    ]
    table = table.drop_columns(unnamed_indexes)
    names = table.column_names
    columns = [
        _plain_array(table[name], keep_dictionary=vocabulary.customer_rank(name) is not None)
        for name in names
    ]
    may_have_dates = any(
        pa.types.is_temporal(column.type) or pa.types.is_string(column.type) for column in columns
    )
    if not may_have_dates:
        names, columns = dates.from_typed_columns(names, columns)
    return Table(names, columns, conventional=True)


def _has_time_index(schema: pa.Schema) -> bool:
    """Whether pandas wrote the file from a DataFrame with times in its index."""
    index_names = (schema.pandas_metadata or {}).get("index_columns", [])
    return any(
        pa.types.is_timestamp(schema.field(name).type)
        for name in index_names
        if isinstance(name, str) and name and name in schema.names
    )


def _frame_table(frame: pd.DataFrame | pd.Series, options: ReadOptions) -> Table:
    """A frame's columns, after the levels of its index unless that only numbers the rows."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame(frame.name or "customer 1")
    if frame.empty:
        raise InputError("it has no readings, so no days are observed.")
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError("its columns have several levels. Give each customer one plain column.")
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()

    has_time_index = isinstance(frame.index, pd.DatetimeIndex)
    is_wide = has_time_index and not options.columns and not _is_long(frame)
    names: list[Hashable] = list(frame.columns)
    columns = [column for _, column in frame.items()]
    if frame.index.nlevels > 1 or not pd.api.types.is_integer_dtype(frame.index):
        levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
        names = [level.name or "time" for level in levels] + names
        columns = levels + columns
    return Table(names, [_to_arrow(column) for column in columns], conventional=True, wide=is_wide)


def _is_long(frame: pd.DataFrame) -> bool:
    """Whether a frame has a column of customers, or columns that are named for series."""
    names = {str(name) for name in frame.columns}
    has_customer_column = "customer" in names or any(
        vocabulary.customer_rank(str(name)) is not None
        for name, dtype in frame.dtypes.items()
        if dtype.kind not in _NUMERIC_DTYPE_KINDS
    )
    return (has_customer_column and len(names) > 1) or bool(names & _SERIES_NAMES)


def _to_arrow(values: pd.Series | pd.Index) -> pa.Array:
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # mixed types
        array = None
    # Arrow would give stamps with different offsets the offset of the first.
    if array is None or (values.dtype == object and pa.types.is_timestamp(array.type)):
        array = pa.array([None if pd.isna(cell) else str(cell) for cell in values], pa.string())
    return _plain_array(array)


def _plain_array(array: pa.Array, *, keep_dictionary: bool = False) -> pa.Array:
    """An array in one piece, of numbers, dates or plain text.

    `keep_dictionary` is for the column of customers, whose names are far smaller as codes.
    """
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    if pa.types.is_dictionary(array.type) and not keep_dictionary:
        array = array.dictionary_decode()
    is_read_as_text = array.type in (pa.large_string(), pa.string_view(), pa.bool_())
    if is_read_as_text or pa.types.is_time(array.type):
        return pc.cast(array, pa.string())
    return array
