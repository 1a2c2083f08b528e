"""A folder of finished groups of customers, from which an interrupted sizing goes on."""

import hashlib
import warnings
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from toustorage.errors import InputError
from toustorage.files import replacing
from toustorage.simulation.rates import Pricing
from toustorage.simulation.simulate import simulate
from toustorage.sizing import plants
from toustorage.sizing.group import Job
from toustorage.sizing.sizing import Sizing, load_sizing
from toustorage.tariffs.tariff import Tariff

_STAMP = "inputs.sha256"


def described(job: Job) -> str:
    """The same in any process. A policy stands as its compiled form, which holds its weights."""
    [(battery, policy)], by_customer = job.offers, {"": job.capacity_kwh, **job.connection}
    given = {
        key: dict(one) if isinstance(one, pd.Series) else one for key, one in by_customer.items()
    }
    form = ""
    if not policy.fit and not policy.tunings:
        day = Pricing(Tariff(price=0), pd.date_range("2024", periods=24, freq="h"), 60).rates
        run = jax.jit(lambda kwh: simulate(policy, kwh, day, battery, 1.0).bill)
        form = run.lower(np.zeros((24, 1))).as_text()
    rest = replace(job, offers=(), capacity_kwh=None, connection={}, solar=None)
    solar = job.solar and plants.to_dict(job.solar)
    return f"{rest} {given} {solar} {battery} {policy.name} {form}"


def resume(folder: Path, inputs: str) -> dict[int, Sizing]:
    """The groups that are finished, by number. `inputs` describes all that they depend on."""
    stamp = hashlib.sha256(f"{version('toustorage')} {inputs}".encode()).hexdigest()
    finished = sorted(folder.glob("group-*.parquet"))
    if not finished:
        with replacing(folder / _STAMP) as draft:
            draft.write_text(stamp)
    elif not (folder / _STAMP).exists() or (folder / _STAMP).read_text() != stamp:
        raise InputError(
            f"{folder} holds finished chunks that were made from other inputs. Run again with "
            "those inputs to resume, or delete the folder to start afresh."
        )
    return {int(path.stem.removeprefix("group-")): load_sizing(path) for path in finished}


def keep(folder: Path, number: int, sizing: Sizing) -> None:
    with warnings.catch_warnings(action="ignore"):  # the run that resumes has the controller
        sizing.save(folder / f"group-{number:06}.parquet")


def clear(folder: Path) -> None:
    """Remove what `resume` and `keep` wrote, drafts too, and the folder if that empties it."""
    for path in *folder.glob("*group-*.parquet"), *folder.glob(f"*{_STAMP}"):
        path.unlink()
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()
