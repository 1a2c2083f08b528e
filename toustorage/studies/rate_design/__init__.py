"""Tariffs as a utility sees them, with customers who answer by buying batteries.

This is a layer above the engine: it calls the sizing, the replay and the bill. Read the modules in
this order:

1. `costs` has the utility's costs, and `population` says whom each customer stands for.
2. `outcomes` defines what one tariff leads to, and `utility` works that out. `balancing` makes a
   tariff revenue neutral.
3. `comparison` is the public `compare_tariffs`, whose tables `results` makes. `caveats` says in
   words what they assume.
4. `design` is the public `design_tariff`, and `minimising` is its search.
"""
