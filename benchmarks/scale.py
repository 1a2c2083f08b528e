"""The command's time and peak memory on 2,000 and 20,000 half-hourly customer-years in Parquet."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from common import data, london, lookalikes, seconds

# A fresh, small parent, because a child's peak memory starts from its parent's.
MEASURED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak * (1 if sys.platform == "darwin" else 1024))
"""


def write(path, kwh):
    steps, customers = kwh.shape
    who = np.repeat(np.arange(customers, dtype=np.int32), steps)
    columns = {
        "customer": pa.DictionaryArray.from_arrays(who, list(kwh.columns)),
        "timestamp": np.tile(kwh.index, customers),
        "kwh": kwh.to_numpy().T.ravel().round(3),
    }
    pq.write_table(pa.table(columns), path)


def measure(files, folder):
    tariff, out = data("tariffs/evening-peak.toml"), folder / "sizes.parquet"
    command = [sys.executable, "-m", "toustorage", "size", *files, "--tariff", tariff]
    command += ["--storage-cost", "0.12", "--out", out]
    peak = []
    spent = seconds(
        lambda: peak.append(subprocess.check_output([sys.executable, "-c", MEASURED, *command]))
    )
    return spent, int(peak[0]) / 1e9


with tempfile.TemporaryDirectory() as name:
    folder, homes = Path(name), london()
    files = [folder / f"{seed}.parquet" for seed in range(20)]
    for seed, path in enumerate(files):
        write(path, lookalikes(homes, 1000, seed))
    measure(files[:1], folder)  # fills the compilation cache
    (few, few_gb), (many, many_gb) = measure(files[:2], folder), measure(files, folder)
    print(f"2,000 customer-years: {few:.0f} s, {few_gb:.2f} GB.")
    print(f"20,000 customer-years: {many:.0f} s (x {many / few:.1f}), {many_gb:.2f} GB.")
