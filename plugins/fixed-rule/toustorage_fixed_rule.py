"""The timer that many home batteries run: fill when power is cheap, discharge when it is dear.

This plugin adds the controller "fixed-rule". It is also a complete small plugin to copy: a policy,
and a hook that offers the policy under a name.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import toustorage as ts

if TYPE_CHECKING:
    from jax import Array


def init(site: ts.Site) -> None:
    """The first state, which is None because the rule remembers nothing."""


def step(state: None, now: ts.Observation) -> tuple[Array, None]:
    """Fill up at the lowest price, or before a price that pays for the losses and the wear.

    At any other time, store surplus and serve demand.
    """
    import jax.numpy as jnp  # here, because every command imports every plugin

    prices_ahead, efficiency = now.prices_ahead, now.site.efficiency
    next_price = prices_ahead[jnp.argmax(prices_ahead != now.price)]
    gain_per_stored_kwh = next_price * efficiency - now.site.wear_cost_per_kwh
    cost_per_stored_kwh = now.price / efficiency
    is_cheapest = (now.price == prices_ahead.min()) & (now.price < prices_ahead.max())
    should_fill = is_cheapest | (gain_per_stored_kwh > cost_per_stored_kwh)
    # The engine cuts an endless setpoint to what the battery can take.
    return jnp.where(should_fill, jnp.inf, -now.net_kwh), state


@ts.hookimpl
def toustorage_controllers() -> dict[str, ts.Controller]:
    """Offer the policy as `controller="fixed-rule"`."""
    return {"fixed-rule": ts.Policy(init, step)}
