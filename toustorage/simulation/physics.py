"""What a battery can do in one step: its limits, its losses, and the limits around it.

`loop.step` applies these functions to every controller's setpoint. Energy is measured at the meter
unless it is called stored, and charging is positive.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from toustorage.arrays import Numeric
from toustorage.control.observation import Charges, Clock, Observation, Params, Site
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import EXPORT_KW, IMPORT_KW, NO_LIMIT_KW, above, export_kwh
from toustorage.simulation.limits import StepLimits

_ROUNDING_SHARE = 0.01  # of the running loss: a smaller flow is only rounding
_MOST_STEPS_LEFT = 1e5  # more than this marks a step within which the price changes


class Hardware(NamedTuple):
    """A `Battery` as numbers that a kernel takes as inputs, so another needs no compiling.

    Saved nets store the fields under their names.
    """

    efficiency: Numeric
    c_rate: Numeric
    reserve: Numeric
    max_kw: Numeric
    export_kw: Numeric
    grid_charging: Numeric
    wear_cost_per_kwh: Numeric
    standby_kw: Numeric = 0.0
    running_kw: Numeric = 0.0

    @classmethod
    def of(cls, battery: Battery) -> Self:
        """The hardware of a battery on offer."""
        export_kw = NO_LIMIT_KW if battery.export_limit_kw is None else battery.export_limit_kw
        return cls(
            efficiency=battery.round_trip**0.5,
            c_rate=battery.c_rate,
            reserve=battery.reserve,
            max_kw=battery.max_kw or NO_LIMIT_KW,
            export_kw=export_kw if battery.exports else 0.0,
            grid_charging=battery.grid_charging,
            wear_cost_per_kwh=battery.wear_cost_per_kwh,
            standby_kw=battery.standby_w / 1e3,
            running_kw=battery.running_w / 1e3,
        )

    def sites(
        self, capacity_kwh: Numeric, params: Params, clock: Clock, charges: Charges | None
    ) -> Site:
        """Batteries of these capacities. The params may hold their own power and connections."""
        xp, hours = capacity_kwh.__array_namespace__(), clock.hours  # NumPy or jax.numpy
        c_rate = params.get("c_rate", self.c_rate)
        # Even without a power limit, a step moves no more than what fills the battery.
        step_limit_kwh = capacity_kwh * xp.minimum(c_rate * hours, 1 / self.efficiency)
        step_limit_kwh = xp.minimum(step_limit_kwh, self.max_kw * hours)
        return Site(
            capacity_kwh=capacity_kwh,
            reserve_kwh=capacity_kwh * self.reserve,
            charge_kwh=step_limit_kwh,
            discharge_kwh=step_limit_kwh,
            export_kwh=self.export_kw * hours,
            grid_charging=self.grid_charging,
            efficiency=self.efficiency,
            wear_cost_per_kwh=self.wear_cost_per_kwh,
            standby_kwh=self.standby_kw * hours,
            running_kwh=self.running_kw * hours,
            max_import_kwh=params[IMPORT_KW] * hours if IMPORT_KW in params else None,
            max_export_kwh=params[EXPORT_KW] * hours if EXPORT_KW in params else None,
            params=params,
            clock=clock,
            charges=charges,  # type: ignore[arg-type]  # None only where no policy is run
        )


def at_export_price(site: Site, export_price: Array) -> Site:
    """The site in steps of this price, at which its connection may stop all export."""
    return site._replace(max_export_kwh=export_kwh(site.params, site.clock.hours, export_price))


class FlowRange(NamedTuple):
    """The least and the most that a battery may take in a step. Discharging is negative."""

    least_kwh: Array
    most_kwh: Array


def battery_range(site: Site, stored_kwh: Array, net_kwh: Array) -> FlowRange:
    """What the battery's energy, power and options allow. The range always includes 0."""
    available_kwh = (stored_kwh - site.reserve_kwh) * site.efficiency - site.running_kwh
    outlet_kwh = net_kwh + site.export_kwh  # the load, and what the battery may export
    discharge_kwh = jnp.minimum(jnp.minimum(available_kwh, site.discharge_kwh), outlet_kwh)
    room_kwh = (site.capacity_kwh - stored_kwh) * (1 / site.efficiency) + site.running_kwh
    source_kwh = jnp.where(site.grid_charging, jnp.inf, -net_kwh)
    charge_kwh = jnp.minimum(jnp.minimum(room_kwh, site.charge_kwh), source_kwh)
    return FlowRange(-jnp.maximum(discharge_kwh, 0), jnp.maximum(charge_kwh, 0))


def within_connection(
    site: Site, allowed: FlowRange, net_kwh: Array, dim_kwh: Array | None
) -> FlowRange:
    """The range under the connection's limits and any dimming.

    Load above the limit on import must be served, so this range need not include 0.
    """
    least_kwh, most_kwh = allowed
    if site.max_export_kwh is not None:
        least_kwh = jnp.maximum(least_kwh, -jnp.maximum(net_kwh + site.max_export_kwh, 0))
    if dim_kwh is not None:
        most_kwh = jnp.minimum(most_kwh, jnp.maximum(dim_kwh - site.standby_kwh, 0))
    if site.max_import_kwh is not None:
        most_kwh = jnp.clip(site.max_import_kwh - net_kwh, least_kwh, most_kwh)
    return FlowRange(least_kwh, most_kwh)


def paced_kwh(now: Observation, policy_paces: bool) -> Array:
    """The most that the charging mode lets the battery take. Surplus is never held back."""
    site, pace, steps_left = now.site, now.ahead.pace[0], now.ahead.steps_left[0]
    from_grid_kwh = now.ahead.grid_share[0] * (site.capacity_kwh - site.reserve_kwh)
    if not policy_paces:  # no faster than what fills the battery by the end of the stretch
        room_kwh = (site.capacity_kwh - now.stored_kwh) * (1 / site.efficiency)
        filling_kwh = jnp.maximum(room_kwh * pace, room_kwh - site.charge_kwh * steps_left)
        is_slowed = (pace < 1) & (steps_left < _MOST_STEPS_LEFT)
        from_grid_kwh = jnp.where(is_slowed, jnp.minimum(from_grid_kwh, filling_kwh), from_grid_kwh)
    return jnp.maximum(from_grid_kwh, 0) + jnp.maximum(-now.net_kwh, 0)


def within_feeder_limits(
    site: Site, net_kwh: Array, battery_kwh: Array, allowed: FlowRange, limits: StepLimits
) -> Array:
    """The batteries' flows, changed within their ranges so that their sum keeps to the limits."""
    # The feeder does not see a charge of solar that would otherwise be curtailed.
    curtailable_kwh = above(-net_kwh, site.max_export_kwh)
    unseen_kwh = jnp.clip(battery_kwh, 0, curtailable_kwh)
    seen_kwh = battery_kwh - unseen_kwh
    most_kwh = allowed.most_kwh - jnp.clip(allowed.most_kwh, 0, curtailable_kwh)
    at_rest_kwh = jnp.minimum(most_kwh, 0)  # below 0 where a connection forces a discharge
    if limits.least_kwh is not None:  # raising a sum is lowering its negative
        seen_kwh = -_lowered(-seen_kwh, -at_rest_kwh, -most_kwh, -limits.least_kwh)
    if limits.most_kwh is not None:
        seen_kwh = _lowered(seen_kwh, at_rest_kwh, allowed.least_kwh, limits.most_kwh)
    return seen_kwh + jnp.where(seen_kwh > 0, curtailable_kwh, unseen_kwh)


def _lowered(flow_kwh: Array, at_rest_kwh: Array, least_kwh: Array, limit_kwh: Array) -> Array:
    """The flows, lowered until their sum is within the limit or no battery can go lower.

    First all charging is cut by the same share. If that is not enough, each battery discharges the
    same share of what it still could.
    """
    charging_kwh = jnp.maximum(flow_kwh - at_rest_kwh, 0)
    spare_kwh = jnp.minimum(flow_kwh, at_rest_kwh) - least_kwh
    excess_kwh, all_charging_kwh = flow_kwh.sum() - limit_kwh, charging_kwh.sum()
    cut_share = jnp.clip(excess_kwh / jnp.maximum(all_charging_kwh, 1e-12), 0, 1)
    still_over_kwh = excess_kwh - all_charging_kwh
    called_share = jnp.clip(still_over_kwh / jnp.maximum(spare_kwh.sum(), 1e-12), 0, 1)
    return flow_kwh - cut_share * charging_kwh - called_share * spare_kwh


def if_converter_starts(site: Site, battery_kwh: Array) -> Array:
    """The flow, or 0 if it is only rounding or a charge that the running loss would use up."""
    multiple = jnp.where(battery_kwh > 0, 1 + _ROUNDING_SHARE, _ROUNDING_SHARE)
    return jnp.where(jnp.abs(battery_kwh) < site.running_kwh * multiple, 0, battery_kwh)


def stored_after(site: Site, stored_kwh: Array, battery_kwh: Array) -> Array:
    """The stored energy at the end of a step with this flow."""
    stored_per_kwh = jnp.where(battery_kwh > 0, site.efficiency, 1 / site.efficiency)
    converted_kwh = battery_kwh - jnp.where(battery_kwh == 0, 0, site.running_kwh)
    return jnp.maximum(stored_kwh + converted_kwh * stored_per_kwh, 0)


def cycled_kwh(site: Site, flow_with_standby_kwh: Array, has_reading: Array) -> Array:
    """The energy that left the store in a step with this flow."""
    discharge_kwh = site.standby_kwh - flow_with_standby_kwh
    discharges = (discharge_kwh > 0) & has_reading & (site.capacity_kwh > 0)
    return jnp.where(discharges, (discharge_kwh + site.running_kwh) * (1 / site.efficiency), 0)
