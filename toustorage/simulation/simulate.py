"""The public way from arrays to the whole bill. It works under `jit`, `vmap`, `grad` and sharding.

It runs the same `loop.py` and `bill/` as a sizing, but without padding, tiles or a wrap-around.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from toustorage.arrays import Floats, Numeric
from toustorage.control import catalog, variants
from toustorage.control.observation import Params
from toustorage.control.policy import Policy, compiled_part
from toustorage.errors import InputError, warn
from toustorage.inputs.battery import Battery
from toustorage.inputs.connection import after_curtailment
from toustorage.kernels import batch, programs
from toustorage.readers.tariff_files import TariffSource, read_tariff
from toustorage.simulation import loop
from toustorage.simulation.bill.usage import Usage
from toustorage.simulation.guards import guarded, undecided_note
from toustorage.simulation.physics import Hardware, at_export_price
from toustorage.simulation.rates import Pricing, Rates
from toustorage.tariffs.calendars import steps_of

# At a capacity of 0 all limits tie and the gradient means nothing, so it is taken at this one.
_TINY_KWH = 1e-4


class Simulation(NamedTuple):
    """What `simulate` returns. Each field is a JAX array.

    Attributes
    ----------
    battery_kwh : jax.Array
        (steps, customers): each battery's energy at the meter, charging positive.
    stored_kwh : jax.Array
        (steps, customers): the stored energy at each step's end.
    bill : jax.Array
        (customers,): the whole bill for all the steps, with the battery.
    undecided_steps : jax.Array
        (customers,): the number of steps at which the policy asked for NaN, so the battery idled.

    Examples
    --------
    >>> import toustorage as ts
    >>> ts.Simulation._fields
    ('battery_kwh', 'stored_kwh', 'bill', 'undecided_steps')
    """

    battery_kwh: Array
    stored_kwh: Array
    bill: Array
    undecided_steps: Array


def rates(tariff: TariffSource, times: pd.DatetimeIndex) -> Rates:
    """Lay a tariff over some time steps, as the arrays that `simulate` takes.

    Parameters
    ----------
    tariff : Tariff, str, path or mapping
        A tariff, the name of a built-in one, a tariff file, or a mapping with a file's keys.
    times : pandas.DatetimeIndex
        The start of each step, evenly spaced.

    Returns
    -------
    Rates
        Its ``price`` and ``export_price`` are per kWh, by step. It also holds the rest of the bill.

    Notes
    -----
    ``rates._replace(price=...)`` gives other prices, which policies then see as they are published.
    Under net metering and netting, exports follow the new prices. Netting keeps the tariff's own
    periods, and bills each period at its mean price.

    Examples
    --------
    >>> import pandas as pd
    >>> import toustorage as ts
    >>> tariff = ts.Tariff(price=0.1, windows=[ts.Window("16-21", 0.5)])
    >>> times = pd.date_range("2025-01-06", periods=24, freq="h")
    >>> ts.rates(tariff, times).price[15:18].tolist()
    [0.1, 0.5, 0.5]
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

    Any backup reserve starts empty too. The function works under ``jax.jit``, ``jax.vmap``,
    ``jax.grad`` and sharding.

    Parameters
    ----------
    policy : Policy or str
        A policy, its registered name, or the fitted ``policy`` of a sizing of the same customers
        in the same order. If it has tunings that no sizing has chosen among, the first is run.
    net_kwh : array_like
        (steps, customers): demand less solar in kWh, NaN where there is no reading.
    rates : Rates
        The tariff on the same steps, from `rates`.
    battery : Battery
        The batteries' losses, power and options. Its costs play no part in the bill.
    capacity_kwh : float or array_like
        One capacity for all, or one for each customer.
    forecast_kwh : array_like, optional
        The solar that is expected in kWh, in the shape of ``net_kwh``.

    Returns
    -------
    Simulation
        ``battery_kwh`` and ``stored_kwh`` by step and customer, and ``bill`` and
        ``undecided_steps`` by customer.

    Examples
    --------
    A home exports 1 kWh, which earns nothing, and then draws 3 kWh. A lossless battery stores
    the surplus, so the home buys only 2 kWh.

    >>> import pandas as pd
    >>> import toustorage as ts
    >>> rates = ts.rates(ts.Tariff(price=0.25), pd.date_range("2025-01-06", periods=2, freq="h"))
    >>> battery = ts.Battery.ideal(cost_per_kwh_day=0)
    >>> run = ts.simulate("self-consumption", [[-1.0], [3.0]], rates, battery, capacity_kwh=5)
    >>> run.battery_kwh.tolist(), run.bill.tolist()
    ([[1.0], [-1.0]], [0.5])
    """
    policy = variants.in_use(catalog.resolve(policy))
    if not isinstance(rates, Rates) or not isinstance(battery, Battery):
        raise InputError("Give toustorage.rates(tariff, times) third, and a Battery fourth.")
    if isinstance(capacity_kwh, pd.Series) and isinstance(net_kwh, pd.DataFrame):
        capacity_kwh = capacity_kwh.reindex(net_kwh.columns)
    readings = batch.floats("net_kwh", net_kwh)
    capacities = batch.floats("capacity_kwh", capacity_kwh)
    forecast = None if forecast_kwh is None else batch.floats("forecast_kwh", forecast_kwh)
    _check_arrays(readings, forecast, capacities, rates)
    customers = readings.shape[1]
    params = _checked_params(policy, battery, capacities, customers)
    warn(_notes_on_rates(policy, rates))

    inputs = readings, forecast, capacities, params, rates, Hardware.of(battery)
    # JAX refuses our compiler options inside a `jit` or `grad`. A user's policy may hide such
    # traced values in its closure, so only policies with `broadcasts=True` get the options.
    takes_options = (
        policy.broadcasts
        and batch.untraced(inputs)
        and not jax.typeof(readings).sharding.mesh.explicit_axes
    )
    if takes_options:
        program = batch.compiled(_simulate, lanes=customers)
    else:
        program = partial(programs.run, _simulate, {})
    run = batch.however_sharded(
        partial(program, policy=compiled_part(policy)),
        readings,
        axis=1,
        layout=lambda like: Simulation._make([like(None), like(None), like(), like()]),
    )
    with guarded(policy):
        simulation: Simulation = run(*inputs)
    if not isinstance(simulation.undecided_steps, jax.core.Tracer):
        warn(undecided_note(policy, np.asarray(simulation.undecided_steps)))
    return simulation


def _check_arrays(
    net_kwh: Numeric, forecast_kwh: Numeric | None, capacity_kwh: Numeric, rates: Rates
) -> None:
    steps, shape = len(rates.calendar.position), net_kwh.shape
    if net_kwh.ndim != 2 or len(net_kwh) != steps or not net_kwh.size:
        raise InputError(
            f"net_kwh must have the shape ({steps}, customers) to match the rates, not "
            f"{shape}. For one customer, pass net_kwh[:, None]."
        )
    if forecast_kwh is not None and forecast_kwh.shape != shape:
        raise InputError(f"forecast_kwh must have the shape {shape}, not {forecast_kwh.shape}.")
    if {np.shape(rates.price), np.shape(rates.export_price)} != {(steps,)}:
        raise InputError(f"The rates' price and export_price must have the shape ({steps},).")
    if capacity_kwh.shape not in ((), shape[1:]):
        raise InputError(f"capacity_kwh must be a number or {shape[1:]}, not {capacity_kwh.shape}.")
    is_traced = isinstance(capacity_kwh, jax.core.Tracer)
    if not is_traced and not (np.isfinite(capacity_kwh) & (capacity_kwh >= 0)).all():
        raise InputError("capacity_kwh must be finite and at least 0. For no battery, give 0.")


def _checked_params(
    policy: Policy, battery: Battery, capacity_kwh: Numeric, customers: int
) -> Params:
    """The policy's params, completed by its first tuning and by the power of any products."""
    if policy.fit and not policy.params:
        raise InputError(
            f"The controller {policy.name!r} is fitted to each customer. Size with it first, and "
            "give `sizing.policy`."
        )
    first_tuning = policy.tunings[0] if policy.tunings else {}
    params = {key: np.full(customers, float(value)) for key, value in first_tuning.items()}
    if battery.products and "c_rate" not in policy.params:
        params["c_rate"] = _c_rates_of_products(battery, capacity_kwh) + np.zeros(customers)
    params |= policy.params
    for values in params.values():
        if np.shape(values)[-1:] != (customers,):
            raise InputError(
                f"The controller {policy.name!r} has params of the shape {np.shape(values)}, but "
                f"there are {customers} customers. Give the readings of the sizing's customers, in "
                "its order."
            )
    return params


def _c_rates_of_products(battery: Battery, capacity_kwh: Numeric) -> Floats:
    """For a policy that is not a sizing's, and so does not say which product each customer has."""
    c_rate_by_kwh = {product.kwh: product.kw / product.kwh for product in battery.products}
    have_distinct_capacities = len(c_rate_by_kwh) == len(battery.products)
    c_rate_by_kwh[0] = 0
    is_traced = isinstance(capacity_kwh, jax.core.Tracer)
    if is_traced or not (
        have_distinct_capacities and np.isin(capacity_kwh, [*c_rate_by_kwh]).all()
    ):
        raise InputError(
            "capacity_kwh does not tell which product each customer has, and so its power. Give "
            "the products' own capacities, a sizing's policy, or a Battery with a c_rate."
        )
    return np.array([c_rate_by_kwh[kwh] for kwh in np.ravel(capacity_kwh).tolist()])


def _notes_on_rates(policy: Policy, rates: Rates) -> list[str]:
    """Rates that are being traced, as under `jit`, cannot be looked at and get no note."""
    notes = []
    is_digest_traced = isinstance(rates.periods_digest, jax.core.Tracer)
    can_compare = policy.fitted_to is not None and not is_digest_traced
    if can_compare and rates.periods_digest != policy.fitted_to:
        notes.append(
            f"The controller {policy.name!r} was fitted to a tariff with other periods, prices or "
            "charges than these rates have, so it may charge at the wrong times. Size it again "
            "under this tariff."
        )
    if rates.calendar.event_share is not None:
        notes.append("The bill leaves out the payments for events, which `replay` gives.")
    energy = rates.billing.terms[0]
    leaves = jax.tree.leaves((rates.price, energy))
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    if not is_traced and energy.nets_other_prices(rates.billing.months, np.asarray(rates.price)):
        notes.append(
            "The prices vary within a period of netting, which is billed at its mean price. For "
            "other periods, make a Tariff with those windows and call toustorage.rates."
        )
    return notes


def _simulate(
    net_kwh: Array,
    forecast_kwh: Array | None,
    capacity_kwh: Array,
    params: Params,
    rates: Rates,
    hardware: Hardware,
    policy: Policy,
) -> Simulation:
    # Where the rates are constants, XLA would take minutes to fold them. This barrier stands
    # outside all loops, so it costs an accelerator nothing.
    rates = jax.lax.optimization_barrier(rates)  # type: ignore[no-untyped-call]
    calendar, zero = rates.calendar, jnp.zeros_like(net_kwh[0])
    has_no_battery = capacity_kwh + zero == 0
    capacity_kwh += jnp.where(has_no_battery, _TINY_KWH, zero)

    def in_type_of_readings(value: Numeric) -> Array:
        is_float = jnp.issubdtype(jnp.result_type(value), jnp.floating)
        return jnp.asarray(value, net_kwh.dtype if is_float else None)

    hardware, params = jax.tree.map(in_type_of_readings, (hardware, params))
    sites = hardware.sites(capacity_kwh, params, calendar.clock, calendar.charges)
    steps_by_day = calendar.first[:, None] + jnp.arange(calendar.clock.longest_day)
    by_day_kwh = net_kwh.at[steps_by_day].get(mode="clip")
    flows_by_day = loop.run(
        policy,
        sites,
        rates,
        loop.Turns(day=jnp.arange(len(by_day_kwh)), given=by_day_kwh),
        read=lambda turn, first_step: turn.given,
        keep=lambda turn, day, net_kwh, flows: flows,
        forecast=None
        if forecast_kwh is None
        else partial(_rows, in_type_of_readings(forecast_kwh)),
    )
    flows: loop.Flow = jax.tree.map(partial(loop.by_step, calendar), flows_by_day)

    def without_tiny_battery(kwh: Array) -> Array:
        """The value is 0 where there is no battery, but the gradient stays."""
        return kwh - jnp.where(has_no_battery, jax.lax.stop_gradient(kwh), 0)

    battery_kwh = without_tiny_battery(flows.battery_kwh)
    meter_kwh = jnp.where(calendar.priced[: len(net_kwh), None], net_kwh + battery_kwh, jnp.nan)
    max_export_kwh = at_export_price(sites, rates.export_price[:, None]).max_export_kwh
    meter_kwh = after_curtailment(meter_kwh, max_export_kwh)
    usage = Usage(rates.billing.months, meter_kwh, rates.price, rates.export_price)
    return Simulation(
        battery_kwh=battery_kwh,
        stored_kwh=without_tiny_battery(flows.stored_kwh),
        bill=rates.billing.bills(usage).total.sum(axis=0),
        undecided_steps=(flows.undecided & ~has_no_battery).sum(axis=0),
    )


def _rows(values: Array, steps: Array) -> Array:
    return values.at[steps].get(mode="fill", fill_value=jnp.nan)
