"""Perfect foresight: the battery that knows every reading and price.

It serves as a bound, which no controller can beat, and as a guide for the search. `optimum.py`
finds its best size. On a separable bill it uses the fast recursion in `gains.py`. On other bills it
uses `whole_bill.py`, which solves the linear programs of `program.py`.
"""
