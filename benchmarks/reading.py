"""Reading a clean long CSV, against `pandas.read_csv` with date parsing."""

import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from common import race

import toustorage as ts


def write(path, rows):
    kwh = ts.synthetic_fleet(rows // 17520 + 1).round(3)
    kwh.unstack().rename("kwh")[:rows].to_csv(path)
    return path


with tempfile.TemporaryDirectory() as folder:
    small, large = (write(Path(folder, f"{rows}.csv"), rows) for rows in (10**6, 10**7))
    peer = partial(pd.read_csv, small, parse_dates=["timestamp"])
    times = race([peer, partial(ts.read_meters, small), partial(ts.read_meters, large)], 3)
    theirs, ours, tenfold = (warm for _, warm in times)
    print(f"A million rows: {ours:.2f} s, x {ours / theirs:.2f} of pandas.read_csv.")
    print(f"Ten million rows: {tenfold:.1f} s, x {tenfold / ours:.1f} of a million.")
