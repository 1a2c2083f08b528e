"""Comparisons over a fleet that build on `size`, and need no net.

The modules do not depend on each other. From the simplest to the most involved, they are:

- `curves.py`: the net saving at each of several capacities;
- `sweeps.py`: sizings under several tariffs, batteries or controllers;
- `randomness.py`: the paper's two experiments, on random demand and on sharing a battery;
- `outages.py`: the share of outages that each battery bridges.

Studies of a feeder are in `grid/powerflow/`.
"""
