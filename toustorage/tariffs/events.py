"""The events that a virtual power plant calls, and what a battery is paid for serving them.

A `Tariff` may hold `Events`. They change no bill. The payment is for the battery's own net
discharge, so to a controller it looks like a surcharge on both prices, which is its *incentive*.
`timeline.py` lays the events over time steps, and `simulation/calendar.py` says when each is known.
"""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from datetime import date
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from toustorage.arrays import Floats, Ints
from toustorage.errors import InputError
from toustorage.inputs.frozen_fields import check_number, set_field, suggests_keywords
from toustorage.tariffs import calendars, file_keys
from toustorage.tariffs.calendars import DAY_MINUTES

_Time: TypeAlias = str | date | pd.Timestamp
_YEAR_HOURS = 365 * 24
_PAYMENTS = "pay_per_kw_year", "pay_per_kwh"
_EXAMPLE = '[("2025-07-01 16:00", "2025-07-01 19:00")]'


class Event(NamedTuple):
    """One call."""

    start: pd.Timestamp
    end: pd.Timestamp


@suggests_keywords
@dataclass(frozen=True, repr=False)
class Events:
    """Times at which batteries are called to discharge, and paid for it. It is part of a `Tariff`.

    The payment is for the battery's net discharge during the events, so a customer without a
    battery neither pays nor earns anything. Give one of the two kinds of payment.

    Parameters
    ----------
    windows : DataFrame or sequence of (start, end)
        The events, which may not overlap. A DataFrame needs the columns ``start`` and ``end``.
        Times without a zone are on the tariff's clock.
    pay_per_kw_year : float, optional
        The yearly payment for each kW that the battery delivers on average in all event hours.
    pay_per_kwh : float, optional
        The payment for each kWh that the battery delivers in an event.
    announced : str, default "13:00"
        The time, on the day before an event starts, from which controllers know of the event.

    Examples
    --------
    A battery serves a steady 1 kW during the only event, and so earns the payment for 1 kW.

    >>> import pandas as pd
    >>> import toustorage as ts
    >>> events = ts.Events([("2025-07-03 16:00", "2025-07-03 19:00")], pay_per_kw_year=275)
    >>> kwh = pd.DataFrame({"home": 1.0}, pd.date_range("2025-07-01", periods=96, freq="h"))
    >>> tariff = ts.Tariff(price=0.2, events=events)
    >>> table = ts.size(kwh, tariff, ts.Battery(0.1), capacity_kwh=10).table
    >>> round(table.annual_event_payment.item())
    275
    """

    windows: pd.DataFrame | Iterable[tuple[_Time, _Time] | Mapping[str, _Time]]
    _: KW_ONLY
    pay_per_kw_year: float | None = None
    pay_per_kwh: float | None = None
    announced: str = "13:00"

    def __post_init__(self) -> None:
        set_field(self, "windows", _checked_windows(self.windows))
        given = [name for name in _PAYMENTS if getattr(self, name) is not None]
        if len(given) != 1:
            raise InputError("Events need either pay_per_kw_year or pay_per_kwh. Give one of them.")
        check_number(self, given[0], 0)
        announced_minute(self)  # refuses a time that is not understood

    def __repr__(self) -> str:
        return f"Events({in_words(self)})"


def calls(events: Events) -> tuple[Event, ...]:
    """The checked events, in the order of time."""
    assert isinstance(events.windows, tuple)
    return events.windows


def announced_minute(events: Events) -> int:
    """The time of the announcements, in minutes after midnight."""
    try:
        return calendars.minutes_of_day(f"{events.announced}-24:00")[0]
    except InputError:
        raise InputError(
            f'announced = {events.announced!r} is not a time. Write it like "13:00".'
        ) from None


def in_words(events: Events) -> str:
    """The events and their payment, for a sentence."""
    first, last = calls(events)[0], calls(events)[-1]
    if events.pay_per_kwh is None:
        payment = f"{events.pay_per_kw_year:g} a year for each mean kW"
    else:
        payment = f"{events.pay_per_kwh:g} for each kWh"
    return f"{len(calls(events)):,} from {first.start.date()} to {last.end.date()}, paid {payment}"


class StepEvents(NamedTuple):
    """Events on some time steps. All are 0 in a step outside any event."""

    share: Floats  # of the step that lies in an event
    incentive: Floats  # what a controller takes a kWh of discharge in the step to earn
    announced_minute: Ints  # on the tariff's clock, since 1970


def on_steps(events: Events, clock: pd.DatetimeIndex, minutes: int, zone: object) -> StepEvents:
    """The events on the steps that start at `clock`, which are times of `zone` without a zone."""
    local_times = [
        (time.tz_convert(zone) if time.tz and zone else time).tz_localize(None).to_datetime64()
        for event in calls(events)
        for time in event
    ]
    edges = np.array(local_times, "datetime64[m]")
    starts, ends = edges.astype(np.int64).reshape(-1, 2).T
    step_starts = clock.to_numpy().astype("datetime64[m]").astype(np.int64)

    def sum_in_steps(per_event_minute: Floats) -> Floats:
        """The mean over each step of a quantity that is constant in each event, and else 0."""
        totals = np.append(0, np.cumsum(per_event_minute * (ends - starts)))
        running_total = edges.astype(np.int64), np.repeat(totals, 2)[1:-1]
        at_end, at_start = (np.interp(step_starts + at, *running_total) for at in (minutes, 0))
        return np.asarray((at_end - at_start).round(9) / minutes)

    share = sum_in_steps(np.ones(len(starts)))
    if events.pay_per_kw_year is None:
        incentive = share * (events.pay_per_kwh or 0)
    else:
        # What a kWh earns depends on how many events the year will have, which nobody knows yet.
        # So a controller takes each event to be the year's last.
        years = edges[::2].astype("datetime64[Y]").astype(int)
        hours_so_far = pd.Series((ends - starts) / 60).groupby(years).cumsum().to_numpy()
        incentive = sum_in_steps(events.pay_per_kw_year / np.maximum(hours_so_far, 1))
    latest_start = starts[np.maximum(np.searchsorted(starts, step_starts + minutes) - 1, 0)]
    announced = (latest_start // DAY_MINUTES - 1) * DAY_MINUTES + announced_minute(events)
    return StepEvents(share, incentive, announced * (share > 0))


def pay_per_kwh(events: Events, observed_hours: Floats, event_hours: Floats) -> Floats:
    """By customer: what a delivered kWh earns, given the hours of readings in all and in events.

    A yearly payment counts for the share of a year that was observed, as all annual figures do.
    """
    if events.pay_per_kw_year is None:
        return np.full(len(event_hours), events.pay_per_kwh)
    pay_per_kw = events.pay_per_kw_year * observed_hours / _YEAR_HOURS
    return np.asarray(pay_per_kw / np.where(event_hours > 0, event_hours, np.inf))


def to_keys(events: Events) -> file_keys.Keys:
    """The table `[events]` of a tariff file, as plain values."""
    keys: file_keys.Keys = {name: getattr(events, name) for name in (*_PAYMENTS, "announced")}
    keys["windows"] = [
        {"start": event.start.isoformat(), "end": event.end.isoformat()} for event in calls(events)
    ]
    return {key: value for key, value in keys.items() if value is not None}


def from_keys(keys: Mapping[str, object]) -> Events:
    """The events that the table `[events]` describes."""
    arguments = file_keys.lower_case(keys)
    try:
        file_keys.check_keys(arguments, ["windows", *_PAYMENTS, "announced"], required=["windows"])
        return Events(**arguments)
    except InputError as error:
        raise InputError(f"[events]: {error}") from None


def _checked_windows(windows: object) -> tuple[Event, ...]:
    if isinstance(windows, pd.DataFrame):
        windows = windows.rename(columns=lambda name: str(name).lower()).to_dict("records")
    if isinstance(windows, str) or not isinstance(windows, Iterable):
        raise InputError(f"The events must be a list such as {_EXAMPLE}, or a DataFrame.")
    events = [_checked_event(window, position) for position, window in enumerate(windows, 1)]
    if not events:
        raise InputError(f"There are no events. Give at least one, such as {_EXAMPLE}.")
    if len({time.tz is None for event in events for time in event}) > 1:
        raise InputError("Only some of the events' times have a zone. Give all a zone, or none.")
    events.sort()
    for event in events:
        if event.end <= event.start:
            raise InputError(
                f"The event at {event.start} must end after it starts. Correct its end."
            )
    for earlier, later in pairwise(events):
        if later.start < earlier.end:
            raise InputError(f"The events at {earlier.start} and {later.start} overlap. Join them.")
    return tuple(events)


def _checked_event(window: object, position: int) -> Event:
    if isinstance(window, Mapping):
        window = window.get("start"), window.get("end")
    elif isinstance(window, pd.Interval):
        window = window.left, window.right
    times = list(window) if isinstance(window, list | tuple | np.ndarray) else []
    try:
        # Other ways to write a date could have the day or the month first.
        times = [pd.to_datetime(time, format="ISO8601") for time in times]
    except (ValueError, TypeError):
        times = []
    if len(times) != 2 or not all(isinstance(time, pd.Timestamp) for time in times):
        raise InputError(
            f"Event {position} needs a start and an end, each written like 2025-07-01 16:00, and "
            f"not {window!r}."
        )
    return Event(*times)
