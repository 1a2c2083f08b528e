"""Checks on a user's policy, which turn JAX's tracebacks into messages that name the repair."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from toustorage.arrays import Bools, Numeric, PyTree
from toustorage.control.observation import Observation
from toustorage.control.policy import Policy, State
from toustorage.errors import InputError

_FAULTS_IN_CODE = ArithmeticError, AttributeError, LookupError, NameError, TypeError, ValueError


class _WrongFormError(Exception):
    """A policy returned the wrong kind of thing. The text goes on from "The controller ..."."""


@contextmanager
def guarded(policy: Policy) -> Iterator[None]:
    """Report any fault in the policy as an `InputError`, with the original fault as its cause."""
    try:
        yield
    except InputError:
        raise
    except _WrongFormError as fault:
        raise InputError(f"The controller {policy.name!r} {fault}") from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as fault:
        raise InputError(
            f"The controller {policy.name!r} cannot be compiled ({type(fault).__name__}). Write it "
            "in jax.numpy, with jnp.where in place of `if`, and jnp.minimum in place of `min`."
        ) from fault
    except _FAULTS_IN_CODE as fault:
        first_line = f"{type(fault).__name__}: {fault}".partition("\n")[0]
        raise InputError(f"The controller {policy.name!r} failed with {first_line}") from fault


def first_state(policy: Policy, now: Observation) -> State:
    """What `init` returns, in types that also hold what later steps make of it.

    A loop's state must keep its types, but a policy may start from 0 and go on with 0.5.
    """
    state = _as_arrays(policy.init(now.site), "init")
    if policy.broadcasts:  # these are large, and tracing them twice would take seconds
        return state
    while True:
        after_a_step = jax.eval_shape(lambda state: _checked_step(policy, state, now), state)
        dtypes = _dtypes(state)
        state = jax.tree.map(_promoted, state, after_a_step)
        if dtypes == _dtypes(state):
            return state


def undecided_note(policy: Policy, undecided_steps: Numeric) -> list[str]:
    """A note if any battery had steps at which the policy asked for NaN."""
    if not undecided_steps.any():
        return []
    return [
        f"The controller {policy.name!r} asked for NaN at some steps, and those batteries then "
        "idled. Look for a division by zero in it."
    ]


def unfitted_note(policy: Policy, customers: Bools) -> list[str]:
    """A note if the policy's `fit` gave NaN for any of these customers."""
    if not any(np.isnan(values[..., customers]).any() for values in policy.params.values()):
        return []
    return [
        f"The fit of the controller {policy.name!r} gave NaN for some customers. Its history has "
        "NaN where there is no reading, so use numpy.nanmean and the like."
    ]


def _checked_step(policy: Policy, state: State, now: Observation) -> State:
    """The state after one plan and one step, each of which must return the right things."""
    if policy.plan:
        plan, state = _checked_pair(policy.plan(state, now), "plan", "the plan", state)
        now = now._replace(plan=plan)
    setpoint, state = _checked_pair(policy.step(state, now), "step", "the kWh wanted", state)
    setpoint = _as_arrays(setpoint, "step")
    if not hasattr(setpoint, "shape") or setpoint.shape:
        raise _WrongFormError(
            f"must ask for one number of kWh in `step`, not for {_described(setpoint)}."
        )
    return state


def _checked_pair(
    returned: object, function: str, first_name: str, state: State
) -> tuple[PyTree, State]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise _WrongFormError(
            f"must return two things from `{function}`: {first_name}, and its next state."
        )
    form_before = _described(_as_arrays(state, "init"))
    result, next_state = returned[0], _as_arrays(returned[1], function)
    if form_before != (form_after := _described(next_state)):
        raise _WrongFormError(
            f"must keep its state's form, but `{function}` turns {form_before} into {form_after}. "
            f"Return {first_name} first, and a state like that of `init` second."
        )
    return result, next_state


def _as_arrays(tree: PyTree, function: str) -> PyTree:
    try:
        return jax.tree.map(jnp.asarray, tree)
    except (TypeError, ValueError):
        raise _WrongFormError(f"must return only numbers and arrays from `{function}`.") from None


def _described(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda array: f"an array of shape {array.shape}" if array.shape else "a number", tree
    )


def _dtypes(tree: PyTree) -> list[object]:
    return [array.dtype for array in jax.tree.leaves(tree)]


def _promoted(first: Array, later: jax.ShapeDtypeStruct) -> Array:
    if jnp.issubdtype(first.dtype, jax.dtypes.prng_key):
        return first
    return first.astype(jnp.promote_types(first.dtype, later.dtype))
