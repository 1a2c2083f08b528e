"""Whom the customers of a sample stand for: their weights, their groups, and how many buy."""

from collections.abc import Callable, Hashable, Mapping
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from toustorage.arrays import Floats
from toustorage.errors import InputError, check_choice, first_few, number
from toustorage.inputs.meters import positions
from toustorage.readers.capacities import Capacities, as_series, by_customer, refuse_repeated
from toustorage.readers.lookup_tables import read_columns
from toustorage.sizing import connections

Groups: TypeAlias = pd.Series | Mapping[Hashable, Hashable] | str | PathLike[str]
Adoption: TypeAlias = str | Mapping[float, float] | pd.Series | Callable[[float], float]

NO_GROUP = "no group"
# The maximum market share by years of payback in NREL's dGen model, from surveys on rooftop solar.
_SURVEYED_SHARES = {1: 0.93, 3: 0.78, 5: 0.64, 7: 0.41, 10: 0.26, 15: 0.12, 20: 0.05, 30: 0.01}


class AdoptionCurve(NamedTuple):
    """Which share of the customers for whom a battery pays do buy it."""

    shares: Callable[[Floats], Floats]  # from the batteries' payback times in years
    in_words: str


def read_weights(weights: Capacities | None, customers: pd.Index) -> tuple[Floats, list[str]]:
    """How many customers each one stands for, and notes."""
    given, notes = by_customer(1 if weights is None else weights, customers, "weight")
    assert given is not None
    if len(unweighted := connections.not_named_in(given, customers)):
        raise InputError(
            f"The weights lack {first_few(unweighted)}. Give each customer one, which may be 0."
        )
    by_position = connections.for_each(given, customers, 0)
    if not by_position.any():
        raise InputError("All weights are 0. Give the number of customers that each stands for.")
    return by_position, list(notes)


def read_groups(groups: Groups | None, customers: pd.Index) -> tuple[pd.Series | None, list[str]]:
    """Each customer's group, if groups were given, and notes."""
    if groups is None:
        return None, []
    if isinstance(groups, str | PathLike):
        rows = read_columns(Path(groups), "customer", "group", blank=["group"])
        labels = pd.Series([group or None for _, group in rows], [name for name, _ in rows])
    else:
        labels = as_series(groups, "group")
    if labels is None:
        raise InputError("Give groups as a Series or a mapping, with a label for each customer.")
    refuse_repeated(labels.index, "groups")
    labels = labels.dropna()
    rows_of_customers = positions(labels.index, customers)
    if (rows_of_customers < 0).all():
        raise InputError(
            f"groups names none of the readings' customers ({first_few(customers, 3)}). Use the "
            "same names in both."
        )
    in_order = np.append(labels.to_numpy(object), NO_GROUP)[rows_of_customers]  # -1 takes the last
    ungrouped = customers[rows_of_customers < 0]
    notes = [f"In no group: {first_few(ungrouped)}."] if len(ungrouped) else []
    return pd.Series(in_order, customers), notes


def read_adoption(adoption: Adoption) -> AdoptionCurve:
    """The curve that the argument `adoption` stands for."""
    if isinstance(adoption, str):
        check_choice("adoption", adoption, ["economic", "payback"])
        if adoption == "economic":
            return AdoptionCurve(np.ones_like, "Every customer for whom a battery pays buys it.")
        return read_adoption(_SURVEYED_SHARES)

    opening = "The share of customers who buy a battery that pays depends on its payback time"
    if callable(adoption):

        def shares(payback_years: Floats) -> Floats:
            return np.array([_share(adoption(years)) for years in payback_years.tolist()])

        return AdoptionCurve(shares, f"{opening}, by a given function.")
    if not isinstance(adoption, Mapping | pd.Series) or not len(adoption):
        raise InputError(
            'adoption must be "economic", "payback", or shares by years such as {3: 0.8, 10: 0.2}.'
        )
    points = sorted(
        (number("A payback", years, 0), _share(share)) for years, share in adoption.items()
    )
    listed = first_few((f"{share:.0%} at {years:g}" for years, share in points), 10)
    curve_years, curve_shares = np.transpose(points)
    return AdoptionCurve(
        lambda payback_years: np.interp(payback_years, curve_years, curve_shares),
        f"{opening} in years: {listed}.",
    )


def _share(value: object) -> float:
    return number("A share of adoption", value, 0, 1)
