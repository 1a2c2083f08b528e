"""What a battery can do in a step. Energy is at the meter, charging positive."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from toustorage.control.policy import Clock, Observation, Params, Site
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import EXPORT_KW, IMPORT_KW, NO_LIMIT_KW, above
from toustorage.simulation.limits import StepLimits

_DUST = 0.01  # of the running loss
_NEVER = 1e5  # steps left, if the price changes within the step


class Hardware(NamedTuple):
    """A `Battery` as arrays, so that another needs no compiling."""

    efficiency: Any
    c_rate: Any
    reserve: Any
    max_kw: Any
    export_kw: Any
    grid_charging: Any
    wear_cost_per_kwh: Any
    standby_kw: Any = 0.0
    running_kw: Any = 0.0

    @classmethod
    def of(cls, battery: Battery) -> Self:
        export_kw = NO_LIMIT_KW if battery.export_limit_kw is None else battery.export_limit_kw
        return cls(
            battery.round_trip**0.5,
            battery.c_rate,
            battery.reserve,
            battery.max_kw or NO_LIMIT_KW,
            export_kw * battery.exports,
            battery.grid_charging,
            battery.wear_cost_per_kwh,
            battery.standby_w / 1e3,
            battery.running_w / 1e3,
        )

    def sites(self, capacity_kwh: Any, params: Params, clock: Clock, charges: Any) -> Site:
        xp, c_rate = capacity_kwh.__array_namespace__(), params.get("c_rate", self.c_rate)
        limit_kwh = capacity_kwh * xp.minimum(c_rate * clock.hours, 1 / self.efficiency)
        limit_kwh = xp.minimum(limit_kwh, self.max_kw * clock.hours)
        into, out = (
            params[key] * clock.hours if key in params else None for key in (IMPORT_KW, EXPORT_KW)
        )
        return Site(
            capacity_kwh=capacity_kwh,
            reserve_kwh=capacity_kwh * self.reserve,
            charge_kwh=limit_kwh,
            discharge_kwh=limit_kwh,
            export_kwh=self.export_kw * clock.hours,
            grid_charging=self.grid_charging,
            efficiency=self.efficiency,
            wear_cost_per_kwh=self.wear_cost_per_kwh,
            standby_kwh=self.standby_kw * clock.hours,
            running_kwh=self.running_kw * clock.hours,
            max_import_kwh=into,
            max_export_kwh=out,
            params=params,
            clock=clock,
            charges=charges,
        )


def bounds(site: Site, stored_kwh: Array, net_kwh: Array) -> tuple[Array, Array]:
    """The least and the most that the battery can take. Zero lies between them."""
    usable_kwh = (stored_kwh - site.reserve_kwh) * site.efficiency - site.running_kwh
    given_kwh = jnp.minimum(jnp.minimum(usable_kwh, site.discharge_kwh), net_kwh + site.export_kwh)
    room_kwh = (site.capacity_kwh - stored_kwh) * (1 / site.efficiency) + site.running_kwh
    source_kwh = jnp.where(site.grid_charging, jnp.inf, -net_kwh)
    taken_kwh = jnp.minimum(jnp.minimum(room_kwh, site.charge_kwh), source_kwh)
    return -jnp.maximum(given_kwh, 0), jnp.maximum(taken_kwh, 0)


def connected(
    site: Site, least_kwh: Array, most_kwh: Array, net_kwh: Array, dim_kwh: Array | None
) -> tuple[Array, Array]:
    """The bounds within the connection and any dimming. Load above its limit must be served."""
    if site.max_export_kwh is not None:
        least_kwh = jnp.maximum(least_kwh, -jnp.maximum(net_kwh + site.max_export_kwh, 0))
    if dim_kwh is not None:
        most_kwh = jnp.minimum(most_kwh, jnp.maximum(dim_kwh - site.standby_kwh, 0))
    if site.max_import_kwh is not None:
        most_kwh = jnp.clip(site.max_import_kwh - net_kwh, least_kwh, most_kwh)
    return least_kwh, most_kwh


def paced_kwh(now: Observation, own_pace: bool) -> Array:
    """The most that the way of charging lets the battery take. Surplus is never held back."""
    site, pace, left = now.site, now.ahead.pace[0], now.ahead.steps_left[0]
    bought_kwh = now.ahead.grid_share[0] * (site.capacity_kwh - site.reserve_kwh)
    if not own_pace:  # no faster than what fills it by the end of the price
        room_kwh = (site.capacity_kwh - now.stored_kwh) * (1 / site.efficiency)
        filling_kwh = jnp.maximum(room_kwh * pace, room_kwh - site.charge_kwh * left)
        slowed = (pace < 1) & (left < _NEVER)
        bought_kwh = jnp.where(slowed, jnp.minimum(bought_kwh, filling_kwh), bought_kwh)
    return jnp.maximum(bought_kwh, 0) + jnp.maximum(-now.net_kwh, 0)


def hold_feeder(
    site: Site, net_kwh: Array, battery_kwh: Array, bounds: list[Array], limits: StepLimits
) -> Array:
    """`battery_kwh`, changed within its bounds so that the whole fleet keeps to the limits."""
    # The feeder does not see a charge of solar that would be curtailed.
    spill_kwh = above(-net_kwh, site.max_export_kwh)
    spared_kwh, (least_kwh, most_kwh) = jnp.clip(battery_kwh, 0, spill_kwh), bounds
    kwh, most_kwh = battery_kwh - spared_kwh, most_kwh - jnp.clip(most_kwh, 0, spill_kwh)
    rest_kwh = jnp.minimum(most_kwh, 0)
    if limits.least_kwh is not None:
        kwh = -_lowered(-kwh, -rest_kwh, -most_kwh, -limits.least_kwh)
    if limits.most_kwh is not None:
        kwh = _lowered(kwh, rest_kwh, least_kwh, limits.most_kwh)
    return kwh + jnp.where(kwh > 0, spill_kwh, spared_kwh)


def _lowered(kwh: Array, rest_kwh: Array, least_kwh: Array, room_kwh: Array) -> Array:
    """To a sum of `room_kwh`. First all that lies above rest is cut in proportion. If that is not
    enough, each battery goes the same share of the way that it still could.
    """
    moving_kwh, spare_kwh = jnp.maximum(kwh - rest_kwh, 0), jnp.minimum(kwh, rest_kwh) - least_kwh
    drawn, moving, spare = kwh.sum(), moving_kwh.sum(), spare_kwh.sum()
    cut = jnp.clip((drawn - room_kwh) / jnp.maximum(moving, 1e-12), 0, 1)
    called = jnp.clip((drawn - room_kwh - moving) / jnp.maximum(spare, 1e-12), 0, 1)
    return kwh - cut * moving_kwh - called * spare_kwh


def started(site: Site, battery_kwh: Array) -> Array:
    """Rounding does not start the converter, and neither does a charge that it would use up."""
    least_kwh = site.running_kwh * jnp.where(battery_kwh > 0, 1 + _DUST, _DUST)
    return jnp.where(jnp.abs(battery_kwh) < least_kwh, 0, battery_kwh)


def stored_after(site: Site, stored_kwh: Array, battery_kwh: Array) -> Array:
    gain = jnp.where(battery_kwh > 0, site.efficiency, 1 / site.efficiency)
    passed_kwh = battery_kwh - jnp.where(battery_kwh == 0, 0, site.running_kwh)
    return jnp.maximum(stored_kwh + passed_kwh * gain, 0)


def taken_kwh(site: Site, drawn_kwh: Array, read: Array) -> Array:
    """What left the store in a step that drew so much, with standby."""
    given_kwh = site.standby_kwh - drawn_kwh
    runs = (given_kwh > 0) & read & (site.capacity_kwh > 0)
    return jnp.where(runs, (given_kwh + site.running_kwh) * (1 / site.efficiency), 0)
