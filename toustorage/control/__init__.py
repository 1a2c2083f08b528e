"""Controllers: what decides, in each step, how much a battery charges or discharges.

Start with `policy.py`, which says what a controller is, and `observation.py`, which says what it
is told. `self_consumption.py` is the smallest whole controller. The shipped ones are made of:

- `reservations/`, the paper's controller, for prices that repeat with the calendar;
- `planner/`, for solar, exports and prices that change daily;
- `shaver/`, which wraps either of those to lower demand charges;
- `marginal_prices.py`, which wraps the planner under tiers and netting.

`rule_based.py` puts these together as variants of one policy, and `catalog.py` finds any
controller by its name. `simulation/loop.py` runs them.
"""
