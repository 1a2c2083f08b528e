"""Feeder studies: power flows for all steps of the readings, without and with the batteries.

Start with `study.py`, which has `impact` and `adoption_sweep`. Then follow the work:

1. `feeder.py` prepares a copy of the net. Its parts are in `preparation.py` (the customers take
   over their loads), `time_window.py` (which steps are solved), `net_profiles.py` (the net's own
   profiles), `demand.py` and `reactive.py` (what each load draws) and `caveats.py` (notes).
2. `batteries.py` replays the buyers' batteries, and `new_solar.py` adds the solar that they buy.
3. `solvers.py` hands the loads' powers to a power-flow solver.
4. `limits.py` compares the voltages and loadings with their limits.
5. `cases.py` makes a row of figures for one set of buyers, and a `Study` of two such cases. The
   `Study` is defined in `results.py`, and `map_layout.py` gives it what a drawing needs.

`hosting.py` has `hosting_capacity`, for which `hosting_search.py` repeats steps 2 to 4.

Three terms are used throughout. A *member* is one customer at one load, so a customer who is placed
twice is two members. A *buyer* is a member who gains from a battery or from new solar. A member's
*site* is the position of its load among the loads that have customers.
"""
