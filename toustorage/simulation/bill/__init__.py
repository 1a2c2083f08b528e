"""The bill as arrays: a module for each term. All money in the product starts here.

The same code runs in JAX for `simulate` and the search, and in NumPy's float64 for `bill`.
A month that was observed in part counts for that share: its charges, its minimum and its tiers.
"""
