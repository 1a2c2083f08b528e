"""The peak shaver: it holds import below what demand charges bill, without knowing the future.

The shaver wraps a *trader*, which is the controller that would run without demand charges. In each
step it does the following:

1. `demand_forecast.py` forecasts the customer's demand for the next hours.
2. `peaks.py` keeps track of each charge's recent peaks, and of what is billed already.
3. `thresholds.py` sets a threshold for each charge, a little below the recent peaks.
4. `policy.py` works out how much energy the thresholds will take. If the battery lacks that, all
   thresholds rise until it has enough, since a battery that runs empty in a peak saves nothing.
   The trader may use the energy that the thresholds do not need.

`stepped_fees.py` replaces the third part for fees that rise in steps, and `fitting.py` learns
params from past readings. Loops over charges and hours are Python's, which compile to one loop.
"""
