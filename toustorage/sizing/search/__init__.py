"""The one search for each customer's battery, its controller's settings and any solar.

`candidates.py` is the table of all that is tried, `proposers.py` adds rows to it, `evaluator.py`
scores them, and `search.py` holds the loop and the choice. `docs/architecture.md` has an overview.
"""
