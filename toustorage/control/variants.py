"""One controller that runs each customer by one of several policies, its *variants*.

Such a controller's `fit` returns `eligible`, a (variants, customers) table of the variants that
are worth trying. `size` tries those, and keeps the number of the best in the param `variant`. An
entry of `LAST_RESORT` is tried only where the best variant so far raises the bill.
"""

from collections.abc import Iterable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from toustorage.arrays import Ints, PyTree
from toustorage.control.observation import Observation, Site
from toustorage.control.policy import Bound, Policy, State, compiled_part
from toustorage.inputs.connection import KEYS as CONNECTION_KEYS

LAST_RESORT = 2  # in `eligible`, beside 0 for no and 1 for yes
_READ_BY_ENGINE = "c_rate", *CONNECTION_KEYS
NumberedVariants: TypeAlias = tuple[tuple[int, Policy], ...]
# Keyed by each variant's number as text, which fixes the order of a saved net's state.
ByVariant: TypeAlias = dict[str, PyTree]


def either(variants: tuple[Policy, ...], numbers: Iterable[int] | None = None) -> Policy:
    """A policy that runs all the variants side by side, or only those with these `numbers`."""
    numbers = range(len(variants)) if numbers is None else numbers
    running = tuple((int(number), compiled_part(variants[number])) for number in numbers)
    return Policy(
        init=Bound(_init, running),
        step=Bound(_step, running),
        plan=Bound(_plan, running) if any(variant.plan for _, variant in running) else None,
        paces=all(variant.paces for _, variant in running),
        broadcasts=all(variant.broadcasts for _, variant in running),
        variants=variants,
    )


def by_variant(policy: Policy, customers: Ints) -> list[tuple[Policy, Ints]]:
    """Each variant that some of these customers use, and those customers."""
    if (chosen := _chosen_numbers(policy)) is None:
        return [(policy, customers)]
    chosen = chosen[customers]
    return [(policy.variants[number], customers[chosen == number]) for number in np.unique(chosen)]


def with_params(variant: Policy, policy: Policy) -> Policy:
    """A variant with its controller's name, and with only those of the params that it reads.

    Other params come and go with the customers, and each change would compile the variant again.
    """
    params = policy.params
    if variant.reads is not None:
        wanted_keys = {*variant.reads, *_READ_BY_ENGINE}
        params = {key: values for key, values in params.items() if key in wanted_keys}
    return variant._replace(name=policy.name, params=params)


def in_use(policy: Policy) -> Policy:
    """The policy without the code of variants that none of its customers has."""
    if (chosen := _chosen_numbers(policy)) is None or not chosen.size:
        return policy
    used = either(policy.variants, np.unique(chosen))
    return policy._replace(
        init=used.init, step=used.step, plan=used.plan, broadcasts=used.broadcasts
    )


def _chosen_numbers(policy: Policy) -> Ints | None:
    """Each customer's variant. None without variants, or while JAX is tracing the params."""
    chosen = policy.params.get("variant")
    return chosen if policy.variants and isinstance(chosen, np.ndarray) else None


def _init(variants: NumberedVariants, site: Site) -> State:
    return {str(number): variant.init(site) for number, variant in variants}


def _plan(
    variants: NumberedVariants, states: ByVariant, now: Observation
) -> tuple[ByVariant, ByVariant]:
    plans, next_states = {}, dict(states)
    for number, variant in variants:
        if variant.plan:
            key = str(number)
            plans[key], next_states[key] = variant.plan(states[key], now)
    return plans, next_states


def _step(
    variants: NumberedVariants, states: ByVariant, now: Observation
) -> tuple[Array, ByVariant]:
    setpoint_kwh, next_states = jnp.zeros_like(now.net_kwh), {}
    for number, variant in variants:
        key = str(number)
        with_its_plan = now._replace(plan=now.plan[key] if variant.plan else None)
        variant_kwh, next_states[key] = variant.step(states[key], with_its_plan)
        setpoint_kwh = jnp.where(now.site.params["variant"] == number, variant_kwh, setpoint_kwh)
    return setpoint_kwh, next_states
