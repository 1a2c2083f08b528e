"""One controller that runs each customer by one of several policies.

Its `fit` says which each customer is `eligible` for, (variants, customers). `size` tries all of
those, and keeps the number of the best as the customer's `variant`. One that is marked
`LAST_RESORT` is tried only where the best so far raises the bill.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from toustorage.arrays import Ints
from toustorage.control.policy import Bound, Observation, Policy, Site, State, compiled_part
from toustorage.inputs.connection import EXPORT_KW, IMPORT_KW

LAST_RESORT = 2
_READ_BY_ENGINE = "c_rate", IMPORT_KW, EXPORT_KW
Numbered = tuple[tuple[int, Policy], ...]


def either(variants: tuple[Policy, ...], numbers: Any = None) -> Policy:
    """It runs them all side by side, or those of these `numbers`."""
    numbers = range(len(variants)) if numbers is None else numbers
    own = tuple((int(i), compiled_part(variants[i])) for i in numbers)
    return Policy(
        Bound(_init, own),
        Bound(_step, own),
        Bound(_plan, own) if any(one.plan for _, one in own) else None,
        paces=all(one.paces for _, one in own),
        broadcasts=all(one.broadcasts for _, one in own),
        variants=variants,
    )


def parts(policy: Policy, customers: Ints) -> list[tuple[Policy, Ints]]:
    """Each policy that these customers use, and those who use it."""
    if (variant := _chosen(policy)) is None:
        return [(policy, customers)]
    variant = variant[customers]
    return [(policy.variants[i], customers[variant == i]) for i in np.unique(variant)]


def with_params(variant: Policy, policy: Policy) -> Policy:
    """A variant with its controller's name, and with only the params that it reads.

    Others would come and go with the customers, and each time it would be compiled again.
    """
    params = policy.params
    if variant.reads is not None:
        read = {*variant.reads, *_READ_BY_ENGINE}
        params = {key: values for key, values in params.items() if key in read}
    return variant._replace(name=policy.name, params=params)


def in_use(policy: Policy) -> Policy:
    """Without the variants that none of its customers has."""
    if (variant := _chosen(policy)) is None or not variant.size:
        return policy
    used = either(policy.variants, np.unique(variant))
    return policy._replace(
        init=used.init, step=used.step, plan=used.plan, broadcasts=used.broadcasts
    )


def _chosen(policy: Policy) -> Ints | None:
    variant = policy.params.get("variant")
    return variant if policy.variants and isinstance(variant, np.ndarray) else None


def _init(variants: Numbered, site: Site) -> State:
    return {str(i): one.init(site) for i, one in variants}


def _plan(variants: Numbered, states: State, now: Observation) -> tuple[Any, State]:
    found = {str(i): one.plan(states[str(i)], now) for i, one in variants if one.plan}
    made = {key: plan for key, (plan, _) in found.items()}
    return made, states | {key: state for key, (_, state) in found.items()}


def _step(variants: Numbered, states: State, now: Observation) -> tuple[Array, State]:
    wish_kwh, later = jnp.zeros_like(now.net_kwh), {}
    for i, one in variants:
        seen = now._replace(plan=now.plan[str(i)] if one.plan else None)
        own_kwh, later[str(i)] = one.step(states[str(i)], seen)
        wish_kwh = jnp.where(now.site.params["variant"] == i, own_kwh, wish_kwh)
    return wish_kwh, later
