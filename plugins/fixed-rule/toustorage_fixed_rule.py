"""The timer that many home batteries run: fill when power is cheap, discharge when it is dear."""

from __future__ import annotations

from typing import Any

import toustorage as ts


def init(site: ts.Site) -> None:
    """It remembers nothing."""


def step(state: None, now: ts.Observation) -> tuple[Any, None]:
    """Be full before a price that pays for the losses. Otherwise store surplus and serve load."""
    import jax.numpy as jnp  # here, because every command imports every plugin

    ahead, efficiency = now.prices_ahead, now.site.efficiency
    next_price = ahead[jnp.argmax(ahead != now.price)]
    gain = next_price * efficiency - now.site.wear_cost_per_kwh
    is_cheapest = (now.price == ahead.min()) & (now.price < ahead.max())
    fills = is_cheapest | (gain > now.price / efficiency)
    return jnp.where(fills, jnp.inf, -now.net_kwh), state


@ts.hookimpl
def toustorage_controllers() -> dict[str, ts.Controller]:
    return {"fixed-rule": ts.Policy(init, step)}
