"""A controller in code: the `Policy`, and what the engine needs in order to compile one."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import FunctionType
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from toustorage.arrays import Bools, Floats, Ints, Numeric, PyTree
from toustorage.control.history import History
from toustorage.control.observation import Observation, Params, Site
from toustorage.inputs.battery import Battery

Result = TypeVar("Result")
State: TypeAlias = PyTree
"""What a policy remembers. Its arrays keep their shapes from step to step."""

# Functions of these packages do not change while a process runs.
_UNCHANGING_PACKAGES = "jax", "numpy", "toustorage"


class Policy(NamedTuple):
    """A controller: pure JAX functions for one battery, which the engine maps over a fleet.

    Parameters
    ----------
    init : callable
        ``init(site)`` returns the first state: any pytree of arrays whose shapes stay the same.
    step : callable
        ``step(state, observation)`` returns the setpoint and the next state. The setpoint is the
        battery's own AC energy in kWh: positive to charge, and negative to discharge. The engine
        cuts it to what the battery can do. A step without a reading is skipped.
    plan : callable, optional
        ``plan(state, observation)`` returns a plan and the next state. It is called once a day,
        when prices are published or else at midnight. It comes before that step's reading, so it
        sees a ``net_kwh`` of 0.
    fit : callable, optional
        ``fit(history, battery)`` returns params: a dict of arrays with the customers on their last
        axis. `size` calls it in NumPy for each chunk of customers.
    tunings : sequence of dict, optional
        Values of further params, such as ``[{"gain": 1}, {"gain": 2}]``. `size` tries each tuning
        and keeps each customer's best.
    params : mapping of str to array, optional
        What ``fit`` and the tunings gave, as in a sizing's ``policy``.
    name : str, optional
        A name for messages and tables, if the policy is not registered under one.
    paces : bool, default False
        Whether the policy spreads its own charging by ``observation.ahead.pace``. Otherwise the
        engine slows it down in the charging modes ``"spread"`` and ``"valley"``.
    broadcasts : bool, default False
        Whether ``step`` and ``plan`` also accept all batteries at once, on a last axis. That is
        faster on a CPU if each battery holds large arrays.

    Notes
    -----
    The remaining fields are the package's own, and may change.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import toustorage as ts
    >>> def charge_at_night(state, now):
    ...     return jnp.where(now.hour < 6, jnp.inf, -now.net_kwh), state
    >>> ts.Policy(init=lambda site: None, step=charge_at_night, name="night").name
    'night'
    """

    init: Callable[[Site], State]
    step: Callable[[State, Observation], tuple[Numeric, State]]
    plan: Callable[[State, Observation], tuple[PyTree, State]] | None = None
    fit: Callable[[History, Battery], Params] | None = None
    tunings: Sequence[Mapping[str, float]] = ()
    params: Params = {}  # noqa: RUF012
    name: str = ""
    paces: bool = False
    broadcasts: bool = False
    # The policies among which it chooses for each customer; see `variants.py`.
    variants: tuple["Policy", ...] = ()
    # A faster way to the same totals; see `reservations/shortcut.py`.
    shortcut: Callable[..., tuple[Floats, Floats] | None] | None = None
    # Whether perfect foresight at the listed prices shows about what capacity it wants.
    guided: bool = True
    # How many of its last tunings can win only where the energy prices alone pay for a battery.
    tunings_for_trading: int = 0
    # The only params that its functions use, if they are known.
    reads: tuple[str, ...] | None = None
    # The `periods_digest` of the tariff that its params were fitted to.
    fitted_to: int | None = None

    def __hash__(self) -> int:
        return hash((self.init, self.step, self.plan))


@dataclass(frozen=True)
class Bound(Generic[Result]):
    """A function with its first argument fixed.

    Unlike `functools.partial`, two of these are equal if their parts are. So a wrapped policy that
    is built a second time is not compiled a second time.
    """

    function: Callable[..., Result]
    first_argument: object

    def __call__(self, *other_arguments: object) -> Result:
        return self.function(self.first_argument, *other_arguments)


def compiled_part(policy: Policy) -> Policy:
    """The policy without its name and params: the key under which its programs are kept.

    Its `name` is replaced by a description of the constants that its functions close over. If a
    user changes one of those, the policy is then compiled again.
    """
    functions = policy.init, policy.step, policy.plan
    constants = repr([_constants_in(function, set()) for function in functions])
    return Policy(*functions, name=constants, paces=policy.paces, broadcasts=policy.broadcasts)


def for_customers(policy: Policy, customers: Ints | Bools | Sequence[int] | slice | int) -> Policy:
    """The policy with the params of only these customers, given by their positions."""
    params = {key: values[..., customers] for key, values in policy.params.items()}
    return policy._replace(params=params)


def _constants_in(thing: object, visited_ids: set[int]) -> object:
    """The numbers, texts and arrays that a user's function can reach, in a comparable form."""
    if isinstance(thing, int | float | str):
        return thing
    if isinstance(thing, np.ndarray | np.generic):
        return hash(thing.tobytes())
    if isinstance(thing, jax.Array) and not isinstance(thing, jax.core.Tracer):
        is_random_key = jnp.issubdtype(thing.dtype, jax.dtypes.prng_key)
        return repr(thing) if is_random_key else _constants_in(np.asarray(thing), visited_ids)
    if id(thing) in visited_ids:
        return None
    visited_ids.add(id(thing))

    if isinstance(thing, FunctionType):
        if str(thing.__module__).split(".")[0] in _UNCHANGING_PACKAGES:
            return None
        closure = inspect.getclosurevars(thing)
        variables = [*closure.nonlocals.values(), *closure.globals.values()]
        return [id(thing), *(_constants_in(variable, visited_ids) for variable in variables)]
    items = [*thing.values()] if isinstance(thing, dict) else thing
    if isinstance(items, list | tuple):
        return [_constants_in(item, visited_ids) for item in items]
    return None
