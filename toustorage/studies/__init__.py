"""Comparisons over a fleet that build on `size`, and need no net.

From the simplest to the most involved, they are:

- `curves.py`: the net saving at each of several capacities;
- `sweeps.py`: sizings under several tariffs, batteries or controllers;
- `sharing.py`: one battery for a group of meters, and each member's part of the cost;
- `randomness.py`: the paper's two experiments, on random demand and on sharing a battery;
- `outages.py`: the share of outages that each battery bridges;
- `appraisal.py`: one client's options, for the page that the client is given;
- `rate_design/`: tariffs as a utility sees them, with customers who respond.

Studies of a feeder are in `grid/powerflow/`.
"""
