"""The timer that most home batteries run: fill when power is cheap, discharge when it is dear."""

from __future__ import annotations

import numpy as np

import toustorage as ts


def fixed_rule(problem: ts.Problem) -> ts.Rule:
    """Be full before a price that pays for the losses, and discharge before a lower one."""
    # The last period of a chain is followed by a cheapest one, whichever chain that starts.
    starts_chain = problem.price == problem.cheapest_price
    after = np.where(np.roll(starts_chain, -1), problem.cheapest_price, np.roll(problem.price, -1))
    gain = after * problem.efficiency - problem.wear_cost_per_kwh
    fill = starts_chain | (gain > problem.price / problem.efficiency)
    level_kwh = np.where(fill, np.inf, 0)[:, None]
    return ts.Rule(charge_to_kwh=level_kwh, discharge_to_kwh=level_kwh)


@ts.hookimpl
def toustorage_controllers() -> dict[str, ts.Controller]:
    return {"fixed-rule": fixed_rule}
