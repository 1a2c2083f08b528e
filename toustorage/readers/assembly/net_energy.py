"""One customer's series as what passed the meter, with each kWh counted once.

Files often tell of the same energy twice: a total and its parts, net beside import and export,
power beside energy, mains beside circuits. Readers pass on every series with what the file says of
it. What that leaves open is settled here by the numbers, or else put to the user.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from toustorage.arrays import Floats, Ints
from toustorage.errors import first_few, option
from toustorage.inputs.meters import NO_IMPORT
from toustorage.readers.assembly import balance
from toustorage.readers.assembly.balance import Named, is_battery
from toustorage.readers.assembly.plausibility import is_signed, is_sunlike
from toustorage.readers.readings import column_option
from toustorage.readers.tables import vocabulary

_ROUNDING = 0.01  # of their energy, by which two series may differ and still be the same
_UNLIKE = 20  # times a customer's energy: such numbers are something else


class Series(NamedTuple):
    name: str
    flow: str
    kwh: Floats  # by step
    span: slice  # the steps that the file lists, with a value or not
    coarsest_minutes: int
    estimated: int  # steps
    part: bool = False
    is_power: bool = False


class UnclearError(Exception):
    """The end of a sentence about a customer, with the repair."""


class Counter:
    """`notes` gathers sentences in which "{}" stands for the customer."""

    def __init__(self, minute: Ints, told: Collection[str], dials: bool) -> None:
        """minute: of the day, by step. told: the series that the user gave a role."""
        self._minute, self._told, self._dials = minute, told, dials
        self.notes: list[str] = []
        self.solar_kwh: Floats | None = None  # of the last customer, if that is known
        self.has_battery = False

    def at_the_meter(self, series: Sequence[Series]) -> tuple[Series, Floats | None]:
        """Import, which may be negative, and the export to take off it."""
        self.notes, self.solar_kwh = [], None
        flows: dict[str, list[Series]] = {}
        series = self._by_balance(series)
        for one in series:
            if len(series) == 1 or not np.isnan(one.kwh).all():
                flows.setdefault((one := _upright(one)).flow, []).append(one)
        unknown = flows.pop("", [])
        unknown = [one for one in unknown if not is_battery(one.name)] or unknown
        if unknown and not flows.keys() & {"import", "load", "net"}:
            if len(unknown) > 1:
                self._refuse_sunlike(unknown)
            # What is often negative has passed the meter, so solar must not be taken off again.
            flow = "net" if all(is_signed(one.kwh) for one in unknown) else "load"
            flows[flow], unknown = unknown, []
        if not flows:
            return series[0], None
        used = self._needed(flows)
        drawn, *others = (self._whole(own) for own in used)
        if drawn.flow == "export":
            raise UnclearError(_no_import(drawn))
        if drawn.flow == "net" and flows.keys() >= {"load", "pv"}:
            surplus = self._whole(flows["pv"]).kwh - self._whole(flows["load"]).kwh
            if _same(drawn.kwh, surplus, 0.3):
                self.notes.append(
                    f"{drawn.name!r} counts export as positive, and was turned round."
                )
                drawn = drawn._replace(kwh=-drawn.kwh)
        sent = self._padded(others[0], drawn) if others else None
        if unknown and drawn.flow != "net" and not (others and drawn.flow == "import"):
            self._refuse_more(unknown, drawn, sent)
        if spare := [one for one in series if not any(one.flow == own[0].flow for own in used)]:
            drawn = self._with_gaps_from(spare, drawn, sent)
        if sent is not None and others[0].flow == "pv":
            self.solar_kwh = sent
            return drawn._replace(kwh=drawn.kwh - sent), None
        if len(flows.get("pv", ())) == 1:
            self.solar_kwh = flows["pv"][0].kwh
        return drawn, sent

    def _by_balance(self, series: Sequence[Series]) -> Sequence[Series]:
        """With the flows that the numbers show, where the names do not give the grid's."""
        moving = [one for one in series if np.nansum(np.abs(one.kwh))] if series[1:] else []
        self.has_battery = any(vocabulary.has("battery", one.name) for one in moving)
        series = [
            one._replace(flow="")
            if moving[1:] and is_battery(one.name) and one.name not in self._told
            else one
            for one in series
        ]
        known = {one.flow for one in series}
        told = any(one.name in self._told and one.flow in ("import", "load") for one in series)
        if told or "net" in known or known >= {"import", "export"} or len(moving) < 3:
            return series
        names = {one.name for one in moving}
        found = balance.find([Named(*one[:3]) for one in series if one.name in names], self._minute)
        if not found:
            return series
        self.has_battery = found.has_battery
        grid = (repr(name) for name, (flow, _) in found.flows.items() if flow not in ("load", "pv"))
        self.notes.append(f"Taken as the grid, by the balance of the series: {first_few(grid)}.")
        own = ((one, *found.flows.get(one.name, ("", 1))) for one in series)
        return [one._replace(flow=flow, kwh=sign * one.kwh) for one, flow, sign in own]

    def _needed(self, flows: dict[str, list[Series]]) -> list[list[Series]]:
        """The series of what is drawn, and perhaps those of what is taken off it."""
        told = {flow for flow, own in flows.items() if any(one.name in self._told for one in own)}
        if told & {"import", "load", "net"}:
            dropped = {"import", "load", "net"} | ({"pv"} if "load" not in told else set())
            dropped |= {"export"} if "pv" in told else {"pv"} if "export" in told else set()
            flows = {
                flow: own for flow, own in flows.items() if flow in told or flow not in dropped
            }
        has = flows.keys()
        if has >= {"import", "export"}:
            return [flows["import"], flows["export"]]
        if "net" in has:
            return [flows["net"]]
        if has >= {"load", "export", "pv"}:
            return [flows["load"], flows[self._beside_load(flows)]]
        for taken in "pv", "export":
            if has >= {"load", taken}:
                return [flows["load"], flows[taken]]
        if has >= {"import", "pv"}:
            drawn, made = flows["import"][0].name, flows["pv"][0].name
            raise UnclearError(
                f"has {drawn!r} and {made!r}, and it is not clear whether they are before or after "
                f"the solar panels. If the second is what was sent out, set "
                f"{column_option(made, 'export')}. If the first is all that was used, give it the "
                "role load."
            )
        if has == {"pv"}:
            raise UnclearError(_no_import(flows["pv"][0]))
        return [next(flows[flow] for flow in ("import", "load", "export") if flow in has)]

    def _beside_load(self, flows: dict[str, list[Series]]) -> str:
        """ "pv" if the load is all that was used, and "export" if it is only what was bought."""
        load, export, pv = (self._whole(flows[flow]) for flow in ("load", "export", "pv"))
        if _same(np.maximum(pv.kwh - load.kwh, 0), export.kwh, 0.1):
            return "pv"
        if np.nansum(np.minimum(load.kwh, export.kwh)) <= 0.1 * np.nansum(export.kwh):
            return "export"
        raise UnclearError(
            f"has {load.name!r}, and it is not clear whether that is before or after the solar "
            f"panels. If it is all that was used, set {column_option(load.name, 'load')} and give "
            f"{pv.name!r} the role pv. If it is what was bought, give it the role import."
        )

    def _whole(self, series: list[Series]) -> Series:
        """Several series of one flow, as one."""
        if len(series) == 1:
            return series[0]
        told = [one._replace(part=True) for one in series if one.name in self._told]
        energy = [one for one in series if not one.is_power]
        rivals = told or [
            one
            for one in series
            if not (one.is_power and any(_coincide(one, other) for other in energy))
        ]
        if not told and (total := _total_among(rivals)):
            rivals = [total]
        parts = [one for one in rivals if one.part]
        wholes = sorted((one for one in rivals if not one.part), key=_changes, reverse=True)
        best, *others = wholes + ([self._added(parts)] if parts else [])
        for other in others:
            if not _coincide(best, other) or (_same(best.kwh, other.kwh) and _changes(best)):
                best = _filled(best, other)
            elif _take_turns(best, other):
                best = self._added([best, other])._replace(part=True)
                parts = [*parts, *wholes]
            elif not np.nansum(np.abs(best.kwh)) or _restates(other, best):
                best = other
            elif np.nansum(np.abs(other.kwh)) and not (
                _restates(best, other) or (other.part and _within(other, best))
            ):
                raise UnclearError(_several(series))
        counted = {one.name for one in parts} if best.part else {best.name}
        self._unused([one for one in series if one.name not in counted and _coincide(one, best)])
        return best

    def _added(self, parts: list[Series]) -> Series:
        """Parts may take turns, as price periods and exchanged meters do, or run side by side.

        So a step is missing only if fewer parts have it than usually do.
        """
        kwh = np.array([one.kwh for one in parts])
        present, listed = (~np.isnan(kwh)).sum(axis=0), np.zeros(kwh.shape[1], int)
        for one in parts:
            listed[one.span] += 1
        usual = (
            len(parts) if self._dials else np.quantile(present[present > 0], 0.5, method="lower")
        )
        whole = present >= np.clip(listed, 1, usual)
        if usual > 1:
            self.notes.append(
                f"Added up, as parts of one meter: {first_few(one.name for one in parts)}."
            )
        if whole.any() and np.ptp(present[whole]):
            self.notes.append(
                f"The parts of {{}}'s readings ({first_few(one.name for one in parts)}) do not all "
                "cover the same times, and count as zero where they have none."
            )
        return _joined(parts, np.where(whole, np.nansum(kwh, axis=0), np.nan))

    def _padded(self, taken: Series, drawn: Series) -> Floats:
        """Outside its own span, export or solar counts as zero."""
        kwh, own, whole = taken.kwh.copy(), taken.span, drawn.span
        # Where it has no zeros, or nothing else, its blanks cannot stand for anything but zero.
        if (blank := np.isnan(kwh) & ~np.isnan(drawn.kwh))[own].any() and (
            not (kwh > 0).any() or (np.mean(blank[own]) > 0.3 and not (kwh == 0).any())
        ):
            kwh[blank] = 0
            self.notes.append(f"Blanks among the {taken.flow} readings of {{}} count as zero.")
        if own.start > whole.start or own.stop < whole.stop:
            kwh[: own.start] = kwh[own.stop :] = 0
            self.notes.append(
                f"The {f'{taken.flow} {taken.name}'.strip()} readings of {{}} start late or end "
                "early, and count as zero outside their span."
            )
        return kwh

    def _with_gaps_from(self, spare: list[Series], drawn: Series, sent: Floats | None) -> Series:
        """Another flow stands in where it is the only one, as in a file of earlier days."""
        self._unused(
            [one for one in spare if one.flow in ("export", "pv", "") or _coincide(one, drawn)]
        )
        for one in spare:
            if one.flow in ("import", "load", "net") and not _coincide(one, drawn):
                if sent is not None and one.flow == "net":
                    sent[~np.isnan(one.kwh)] = 0
                drawn = _filled(drawn, one)
        return drawn

    def _refuse_more(self, unknown: list[Series], drawn: Series, sent: Floats | None) -> None:
        """Series with unknown names may be passed over only if they cannot be what is lacking."""
        if drawn.name in self._told:
            return
        if sent is None:
            self._refuse_sunlike(unknown, drawn)
        for one in unknown:
            ratio = float(np.nansum(one.kwh)) / max(float(np.nansum(drawn.kwh)), 1e-12)
            copy = _same(one.kwh, ratio * drawn.kwh) or _restates(drawn, one)
            if not (copy or ratio > _UNLIKE or _within(one, drawn)):
                raise UnclearError(_several([drawn, one]))

    def _refuse_sunlike(self, unknown: list[Series], drawn: Series | None = None) -> None:
        for one in sorted(unknown, key=lambda one: (one.kwh > 0).sum()):
            takes_turns = drawn is not None and (
                np.nansum(one.kwh[drawn.kwh > 0]) < 0.5 * np.nansum(one.kwh) > 0
            )
            like_drawn = drawn is not None and _same(np.sign(one.kwh), np.sign(drawn.kwh))
            if takes_turns or (is_sunlike(one.kwh, self._minute) and not like_drawn):
                raise UnclearError(
                    f"has a series {one.name!r} that looks like export or solar. If it was sent to "
                    f"the grid, set {column_option(one.name, 'export')}. Otherwise give it the "
                    "role pv or ignore."
                )

    def _unused(self, series: list[Series]) -> None:
        if names := [name for name in dict.fromkeys(one.name for one in series) if name]:
            self.notes.append(
                f"Not counted, as part or repeat of other series, or not needed: {first_few(names, 8)}."
            )


def _upright(one: Series) -> Series:
    """Some files write export and solar as negative numbers. With both signs, export is net."""
    if one.flow == "export" and is_signed(one.kwh):
        return one._replace(flow="net", kwh=-one.kwh)
    negative = one.flow in ("export", "pv") and np.fmax.reduce(one.kwh) <= 0
    return one._replace(kwh=-one.kwh) if negative else one


def _same(a: Floats, b: Floats, share: float = _ROUNDING) -> bool:
    """Wherever both are known."""
    apart = np.abs(a.astype(float) - b)
    both = ~np.isnan(apart)
    return bool(both.any() and apart[both].sum() <= share * np.abs(a[both]).sum())


def _coincide(a: Series, b: Series) -> bool:
    return not np.isnan(a.kwh + b.kwh).all()


def _take_turns(a: Series, b: Series) -> bool:
    """Whether they meet only where one hands over to the other."""
    has = np.array([a.kwh, b.kwh]) > 0
    return bool(5 * has.all(axis=0).sum() < has.sum(axis=1).min() and np.diff(has[0]).sum() > 4)


def _within(small: Series, large: Series) -> bool:
    excess = np.fmax(small.kwh - np.nan_to_num(large.kwh), 0)
    return bool(excess.sum() <= _ROUNDING * np.nansum(small.kwh))


def _changes(one: Series) -> int:
    return int((np.abs(np.diff(one.kwh)) > 0).sum())


def _restates(one: Series, again: Series) -> bool:
    """Whether `again` is `one` as power, as a running sum, or as sums on each row or on one."""
    kwh, other, rise = one.kwh, again.kwh, np.diff(again.kwh)
    if one.coarsest_minutes < 60 and _same(other, kwh * 60 / max(one.coarsest_minutes, 1)):
        return True
    if (rise > 0).sum() > 2 and any(
        _same(np.where(rise < 0, np.nan, rise), own) for own in (kwh[1:], kwh[:-1])
    ):
        return True
    stated = other[(other > 0) & (np.append(1, rise) != 0)]
    fewer = 0 < 1.8 * len(stated) <= (kwh > 0).sum()
    return bool(fewer and abs(stated.sum() - np.nansum(kwh)) <= 5 * _ROUNDING * stated.sum())


def _total_among(series: list[Series]) -> Series | None:
    """The one that is the sum of all the others, if there are several and it is no coincidence."""
    total, *others = sorted(series, key=lambda one: -np.nansum(one.kwh))
    kwh = np.array([one.kwh for one in others if not _same(total.kwh, one.kwh)])
    if len(kwh) < 2 or (kwh < 0).any() or (total.part and _changes(total) < 3):
        return None
    return total._replace(part=False) if _same(total.kwh, np.nansum(kwh, axis=0)) else None


def _filled(best: Series, other: Series) -> Series:
    lacking = np.isnan(best.kwh) & ~np.isnan(other.kwh)
    return _joined([best, other], np.where(lacking, other.kwh, best.kwh)) if lacking.any() else best


def _joined(series: list[Series], kwh: Floats) -> Series:
    return series[0]._replace(
        kwh=kwh,
        span=slice(min(one.span.start for one in series), max(one.span.stop for one in series)),
        coarsest_minutes=max(one.coarsest_minutes for one in series),
        estimated=max(one.estimated for one in series),
    )


def _several(series: list[Series]) -> str:
    first, *others = sorted(
        series, key=lambda one: (not one.flow, np.nanmin(one.kwh) < 0, -np.nansum(one.kwh))
    )
    role = first.flow or "load"
    return (
        f"has several series that could be the readings, or the same energy twice: "
        f"{first_few(repr(one.name) for one in (first, *others))}. Choose with "
        f"{column_option(first.name, role)}, or give all that add up that role. One that was sent "
        f"to the grid has the role export. If each column is a customer, set "
        f"{option('customer', '{column}')}."
    )


def _no_import(one: Series) -> str:
    only = f"{one.flow} in {one.name!r}" if one.name else one.flow
    return (
        f"{NO_IMPORT}, only {only}. Add the file with them; "
        f"{option('customer', 'NAME')} joins it to a single other meter. If it is something "
        "else, give it a role with columns= (--column), or make each column a customer with "
        f"{option('customer', '{column}')}."
    )
