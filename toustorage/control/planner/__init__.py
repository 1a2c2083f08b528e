"""The planner: a controller for any known prices, which plans along the customer's recent days.

Its central quantity is the *marginal value* of stored energy: what one more kWh in the battery will
save later. A battery should buy while that value is above the cost of charging, and discharge while
it is below what discharging earns.

Once a day, `daily_plan.py` takes each of the last 14 days as a possible future, called a *path*.
It works back in time along each path, and keeps the result as a *curve*: `curve[m]` is the stored
energy up to which a kWh has at least the `m`th of a few marginal values. `prices.py` chooses those
values. In each step, `policy.py` weighs the paths by how well they match today so far, and moves
to the level at which their mean marginal value meets the step's price. `solar_forecast.py` shifts
the paths toward a forecast, if there is one.

Arrays have a last axis of batteries, which the shapes in comments leave out. Sums over paths and
cells use Python's `sum`, since that compiles to one loop, which is far faster than a reduction.
"""
