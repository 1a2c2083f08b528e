"""Sizing batteries and replaying them: the product's main job.

`size.py` is the way in. It cuts a fleet into groups, which `engines.py` runs. For each group,
`group.py` puts chunks of customers on a device and calls the search in `search/`. `accounts.py`
turns the chosen batteries into the table of a `Sizing`, which `sizing.py` defines and `storage.py`
saves. `replay.py` runs a finished sizing on any readings, and `bill.py` bills without batteries.
"""
