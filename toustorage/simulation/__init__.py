"""Running batteries through readings, and billing the result.

Read the modules in this order:

1. `physics.py`: what a battery can do in one step.
2. `loop.py`: the one loop, in which a policy asks and the physics answers.
3. `calendar.py` and `rates.py`: a tariff as arrays. `bill/` turns readings into money.
4. `simulate.py`: the public way from arrays to a bill, with gradients.
5. `fleet.py`, `runs.py` and `tiles.py`: the faster way that sizings and replays take.
"""
