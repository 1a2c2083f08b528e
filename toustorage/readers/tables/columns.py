"""The third stage for tables: the role of each column, from its content and its name.

`identify` finds the customers, the times, the numbers, and the texts that describe each row. It
reads only a sample of most columns. `times` and `reading_columns` then work from the `Roles`.
"""

import re
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

import pyarrow as pa

from toustorage.errors import first_few
from toustorage.readers.readings import NoReadingsError, column_option
from toustorage.readers.tables import quantities, stamps, time_columns, vocabulary
from toustorage.readers.tables.layout import Table
from toustorage.readers.tables.sampling import sample

_Content: TypeAlias = Literal["date", "time", "integer", "number", "text"]

# With at most seven digits, a number can be neither a compact date nor an identifier.
_PLAIN_NUMBER = re.compile(r"-?\d{1,7}(?:[.,]\d+)?")
# Whole numbers of nine digits or more are taken for the numbers of meters or accounts.
_SMALLEST_IDENTIFIER = 10**8
_IDENTIFIER = r"'?\d{9,}"
# A column with more different texts is free text, and holds no labels.
_MOST_LABELS = 30


@dataclass
class Roles:
    """The positions of a table's columns, by what they hold.

    Attributes
    ----------
    dates
        Dates, perhaps with their times of day.
    times
        Times of day that go with a column of plain dates.
    ordinals
        A column that numbers the steps of each day, and perhaps one that divides each hour.
    zone
        The name of each stamp's offset from UTC, such as CET or CEST.
    slots
        In a table with one row a day: the readings, with a column for each time of day.
    customer
        The name of each row's customer.
    unit
        The unit of each row's readings.
    labels
        Texts that say what each row measures, such as "Import" or "Off-peak".
    attributes
        Texts that sound like labels but describe the customers, such as their kind of heating.
    status
        Texts that say whether a reading is valid or estimated.
    numbers
        The other columns of numbers, except those to which the user has given a role.
    integers
        Those of `numbers` that hold only whole numbers.
    """

    dates: list[int] = field(default_factory=list)
    times: list[int] = field(default_factory=list)
    ordinals: list[int] = field(default_factory=list)
    zone: int | None = None
    slots: list[int] = field(default_factory=list)
    customer: int | None = None
    unit: int | None = None
    labels: list[int] = field(default_factory=list)
    attributes: list[int] = field(default_factory=list)
    status: list[int] = field(default_factory=list)
    numbers: list[int] = field(default_factory=list)
    integers: list[int] = field(default_factory=list)


def identify(table: Table, given: dict[str, str]) -> Roles:
    """The roles of a table's columns. `given` has the roles that the user has set, by name."""
    if table.wide:
        return Roles(dates=[0], numbers=list(range(1, len(table.names))))
    names = [str(name) for name in table.names]
    user_roles = {position: given[name] for position, name in enumerate(names) if name in given}
    contents = {
        position: _content(column)
        for position, column in enumerate(table.columns)
        if user_roles.get(position) != "ignore"
    }
    unassigned = [position for position in contents if position not in user_roles]

    def set_by_user(role: str) -> list[int]:
        return [position for position in user_roles if user_roles[position] == role]

    def holding(positions: list[int], *wanted: _Content) -> list[int]:
        return [position for position in positions if contents[position] in wanted]

    roles = Roles()
    if set_by_user("customer"):
        roles.customer = set_by_user("customer")[0]
    else:
        roles.customer = _find_customer(table, unassigned, contents)
    unassigned = [position for position in unassigned if position != roles.customer]

    may_tell_time = set_by_user("time") or [
        position
        for position in unassigned
        if position == 0 or not vocabulary.has("ignored", names[position])
    ]
    roles.dates, roles.times = time_columns.matching_dates_and_times(
        table, holding(may_tell_time, "date"), holding(may_tell_time, "time")
    )
    if not roles.dates:
        raise NoReadingsError(
            f"none of the columns ({first_few(names, 8)}) holds the readings' dates. A DataFrame "
            f"needs a DatetimeIndex or a column of times; {column_option('NAME', 'time')} names "
            "one."
        )
    numeric = [position for position in holding(unassigned, "number", "integer") if names[position]]
    has_times_of_day = roles.times or time_columns.times_of_day_in(table.columns[roles.dates[0]])
    if not has_times_of_day:
        roles.slots = time_columns.find_slots(names, numeric)
        if not roles.slots:
            integers = holding(may_tell_time, "integer")
            roles.ordinals = time_columns.find_ordinals(table, roles.dates[0], integers, user_roles)

    for position in holding(unassigned, "text"):
        _assign_text_column(table, position, roles, given)
    if not roles.slots:
        roles.numbers = [position for position in numeric if position not in roles.ordinals]
        roles.integers = holding(roles.numbers, "integer")
    return roles


def is_attribute(table: Table, position: int, customer_position: int | None) -> bool:
    """Whether a column stays the same for each customer, or throughout if there is only one."""
    columns = {str(position): table.columns[position]}
    if customer_position is not None:
        columns[str(customer_position)] = table.columns[customer_position]
    combinations = pa.table(columns).group_by(list(columns), use_threads=False).aggregate([])
    if customer_position is None:
        return len(combinations) == 1
    return len(combinations) == len(combinations[str(customer_position)].unique())


def _content(column: pa.Array) -> _Content:
    """What most of a column's cells hold. Identifiers count as text."""
    dtype = column.type
    if pa.types.is_timestamp(dtype) or pa.types.is_date(dtype):
        return "date"
    if pa.types.is_floating(dtype) or pa.types.is_decimal(dtype) or pa.types.is_null(dtype):
        return "number"
    texts = [str(cell) for cell in sample(column)]
    if pa.types.is_integer(dtype):
        return "text" if min(map(int, texts), default=0) >= _SMALLEST_IDENTIFIER else "integer"
    if all(map(_PLAIN_NUMBER.fullmatch, texts)):  # most columns are, and the other tests take long
        return "integer" if texts and all(map(str.isdigit, texts)) else "number"
    if _most_match(texts, stamps.DATE):
        return "date"
    if _most_match(texts, stamps.TIME):
        return "time"
    if 2 * sum(map(quantities.is_number, texts)) < len(texts):
        return "text"
    if all(re.fullmatch(_IDENTIFIER, text) for text in texts):
        return "text"
    return "integer" if all(text.lstrip("'").isdigit() for text in texts) else "number"


def _most_match(texts: list[str], pattern: str) -> bool:
    return bool(2 * stamps.matches(pa.array(texts), pattern).sum() > len(texts))


def _find_customer(table: Table, positions: list[int], contents: dict[int, _Content]) -> int | None:
    """The column with the best name for customers, among those whose cells can be customers."""
    ranks = {}
    for position in positions:
        name, column = table.name(position), table.columns[position]
        rank = vocabulary.customer_rank(name)
        if rank is None or (contents[position] == "number" and name.lower() != "customer"):
            continue
        texts = set(map(str, sample(column)))
        if not texts:
            continue
        # A vaguer name than "customer" may head the series of one site, or only count the rows.
        if rank > 0 and (any(map(_names_solar, texts)) or len(column) == len(column.unique()) > 2):
            continue
        ranks[position] = rank
    return min(ranks, key=lambda position: ranks[position], default=None)


def _names_solar(text: str) -> bool:
    return vocabulary.flow(text) == "pv" and not vocabulary.distinctive_words(text)


def _assign_text_column(
    table: Table, position: int, roles: Roles, roles_by_name: dict[str, str]
) -> None:
    """Enter a column of text in `roles` as a zone, a status, a unit, a label or an attribute."""
    name, values = table.name(position), table.columns[position].unique()
    if len(values) > _MOST_LABELS or not pa.types.is_string(values.type):
        return
    texts = [text for text in values.to_pylist() if text and text.strip("-")]
    if texts and all(len(text) > 1 and text.lower() in vocabulary.OFFSET_HOURS for text in texts):
        roles.zone = position
        return

    electric_texts = [text for text in texts if not vocabulary.has("other_commodity", text)]
    if vocabulary.has("status", name) or any(map(_is_quality_word, electric_texts)):
        roles.status.append(position)
    if vocabulary.has("ignored", name) or not texts:
        return
    if electric_texts and all(map(_is_only_a_unit, electric_texts)):
        roles.unit = position
        return

    flows = [roles_by_name.get(text) or vocabulary.flow(text) for text in electric_texts]
    if len(texts) == 1 and flows == ["pv"] and vocabulary.distinctive_words(texts[0]):
        return  # the name of a plan or a street, such as "Solar Saver"
    has_other_commodity = electric_texts != texts
    are_registers = all(vocabulary.has("register", text) for text in electric_texts)
    if any(flows) or has_other_commodity or are_registers:
        if _describes_customers(table, position, roles.customer):
            roles.attributes.append(position)
        else:
            roles.labels.append(position)


def _is_quality_word(text: str) -> bool:
    """Short codes such as "E" count only in a column that is named for the status."""
    return len(text) > 3 and (vocabulary.has("invalid", text) or vocabulary.has("estimated", text))


def _is_only_a_unit(text: str) -> bool:
    return bool(vocabulary.normalized(text)) and not vocabulary.words_besides(text, "units")


def _describes_customers(table: Table, position: int, customer_position: int | None) -> bool:
    """Whether a column is not named as a label, and is constant for each of several customers."""
    if customer_position is None or len(table.columns[customer_position].unique()) <= 1:
        return False
    is_named_as_label = vocabulary.has("label", table.name(position))
    return not is_named_as_label and is_attribute(table, position, customer_position)
