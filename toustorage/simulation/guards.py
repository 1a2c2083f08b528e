"""Checks on what a policy returns, with messages that name it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from toustorage.control.policy import Observation, Policy, State
from toustorage.errors import InputError


class _Misfit(Exception):
    pass


@contextmanager
def guarded(policy: Policy) -> Iterator[None]:
    """While a policy is traced. A fault in its own code stays the cause of the error."""
    try:
        yield
    except _Misfit as fault:
        raise InputError(f"The controller {policy.name!r} {fault}") from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as fault:
        raise InputError(
            f"The controller {policy.name!r} cannot be compiled ({type(fault).__name__}). Write it "
            "in jax.numpy, with jnp.where in place of `if`, and jnp.minimum in place of `min`."
        ) from fault
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        NameError,
        TypeError,
        ValueError,
    ) as fault:
        if isinstance(fault, InputError):
            raise
        text = f"{type(fault).__name__}: {fault}".partition("\n")[0]
        raise InputError(f"The controller {policy.name!r} failed with {text}") from fault


def first_state(policy: Policy, now: Observation) -> State:
    """What `init` gives, in types that also hold what a step makes of it: 0 may become 0.5."""
    state = _arrays(policy.init(now.site), "init")
    while not policy.broadcasts:  # tracing the large ones twice would take seconds
        later = jax.eval_shape(lambda state: _one_day(policy, state, now), state)
        types = [one.dtype for one in jax.tree.leaves(state)]
        state = jax.tree.map(_promoted, state, later)
        if types == [one.dtype for one in jax.tree.leaves(state)]:
            break
    return state


def _one_day(policy: Policy, state: State, now: Observation) -> State:
    if policy.plan:
        made, state = _pair(policy.plan(state, now), "plan", "the plan", state)
        now = now._replace(plan=made)
    wish, state = _pair(policy.step(state, now), "step", "the kWh wanted", state)
    if not hasattr(wish := _arrays(wish, "step"), "shape") or wish.shape:
        raise _Misfit(f"must ask for one number of kWh in `step`, not for {_shapes(wish)}.")
    return state


def _pair(found: Any, function: str, first: str, state: State) -> tuple[Any, State]:
    if not isinstance(found, tuple | list) or len(found) != 2:
        raise _Misfit(f"must return two things from `{function}`: {first}, and its next state.")
    before, after = _shapes(_arrays(state, "init")), _shapes(later := _arrays(found[1], function))
    if before != after:
        raise _Misfit(
            f"must keep its state's form, but `{function}` turns {before} into {after}. Return "
            f"{first} first, and a state like that of `init` second."
        )
    return found[0], later


def _arrays(tree: Any, function: str) -> Any:
    try:
        return jax.tree.map(jnp.asarray, tree)
    except (TypeError, ValueError):
        raise _Misfit(f"must return only numbers and arrays from `{function}`.") from None


def _shapes(tree: Any) -> Any:
    return jax.tree.map(
        lambda one: f"an array of shape {one.shape}" if one.shape else "a number", tree
    )


def _promoted(first: Any, later: Any) -> Any:
    if jnp.issubdtype(first.dtype, jax.dtypes.prng_key):
        return first
    return first.astype(jnp.promote_types(first.dtype, later.dtype))


def undecided_note(policy: Policy, steps: Any) -> list[str]:
    """`steps` counts each battery's steps at which the policy asked for NaN."""
    if not steps.any():
        return []
    return [
        f"The controller {policy.name!r} asked for NaN at some steps, and those batteries then "
        "idled. Look for a division by zero in it."
    ]


def unfitted_note(policy: Policy, customers: Any) -> list[str]:
    if not any(np.isnan(one[..., customers]).any() for one in policy.params.values()):
        return []
    return [
        f"The fit of the controller {policy.name!r} gave NaN for some customers. Its history has "
        "NaN where there is no reading, so use numpy.nanmean and the like."
    ]
