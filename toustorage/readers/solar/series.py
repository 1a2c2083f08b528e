"""Tables of solar by time, through the stages that read meters."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import InputError
from toustorage.readers.fleets import Fleet, FleetSource, scanned
from toustorage.readers.readings import SolarOptions

_FORM = "Write times like 2025-01-31 17:00 under 'start', and a unit such as kWh in the header."


def scan_solar(source: FleetSource) -> Fleet:
    """Each column of numbers is a customer, unless one column names the customers."""
    with warnings.catch_warnings(action="ignore"), without_options():
        return scanned(source, SolarOptions(cumulative=False))


@contextmanager
def without_options() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(plain_advice(str(error))) from None


def plain_advice(text: str) -> str:
    """The options of `read_meters` do not reach such a table, so its form is the repair."""
    first, *others = re.split(r"(?<=\.) ", text)
    kept = [one for one in others if "(--" not in one]
    return " ".join([first, *kept, *[_FORM] * (kept != others)])


def noon_notes(name: str, kwh: Floats, clock: pd.DatetimeIndex) -> list[str]:
    """`kwh` is by step, and `clock` the tariff's."""
    turn = np.nansum(kwh * np.exp(2j * np.pi * np.asarray(clock.hour) / 24))
    hour = np.angle(turn) / (2 * np.pi) * 24 % 24
    if abs(turn) < 0.3 * np.nansum(kwh) or not turn or 8 <= hour <= 16:
        return []
    return [f"{name} is highest at about {hour:.0f}:00 on the tariff's clock. Check its zone."]
