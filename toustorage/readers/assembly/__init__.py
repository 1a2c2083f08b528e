"""Joining the channels of all meter files into one table of net demand, the `Meters`.

The file readers give channels as the files list them, each with its own clock, interval and unit.
Start with `assemble`, which calls the other modules in this order:

1. `names` gives each customer one name across all files.
2. `wide_table` turns regular long tables into wide ones, which are faster to check.
3. `clocks` finds the clock that all files share.
4. `preparation` turns each channel into sorted kWh of known start and length. It uses `intervals`
   (how long a reading lasts), `dials` (running totals), `resampling` (uneven samples of power) and
   `aggregates` (sums that repeat shorter readings).
5. `time_axis` finds the steps that fit every reading.
6. `series_table` places the channels on these steps.
7. `net_table` works out the whole fleet's net demand. For each customer it calls `net_energy`,
   which uses `series` (comparisons), `balance` (series of unknown names) and `merging` (several
   series of one flow).
8. `plausibility` looks for readings that are hard to believe.

All steps write their notes and faults to one record, which is in `findings`. The module `groups`
stands apart: it joins the tables of a large fleet that was read or replayed group by group.

Besides the glossary's terms, these modules use five more. A *flow* is what a channel measures:
import, export, net, load (all that was used) or pv (all that was generated). A *series* is one
customer's readings of one flow under one name. A *part* is a series that adds up with others, such
as one phase or one price period. A *dial* is a running total, as the register of a meter shows it.
A *fault* is a reason why one customer's readings cannot be used.
"""
