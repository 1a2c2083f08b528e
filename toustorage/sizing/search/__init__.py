"""The one search for each customer's battery, its controller's settings and any solar.

`candidates.py` is the table of all that is tried. `proposers.py` adds rows to it, `evaluator.py`
scores them, and `search.py` holds the loop and the choice. `space.py` and `market.py` say what the
search ranges over. `curves.py` and `guide.py` help the proposers to aim. `solar.py` and
`holdout.py` add scenarios, and `reasons.py` explains a choice of no battery. See
`docs/architecture.md`.
"""
