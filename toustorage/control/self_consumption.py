"""The two simplest controllers: self-consumption, and leaving the battery idle.

Self-consumption is what most installed batteries do. They store solar surplus, serve the load from
it, and never charge from the grid.
"""

from jax import Array

from toustorage.control.observation import Observation, Site
from toustorage.control.policy import Policy


def _no_state(site: Site) -> None:
    return None


def _cancel_net_demand(state: None, now: Observation) -> tuple[Array, None]:
    return -now.net_kwh, state


def _rest(state: None, now: Observation) -> tuple[Array, None]:
    return 0 * now.net_kwh, state


SELF_CONSUMPTION = Policy(_no_state, _cancel_net_demand)
IDLE = Policy(_no_state, _rest)
