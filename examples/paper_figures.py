"""The paper's Figs. 3 and 4.

    python examples/paper_figures.py [METERS]

Without a file, the homes are synthetic.
"""

import sys

import matplotlib.pyplot as plt

import toustorage as ts

kwh = ts.read_meters(sys.argv[1]).kwh if len(sys.argv) > 1 else ts.synthetic_fleet(50, 60)
meters = ts.read_meters(kwh.loc[:, kwh.notna().mean() >= 0.97])
inputs = meters, "ontario-tou-2016", ts.Battery.ideal(cost_per_kwh_day=0.02)
gaps, pools = ts.randomness(*inputs), ts.pool(*inputs)
print(f"Rank correlation of cv and cost gap: {gaps.cv.corr(gaps.cost_gap, 'spearman'):.2f}")
print(pools[["cost_per_customer", "cost_gap"]])

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
ts.figures.randomness(gaps, left)
ts.figures.pool(pools, right)
figure.savefig("paper-figures.png", dpi=110)
