"""From arrays to the whole bill, under `jit`, `vmap`, `grad` and sharding."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from toustorage.arrays import Floats
from toustorage.control import catalog, variants
from toustorage.control.policy import Params, Policy, compiled_part
from toustorage.errors import InputError, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import capped
from toustorage.kernels import batch, programs
from toustorage.readers.tariff_files import TariffSource, read_tariff
from toustorage.simulation import loop
from toustorage.simulation.bill.usage import Usage
from toustorage.simulation.guards import guarded, undecided_note
from toustorage.simulation.physics import Hardware
from toustorage.simulation.rates import Pricing, Rates
from toustorage.tariffs.calendars import steps_of

_LEAST_KWH = 1e-4


class Simulation(NamedTuple):
    """JAX arrays."""

    battery_kwh: Any
    """(steps, customers) at the meter, charging positive."""
    stored_kwh: Any
    """(steps, customers) at each step's end."""
    bill: Any
    """(customers,) for all the steps, with the battery, as `bill` would total it."""
    undecided_steps: Any
    """(customers,) at which the policy asked for NaN, so that the battery idled."""


def rates(tariff: TariffSource, times: pd.DatetimeIndex) -> Rates:
    """A tariff as arrays, for steps that start at `times`.

    `rates._replace(price=...)` gives other prices, which policies then see as they are published.
    Under net metering and netting, exports follow the new prices. Netting keeps the tariff's own
    periods, and bills each at its mean price.
    """
    pricing = Pricing(read_tariff(tariff), *steps_of(times), repeats=False)
    warn(pricing.notes)
    return pricing.rates


def simulate(
    policy: Policy | str,
    net_kwh: ArrayLike,
    rates: Rates,
    battery: Battery,
    capacity_kwh: ArrayLike,
    forecast_kwh: ArrayLike | None = None,
) -> Simulation:
    """Run each customer's battery from empty, and bill what the meter then sees.

    policy: a `Policy`, its registered name, or the fitted `policy` of a sizing of these customers,
        in the same order. Of tunings that no sizing has chosen among, the first is run.
    net_kwh: (steps, customers), NaN where there is no reading.
    capacity_kwh: a number, or (customers,).
    forecast_kwh: the solar that is expected, in the shape of `net_kwh`.
    """
    policy = variants.in_use(catalog.resolve(policy))
    if not isinstance(rates, Rates) or not isinstance(battery, Battery):
        raise InputError("Give toustorage.rates(tariff, times) third, and a Battery fourth.")
    if isinstance(capacity_kwh, pd.Series) and isinstance(net_kwh, pd.DataFrame):
        capacity_kwh = capacity_kwh.reindex(net_kwh.columns)
    net, capacity = batch.floats("net_kwh", net_kwh), batch.floats("capacity_kwh", capacity_kwh)
    steps, params = len(rates.calendar.position), dict(policy.params)
    if net.ndim != 2 or len(net) != steps or not net.size:
        raise InputError(
            f"net_kwh must have the shape ({steps}, customers) to match the rates, not "
            f"{net.shape}. For one customer, pass net_kwh[:, None]."
        )
    forecast = None if forecast_kwh is None else batch.floats("forecast_kwh", forecast_kwh)
    if forecast is not None and forecast.shape != net.shape:
        raise InputError(f"forecast_kwh must have the shape {net.shape}, not {forecast.shape}.")
    if {np.shape(rates.price), np.shape(rates.export_price)} != {(steps,)}:
        raise InputError(f"The rates' price and export_price must have the shape ({steps},).")
    if capacity.shape not in ((), net.shape[1:]):
        raise InputError(f"capacity_kwh must be a number or {net.shape[1:]}, not {capacity.shape}.")
    if (
        not isinstance(capacity, jax.core.Tracer)
        and not (np.isfinite(capacity) & (capacity >= 0)).all()
    ):
        raise InputError("capacity_kwh must be finite and at least 0. For no battery, give 0.")
    if policy.fit and not params:
        raise InputError(
            f"The controller {policy.name!r} is fitted to each customer. Size with it first, and "
            "give `sizing.policy`."
        )
    if battery.products and "c_rate" not in params:
        params["c_rate"] = _c_rates_of_products(battery, capacity) + np.zeros(net.shape[1])
    warn(_notes_on_rates(policy, rates))
    first = policy.tunings[0] if policy.tunings else {}
    params = {key: np.full(net.shape[1], float(one)) for key, one in first.items()} | params
    if wrong := [np.shape(one) for one in params.values() if np.shape(one)[-1:] != net.shape[1:]]:
        raise InputError(
            f"The controller {policy.name!r} has params of the shape {wrong[0]}, but there are "
            f"{net.shape[1]} customers. Give the readings of the sizing's customers, in its order."
        )
    given = net, forecast, capacity, params, rates, Hardware.of(battery)
    # The CPU's compiler options are allowed only where nothing is traced. Most policies could hold
    # traced weights, and have little to gain.
    plain = (
        policy.broadcasts
        and batch.untraced(given)
        and not jax.typeof(net).sharding.mesh.explicit_axes
    )
    run = partial(
        batch.compiled(_simulate, lanes=net.shape[1])
        if plain
        else partial(programs.run, _simulate, {}),
        policy=compiled_part(policy),
    )
    run = batch.however_sharded(
        run, net, 1, lambda like: Simulation(like(None), like(None), like(), like())
    )
    with guarded(policy):
        found: Simulation = run(*given)
    if not isinstance(found.undecided_steps, jax.core.Tracer):
        warn(undecided_note(policy, np.asarray(found.undecided_steps)))
    return found


def _c_rates_of_products(battery: Battery, capacity_kwh: Any) -> Floats:
    """For a policy that is not a sizing's, and so does not say which product each customer has."""
    c_rates = {product.kwh: product.kw / product.kwh for product in battery.products} | {0: 0}
    is_clear = len(c_rates) > len(battery.products) and not isinstance(
        capacity_kwh, jax.core.Tracer
    )
    if not is_clear or not np.isin(capacity_kwh, [*c_rates]).all():
        raise InputError(
            "capacity_kwh does not tell which product each customer has, and so its power. Give "
            "the products' own capacities, a sizing's policy, or a Battery with a c_rate."
        )
    return np.array([c_rates[kwh] for kwh in np.ravel(capacity_kwh).tolist()])


def _notes_on_rates(policy: Policy, rates: Rates) -> list[str]:
    """What cannot be seen under a transformation, such as `jit`, goes without a note."""
    notes = []
    is_known = policy.fitted_to is not None and not isinstance(
        rates.periods_digest, jax.core.Tracer
    )
    if is_known and rates.periods_digest != policy.fitted_to:
        notes.append(
            f"The controller {policy.name!r} was fitted to a tariff with other periods, prices or "
            "charges than these rates have, so it may charge at the wrong times. Size it again "
            "under this tariff."
        )
    energy = rates.billing.terms[0]
    is_traced = any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((rates.price, energy))
    )
    if not is_traced and energy.nets_other_prices(rates.billing.months, np.asarray(rates.price)):
        notes.append(
            "The prices vary within a period of netting, which is billed at its mean price. For "
            "other periods, make a Tariff with those windows and call toustorage.rates."
        )
    return notes


def _simulate(
    net_kwh: Any,
    forecast_kwh: Any,
    capacity_kwh: Any,
    params: Params,
    rates: Rates,
    hardware: Hardware,
    policy: Policy,
) -> Simulation:
    # Where the rates are constants, XLA would take minutes to fold them. This stands outside loops.
    rates = jax.lax.optimization_barrier(rates)  # type: ignore[no-untyped-call]
    calendar = rates.calendar
    # At 0 all limits tie, so the slope is taken a little above.
    absent = capacity_kwh + jnp.zeros_like(net_kwh[0]) == 0
    capacity_kwh += jnp.where(absent, _LEAST_KWH, jnp.zeros_like(net_kwh[0]))
    hardware, params = jax.tree.map(partial(_like, net_kwh), (hardware, params))
    sites = hardware.sites(capacity_kwh, params, calendar.clock, calendar.charges)
    by_day = net_kwh.at[calendar.first[:, None] + jnp.arange(calendar.clock.longest_day)].get(
        mode="clip"
    )
    turns = loop.Turns(jnp.arange(len(by_day)), by_day)
    forecast = None if forecast_kwh is None else partial(_rows, _like(net_kwh, forecast_kwh))
    flows = loop.run(
        policy, sites, rates, turns, lambda turn, _: turn.given, lambda *day: day[-1], forecast
    )
    flows = jax.tree.map(partial(loop.by_step, calendar), flows)
    moved = [kwh - jnp.where(absent, jax.lax.stop_gradient(kwh), 0) for kwh in flows[:2]]
    flows = loop.Flow(moved[0], moved[1], flows.undecided & ~absent)
    meter_kwh = jnp.where(
        calendar.priced[: len(net_kwh), None], net_kwh + flows.battery_kwh, jnp.nan
    )
    meter_kwh = capped(meter_kwh, sites.max_export_kwh)
    usage = Usage(rates.billing.months, meter_kwh, rates.price, rates.export_price)
    bill = rates.billing.bills(usage).total.sum(axis=0)
    return Simulation(flows.battery_kwh, flows.stored_kwh, bill, flows.undecided.sum(axis=0))


def _rows(values: Any, steps: Any) -> Any:
    return values.at[steps].get(mode="fill", fill_value=jnp.nan)


def _like(floats: Any, value: Any) -> Any:
    return jnp.asarray(
        value, floats.dtype if jnp.issubdtype(jnp.result_type(value), jnp.floating) else None
    )
