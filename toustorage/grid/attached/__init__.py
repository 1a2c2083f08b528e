"""Batteries that are put into a net, and run in pandapower's own time series.

All that the batteries need is kept in the net's tables, so a net can be saved or merged in mid-run.
Read the modules in this order. First come those that set up a net:

1. `attachment` has the public functions `attach` and `detach`.
2. `plans` describes the *plan*, the arrays that are known before the run, and stores it in the net.
3. `plan_parts` works out those arrays from a sizing.
4. `tables` writes the `tou_` columns and the storage rows, and `solar` adds new solar.

Then come those that run a step, for `toustorage.grid.controller.FleetController`:

5. `batteries` finds the batteries and their meters in the net's tables.
6. `step` reads the tables, runs the batteries and writes the result back.
7. `stepper` calls the simulation's own step, and `state_texts` keeps its memory in table cells.
8. `curtailment`, `voltages` and `stand_ins` add export limits, volt-var and three phases.

`migrations` opens nets of older formats, and `time_series` runs the demo's time series.
"""
