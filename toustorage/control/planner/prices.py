"""The planner's view of prices: where each move breaks even, and the grid of marginal values.

The moves `BUY`, `USE`, `SOAK`, `SELL` and `SPILL` are defined in `kernels/marginal_value.py`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from toustorage.control.observation import Moments, Observation, Site
from toustorage.kernels.marginal_value import BUY, SELL, SOAK, USE, break_even_values, sells

# Cells in the grid of marginal values. Each one costs time in every step. Seven hold all the
# values of most calendar tariffs exactly, while a price series has more.
_CELLS_FOR_A_SERIES, _CELLS_FOR_A_CALENDAR = 10, 7
# Export prices matter less if the battery may not export, so they get this share of the cells.
_EXPORT_RESOLUTION = 0.3
_DISTINCT_STEPS = 8  # as many periods as a day of four prices has, across the end of a month


def slot_of_day(now: Observation, hour: Array) -> Array:
    """The number of the step of the day that starts at `hour`."""
    return (hour / now.site.clock.hours + 1e-3).astype(now.weekday.dtype)


def break_even_ahead(now: Observation) -> Array:
    """(steps ahead, moves): the marginal value at which each move just pays."""
    site, price, export_price = now.site, now.prices_ahead, now.export_prices_ahead
    is_selling_step = sells(price, export_price, slot_of_day(now, now.ahead.hour), len(price))
    price = jnp.where(is_selling_step & (site.export_kwh > 0), export_price, price)
    break_even: Array = break_even_values(
        price, export_price, site.efficiency, site.wear_cost_per_kwh
    )
    # The recursion needs exporting never to beat serving the customer's own demand.
    break_even = break_even.at[:, SELL].min(break_even[:, USE])
    if site.max_export_kwh is None:
        return break_even
    spill_is_free = 0 * break_even[:, :1]
    return jnp.append(break_even, spill_is_free, 1)


def may_buy(site: Site, net_kwh: Array, break_even: Array) -> Array:
    """Whether a step may charge from the grid.

    A battery reaches the grid only after it has taken all surplus, which may be the dearer energy.
    """
    surplus_is_cheaper = break_even[SOAK] <= break_even[BUY] + 1e-6
    return site.grid_charging & ((net_kwh >= 0) | surplus_is_cheaper)


def value_grid(now: Observation, break_even: Array) -> Array:
    """(cells + 1,): the rising edges of the cells of marginal value."""
    site = now.site
    if break_even.ndim == 2:  # all batteries see the same prices
        return _cell_edges(site, break_even)
    if (
        not site.clock.daily_prices
    ):  # sorting all steps for each battery would take most of the time
        break_even = break_even[_distinct_steps(now.ahead)]
    return jax.vmap(lambda of_battery: _cell_edges(site, of_battery), -1, -1)(break_even)


def _distinct_steps(ahead: Moments) -> Array:
    """A few steps, among which are all the periods and months ahead if those are few enough."""
    kinds = jnp.stack([ahead.period, ahead.billing_period, ahead.month])
    is_same_kind = (kinds[:, :, None] == kinds[:, None]).all(axis=0)
    is_repeat = jnp.tril(is_same_kind, -1).any(axis=1)
    kinds_so_far = jnp.cumsum(~is_repeat)
    wanted_kinds = 1 + jnp.arange(_DISTINCT_STEPS) * kinds_so_far[-1] // _DISTINCT_STEPS
    return (kinds_so_far < wanted_kinds[:, None]).sum(axis=1)


def _cell_edges(site: Site, break_even: Array) -> Array:
    """All break-even values if they are few, or else some that the others are close to."""
    cells = _CELLS_FOR_A_SERIES if site.clock.daily_prices else _CELLS_FOR_A_CALENDAR
    may_export, move_count = site.export_kwh > 0, break_even.shape[1]
    is_allowed = jnp.array([site.grid_charging, True, True, may_export, True])[:move_count]
    highest_value = jnp.maximum(break_even[:, USE].max(), break_even[:, SOAK].min())
    break_even = jnp.minimum(jnp.where(is_allowed, break_even, break_even[:, [USE]]), highest_value)

    rising = jnp.sort(break_even, axis=None)
    gaps = jnp.diff(lax.stop_gradient(rising))
    matters = may_export | (rising[:-1] >= break_even[:, USE].min())
    # Edges at even distances would waste cells on spikes, and edges at even ranks would miss the
    # spikes. Measuring each gap by its cube root lies between the two.
    weighted_gaps = jnp.cbrt(gaps) * jnp.where(matters, 1, _EXPORT_RESOLUTION)
    distance = jnp.where((gaps > 0).sum() <= cells, gaps > 0, weighted_gaps)
    position = jnp.append(0, jnp.cumsum(distance))
    even_positions = jnp.linspace(0, position[-1], cells + 1)
    return rising[jnp.abs(position[:, None] - even_positions).argmin(axis=0)]
