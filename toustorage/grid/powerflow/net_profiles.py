"""A net's own profiles and controllers, put on the steps of the readings."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from toustorage.arrays import Floats
from toustorage.errors import InputError, first_few, option
from toustorage.readers import nets
from toustorage.readers.nets import Profile


class Steps(NamedTuple):
    times: pd.DatetimeIndex  # of all the readings
    minutes: int
    window: slice  # those that are solved
    zone: str | None  # the tariff's, for times that have none


def on_steps(what: str, values: pd.DataFrame, steps: Steps, mean: bool = True) -> pd.DataFrame:
    """A row for each reading, numbered from 0. Those outside the window may be NaN."""
    numbers = np.arange(len(steps.times))
    if isinstance(values.index, pd.DatetimeIndex):
        if values.index.tz and not steps.times.tz and steps.zone:
            values = values.tz_convert(steps.zone)
        found = nets.at_times(values, steps.times, steps.minutes, mean)
    elif len(values) in (len(numbers), len(numbers[steps.window])):
        own = numbers if len(values) == len(numbers) else numbers[steps.window]
        found = values.set_axis(own).reindex(numbers)
    else:
        raise InputError(
            f"The net's {what} has {len(values):,} rows and no times, but there are "
            f"{len(numbers):,} readings of {steps.minutes} minutes. Give its data a DatetimeIndex, "
            f"or give a reading for each row and choose the days with {option('start')} and "
            f"{option('end')}."
        )
    if len(lacking := steps.times[steps.window][found[steps.window].isna().any(axis=1)]):
        raise InputError(
            f"The net's {what} has no value for {first_few(lacking, 2)}. Extend it, or choose days "
            f"that it covers with {option('start')} and {option('end')}."
        )
    return found


def take_over(
    net: pandapowerNet, loads: pd.DataFrame, generators: pd.DataFrame, steps: Steps
) -> tuple[list[Profile], list[str]]:
    """Remove the controllers that only feed profiles of power, and return those profiles.

    The readings overrule all but the reactive power of `loads`, and the active power of
    `generators`. The data of the other controllers is put on the same steps, in place.
    """
    kept, notes = [], []
    for profile in nets.profiles(net):
        table, column = profile[:2]
        is_power = column.startswith(("p_", "q_")) or column in ("scaling", "in_service")
        if table not in nets.SIGNS or not is_power:
            continue
        if profile.controller is not None:
            net.controller = net.controller.drop(profile.controller)
        overruled = [
            *loads.row[(loads.table == table) & (not column.startswith("q_"))],
            *generators.row[(generators.table == table) & column.startswith("p_")],
        ]
        values = profile.values.drop(columns=overruled, errors="ignore").astype(float)
        if values.columns.difference(net[table].index).size:
            raise InputError(f"The net's {profile} names rows that are gone. Mend its controller.")
        try:
            if values.shape[1]:
                notes += _clock_notes(profile, steps)
                values = on_steps(str(profile), values, steps)
                kept.append(profile._replace(values=values.fillna(values.mean())))
        except InputError:
            if profile.controller is not None:
                raise
            notes.append(f"SimBench's {profile} is for other dates, and was not used.")
    for index, control in net.controller[net.controller.in_service.astype(bool)].object.items():
        source = getattr(control, "data_source", None)
        if hasattr(source, "df"):
            data = nets.in_order(control.data_source.df)
            names = [one for name, one in vars(control).items() if "profile" in name]
            used = data.columns.isin([name for one in names for name in np.atleast_1d(one)])
            data = on_steps(f"controller {index}", data.loc[:, used], steps, mean=False)
            control.data_source = DFData(data[steps.window].infer_objects())
        elif source is not None:
            notes.append(f"Controller {index} is asked for its data by the readings' row numbers.")
        elif type(control) is ConstControl:  # without data it does nothing
            net.controller = net.controller.drop(index)
    return kept, notes


def _clock_notes(profile: Profile, steps: Steps) -> list[str]:
    index = profile.values.index
    if not isinstance(index, pd.DatetimeIndex) or bool(index.tz) == bool(steps.times.tz):
        return []
    if index.tz and steps.zone:
        return []
    return [
        f"Only one of the net's {profile} and the readings has a zone, so both were taken to be on "
        f"the clock of {index.tz or steps.times.tz}. If not, give each its zone."
    ]


def activity(net: pandapowerNet, loads: pd.DataFrame, steps: Steps) -> Floats:
    """(steps or 1, loads): each load's `scaling` while it is in service, by its own profiles."""
    given = [
        one._replace(values=on_steps(str(one), one.values.astype(float), steps))
        for one in nets.profiles(net)
        if one.column in ("scaling", "in_service") and nets.driven([one], loads).any()
    ]
    factors = np.ones((len(steps.times) if given else 1, len(loads)))
    for table, own in loads.groupby("table"):
        for column in "scaling", "in_service":
            factors[:, loads.index.get_indexer(own.index)] *= nets.column_values(
                net, table, column, own.row, given
            )
    return factors


def hand_back(net: pandapowerNet, given: list[Profile]) -> None:
    """Let controllers feed these profiles again."""
    for table, column, values, _ in given:
        rows = values.columns.tolist()
        ConstControl(
            net,
            table,
            column,
            rows,
            rows,
            DFData(values > 0.5 if column == "in_service" else values),
        )
