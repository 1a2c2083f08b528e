"""Readings that no meter recorded: copies of a sample, estimates, and future devices.

All of this is worked out before any sizing. The results are ordinary `Meters`, so the rest of the
package does not know where they came from, except through their notes.

1. `copies` repeats a customer without losing what all customers have in common.
2. `estimates` makes readings from yearly totals, with `copies` or with `standard_profiles`.
3. `electrification` adds the `devices`. Cars are in `sessions` and `car_charging`, and heat pumps
   in `heating`.
"""
