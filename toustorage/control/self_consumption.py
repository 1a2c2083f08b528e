"""What most installed batteries do: store surplus, serve load, and never charge from the grid."""

from toustorage.control.policy import Observation, Policy, Site


def init(site: Site) -> None:
    return None


def step(state: None, now: Observation) -> tuple[object, None]:
    return -now.net_kwh, state


def _rest(state: None, now: Observation) -> tuple[object, None]:
    return 0 * now.net_kwh, state


SELF_CONSUMPTION = Policy(init, step)
IDLE = Policy(init, _rest)
