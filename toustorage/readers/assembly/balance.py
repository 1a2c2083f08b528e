"""Finding the grid among series of unknown names: a home uses what solar, grid and battery give."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.readers.assembly.plausibility import is_signed, is_sunlike
from toustorage.readers.tables import vocabulary

_MISSED = 0.04  # of the load, by which the sum of rounded flows may miss it
_MOST_SERIES, _STEPS = 9, 400
_DRIFT = 0.4  # of what passes a battery: the most by which charge and discharge differ


class Named(NamedTuple):
    name: str
    flow: str
    kwh: Floats


class Balance(NamedTuple):
    flows: dict[str, tuple[str, int]]  # by name: the flow, and the sign that it is written with
    has_battery: bool


def find(series: Sequence[Named], minute: Ints) -> Balance | None:
    """`series` are those that are not all zero."""
    if not 2 < len(series) <= _MOST_SERIES:
        return None
    kwh = np.array([one.kwh for one in series])
    kwh = kwh[:, ~np.isnan(kwh).any(axis=0)]
    kwh = kwh[:, :: kwh.shape[1] // _STEPS | 1]
    sunny = {one.name for one in series if not is_signed(one.kwh) and is_sunlike(one.kwh, minute)}
    # A grid that a battery covers for hours looks like that too, but not around noon.
    turns = (np.nansum(one.kwh * np.exp(2j * np.pi * minute / 1440)) for one in series)
    by_day = {
        one.name for one, turn in zip(series, turns, strict=True) if turn.real < -abs(turn) / 2
    }
    sunny = (sunny & by_day or sunny) | {one.name for one in series if one.flow == "pv"}
    sums = ((load, terms) for load in range(len(series)) for terms in _sums(kwh, load))
    for load, terms in sums:
        if series[load].name not in sunny and series[load].flow in ("", "load"):
            own = [(one, sign) for one, sign in zip(series, terms, strict=True) if sign]
            if found := _explained(series[load], own, series, sunny):
                return found
    return None


def _sums(kwh: Floats, load: int) -> Iterator[Ints]:
    """The signs with which the other series add up to this one, the fewest terms first."""
    if kwh.shape[1] > 12 and (kwh[load] > 0).mean() > 0.9:
        signs = np.insert(np.array(list(product((0, 1, -1), repeat=len(kwh) - 1))), load, 0, axis=1)
        missed = np.abs(signs @ kwh - kwh[load]).sum(axis=1) / kwh[load].sum()
        yield from sorted(
            signs[missed < min(_MISSED, 2 * missed.min() + 1e-3)], key=np.count_nonzero
        )


def _explained(
    load: Named, terms: list[tuple[Named, int]], series: Sequence[Named], sunny: set[str]
) -> Balance | None:
    """If the terms can be told apart, and no other series could be what the grid lacks."""

    def drift(one: Named) -> float:
        return float(abs(np.nansum(one.kwh)) / np.nansum(np.abs(one.kwh)))

    stores = {one.name for one in series if is_battery(one.name)}
    pv = [one for one, sign in terms if one.name in sunny - stores and sign > 0]
    grid = [(one, sign) for one, sign in terms if one.name not in {*stores, *(o.name for o in pv)}]
    signed = sorted((one for one, _ in grid if is_signed(one.kwh)), key=drift)
    if not stores and signed and grid[1:] and drift(signed[0]) < _DRIFT:
        stores = {signed[0].name}
        grid = [(one, sign) for one, sign in grid if one.name not in stores]
    flows = {
        one.name: ("net", sign) if is_signed(one.kwh) else ("import" if sign > 0 else "export", 1)
        for one, sign in grid
    }
    agrees = all(one.flow in ("", "load", flows[one.name][0]) for one, _ in grid)
    flows |= {one.name: ("export", 1) for one in series if one.flow == "export"}
    kinds = sorted(flow for flow, _ in flows.values())
    left = {one.name for one in series} - {load.name, *flows, *stores, *(one.name for one in pv)}
    # Two circuits that add up to a total look the same, but for a battery or solar.
    solar = [one for one in pv if one.flow == "pv" or "export" in kinds]
    shows = stores or solar or kinds not in (["import"], ["export", "import"])
    if kinds == ["import"] and not left:
        flows, kinds = dict.fromkeys(flows, ("net", 1)), ["net"]
    if not (agrees and shows and len(pv) < 2 and kinds in (["net"], ["export", "import"])):
        return None
    made = [one for one in series if one.flow == "pv"][:1] or pv
    return Balance(
        {load.name: ("load", 1), **{one.name: ("pv", 1) for one in made}, **flows}, bool(stores)
    )


def is_battery(name: str) -> bool:
    return vocabulary.has("battery", name) and not vocabulary.has("path", name)
