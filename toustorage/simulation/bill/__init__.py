"""The bill as arrays. All money in the product starts here.

`months.py` groups the steps into days and months, and `usage.py` holds what a meter saw. Each
*term* of the bill has a module: `energy.py`, `demand.py` and `fixed.py`. `total.py` adds them up,
and `gradient.py` gives the marginal prices.

The same code runs in JAX for `simulate` and the search, and in NumPy's float64 for `bill`. Where it
says `xp`, that is whichever of the two its arrays belong to. A month that was observed in part
counts for that share of its charges, its minimum and its tiers.
"""
