"""Puts a net's own profiles and controllers on the steps of the readings.

A *profile* is a time series for a column of one of the net's tables, from a ConstControl or from
SimBench. `Feeder` takes the profiles of power out of the net's controllers, so that a solver can be
given all powers as arrays. `Solvers` hands them back where the net needs them as controllers.
"""

import numpy as np
import pandas as pd
from pandapower import pandapowerNet
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

from toustorage.arrays import Floats
from toustorage.errors import InputError, first_few, option
from toustorage.grid.powerflow.time_window import StudySteps
from toustorage.readers import nets
from toustorage.readers.nets import NetProfile

_MULTIPLIERS = ("scaling", "in_service")  # the columns that multiply an element's power


def take_over(
    net: pandapowerNet, loads: pd.DataFrame, generators: pd.DataFrame, steps: StudySteps
) -> tuple[list[NetProfile], list[str]]:
    """Remove the controllers that only feed profiles of power. Return those profiles, and notes.

    The readings overrule all profiles of `loads` but their reactive power, and the active power of
    `generators`. The data of the net's other controllers is put on the same steps, in place.
    """
    power_profiles, notes = [], []
    for profile in nets.profiles(net):
        sets_power = profile.column.startswith(("p_", "q_")) or profile.column in _MULTIPLIERS
        if profile.table not in nets.SIGNS or not sets_power:
            continue
        if profile.controller is not None:
            net.controller = net.controller.drop(profile.controller)
        overruled_rows = _overruled_rows(profile, loads, generators)
        values = profile.values.drop(columns=overruled_rows, errors="ignore").astype(float)
        if values.columns.difference(net[profile.table].index).size:
            raise InputError(f"The net's {profile} names rows that are gone. Mend its controller.")
        if values.columns.empty:
            continue
        notes += _clock_notes(profile, steps)
        try:
            values = _on_steps(str(profile), values, steps)
        except InputError:
            if profile.controller is not None:
                raise
            notes.append(f"SimBench's {profile} is for other dates, and was not used.")
        else:
            # Values may be missing outside the window, where the batteries still run.
            power_profiles.append(profile._replace(values=values.fillna(values.mean())))
    return power_profiles, notes + _align_other_controllers(net, steps)


def hand_back(net: pandapowerNet, profiles: list[NetProfile]) -> None:
    """Add a ConstControl to the net for each of the profiles."""
    for profile in profiles:
        rows = profile.values.columns.tolist()
        # `take_over` turned True and False into numbers, and may have averaged them.
        values = profile.values > 0.5 if profile.column == "in_service" else profile.values
        ConstControl(
            net,
            element=profile.table,
            variable=profile.column,
            element_index=rows,
            profile_name=rows,
            data_source=DFData(values),
        )


def scaling_by_step(net: pandapowerNet, loads: pd.DataFrame, steps: StudySteps) -> Floats:
    """(steps or 1, loads): each load's `scaling` by its profiles, or 0 while out of service."""
    profiles = [
        profile._replace(values=_on_steps(str(profile), profile.values.astype(float), steps))
        for profile in nets.profiles(net)
        if profile.column in _MULTIPLIERS and nets.driven([profile], loads).any()
    ]
    scaling = np.ones((len(steps.times) if profiles else 1, len(loads)))
    for table, table_loads in loads.groupby("table"):
        sites = loads.index.get_indexer(table_loads.index)
        for column in _MULTIPLIERS:
            scaling[:, sites] *= nets.column_values(net, table, column, table_loads.row, profiles)
    return scaling


def _overruled_rows(
    profile: NetProfile, loads: pd.DataFrame, generators: pd.DataFrame
) -> list[int]:
    """The rows of the profile's table for which the readings already hold this column."""
    rows: list[int] = []
    if not profile.column.startswith("q_"):
        rows.extend(loads.row[loads.table == profile.table])
    if profile.column.startswith("p_"):
        rows.extend(generators.row[generators.table == profile.table])
    return rows


def _align_other_controllers(net: pandapowerNet, steps: StudySteps) -> list[str]:
    """Number the data of the remaining controllers by the readings' steps. Return notes."""
    notes = []
    active = net.controller[net.controller.in_service.astype(bool)]
    for index, controller in active.object.items():
        source = getattr(controller, "data_source", None)
        if hasattr(source, "df"):
            data = nets.in_order(controller.data_source.df)
            # Controllers name their columns in attributes such as `profile_name` or `p_profile`.
            used_columns = [
                column
                for attribute, columns in vars(controller).items()
                if "profile" in attribute
                for column in np.atleast_1d(columns)
            ]
            data = data.loc[:, data.columns.isin(used_columns)]
            data = _on_steps(f"controller {index}", data, steps, averaged=False)
            controller.data_source = DFData(data[steps.window].infer_objects())
        elif source is not None:
            notes.append(f"Controller {index} is asked for its data by the readings' row numbers.")
        elif type(controller) is ConstControl:  # without data it does nothing
            net.controller = net.controller.drop(index)
    return notes


def _on_steps(
    label: str, values: pd.DataFrame, steps: StudySteps, averaged: bool = True
) -> pd.DataFrame:
    """The values with a row for each reading, numbered from 0. Outside the window they may be NaN.

    Values that are finer than a step are `averaged`, or else taken at the step's start.
    """
    all_steps = np.arange(len(steps.times))
    window_steps = all_steps[steps.window]
    if isinstance(values.index, pd.DatetimeIndex):
        if values.index.tz and not steps.times.tz and steps.zone:
            values = values.tz_convert(steps.zone)
        by_step = nets.at_times(values, steps.times, steps.minutes, averaged)
    elif len(values) in (len(all_steps), len(window_steps)):
        covered_steps = all_steps if len(values) == len(all_steps) else window_steps
        by_step = values.set_axis(covered_steps).reindex(all_steps)
    else:
        raise InputError(
            f"The net's {label} has {len(values):,} rows and no times, but there are "
            f"{len(all_steps):,} readings of {steps.minutes} minutes. Give its data a "
            "DatetimeIndex, or give a reading for each row and choose the days with "
            f"{option('start')} and {option('end')}."
        )
    missing_times = steps.times[steps.window][by_step[steps.window].isna().any(axis=1)]
    if len(missing_times):
        raise InputError(
            f"The net's {label} has no value for {first_few(missing_times, 2)}. Extend it, or "
            f"choose days that it covers with {option('start')} and {option('end')}."
        )
    return by_step


def _clock_notes(profile: NetProfile, steps: StudySteps) -> list[str]:
    """A note if the time zone of the profile or of the readings had to be assumed."""
    index = profile.values.index
    if not isinstance(index, pd.DatetimeIndex) or bool(index.tz) == bool(steps.times.tz):
        return []
    if index.tz and steps.zone:
        return []
    return [
        f"Only one of the net's {profile} and the readings has a zone, so both were taken to be on "
        f"the clock of {index.tz or steps.times.tz}. If not, give each its zone."
    ]
