"""Batteries in a pandapower net. Nothing outside this package imports pandapower.

A sizing reaches a net in one of two ways. `attached/` puts the batteries into the user's net, where
they run in pandapower's own time series. `powerflow/` studies a copy of the net without and with
the batteries. Read the modules that the two ways share first:

1. `networks` opens and saves nets.
2. `placement` decides which customers are at which loads, helped by `matching` and `home_counts`.
3. `supply` works out which buses have supply, and what the net's elements draw.
4. `flows` defines what a power-flow solver returns, and holds pandapower's own solver.
5. `volt_var` has the curves of reactive power, and the iteration that settles on a curve.

`controller` belongs with `attached/`. That module stays here because saved nets name its path.
"""
