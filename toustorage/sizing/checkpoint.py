"""A folder of finished groups of customers, from which an interrupted sizing goes on.

Each group is a saved sizing. A stamp holds a digest of all the inputs, so that groups which were
made from other readings, prices or controller code are refused.
"""

import hashlib
import warnings
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from types import CodeType, FunctionType

import jax
import numpy as np
import pandas as pd

from toustorage import registry
from toustorage.control.policy import Policy
from toustorage.errors import InputError, first_few
from toustorage.files import replacing
from toustorage.inputs.meters import select
from toustorage.readers.fleets import Group
from toustorage.simulation.fleet import DeviceFleet
from toustorage.simulation.rates import Pricing
from toustorage.simulation.simulate import simulate
from toustorage.sizing import accounts, storage
from toustorage.sizing.group import Job
from toustorage.sizing.search.space import ELIGIBLE, fitted
from toustorage.sizing.sizing import Sizing, load_sizing

_STAMP = "inputs.sha256"
_PROBED_CUSTOMERS = 32  # on whom a user's controller is fitted, to see whether it has changed


def described(job: Job, first_group: Group) -> str:
    """All of the job that bears on its result, in words that are the same in any process."""
    [(battery, policy)] = job.offers
    # As dicts, since the text of a long Series leaves out its middle.
    by_customer = {
        key: dict(values) if isinstance(values, pd.Series) else values
        for key, values in {"": job.capacity_kwh, **job.connection}.items()
    }
    rest = replace(job, offers=(), capacity_kwh=None, connection={}, solar=None)
    solar = job.solar and storage.solar_to_json(job.solar)
    is_shipped = registry.owner("controller", policy.name) == "builtin"
    behaviour = "" if is_shipped else _behaviour(policy, job, first_group)
    return f"{rest} {by_customer} {solar} {battery} {policy.name} {policy.tunings} {behaviour}"


def resume(folder: Path, inputs: str) -> tuple[dict[int, Sizing], list[str]]:
    """The groups that are finished, by number, and a note on any that are damaged.

    `inputs` describes all that the groups depend on.
    """
    stamp = hashlib.sha256(f"{version('toustorage')} {inputs}".encode()).hexdigest()
    paths = sorted(folder.glob("group-[0-9]*[0-9].parquet"))
    if not paths:
        with replacing(folder / _STAMP) as draft:
            draft.write_text(stamp)
    elif not (folder / _STAMP).exists() or (folder / _STAMP).read_bytes() != stamp.encode():
        raise InputError(
            f"{folder} holds finished chunks that were made from other inputs or with another "
            "controller. Run again with those inputs to resume, or delete the folder to start "
            "afresh."
        )
    finished, damaged = {}, []
    for path in paths:
        try:
            finished[int(path.stem.removeprefix("group-"))] = load_sizing(path)
        except InputError:
            damaged.append(path.name)
    note = f"Damaged in the checkpoint {folder}, and so sized again: {first_few(damaged)}."
    return finished, [note] if damaged else []


def keep(folder: Path, number: int, sizing: Sizing) -> None:
    """Save a finished group."""
    with warnings.catch_warnings(action="ignore"):  # the run that resumes has the controller
        sizing.save(folder / f"group-{number:06}.parquet")


def clear(folder: Path) -> None:
    """Remove what `resume` and `keep` wrote, drafts too, and the folder if that empties it."""
    for path in *folder.glob("*group-*.parquet"), *folder.glob(f"*{_STAMP}"):
        path.unlink()
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()


def _behaviour(policy: Policy, job: Job, group: Group) -> str:
    """A user's policy: the code of its `fit`, what that gives for some customers, and its steps.

    The steps stand as their compiled form, which holds any weights that they close over.
    """
    battery, meters = job.offers[0].battery, select(group.read(), slice(_PROBED_CUSTOMERS))
    pricing = Pricing(job.tariff, meters.kwh.index, meters.interval_minutes, of_group=True)
    net_kwh = accounts.usable_kwh(meters, accounts.statuses(meters, job.tariff), pricing.timeline)
    params = fitted(DeviceFleet(pricing, net_kwh), policy, battery)
    # Rounded, since sums may differ in their last bit between runs.
    digests = {
        key: hashlib.sha256(
            np.frexp(values)[0].round(3).tobytes() + np.frexp(values)[1].tobytes()
        ).hexdigest()
        for key, values in params.items()
    }
    compiled = ""
    if ELIGIBLE not in params:  # otherwise it is a rule, and its steps are the package's own
        with_params = policy._replace(params=params, fit=None)
        any_battery = replace(battery, products=())

        def bill(kwh: jax.Array, forecast_kwh: jax.Array | None) -> jax.Array:
            run = simulate(with_params, kwh, pricing.rates, any_battery, 1.0, forecast_kwh)
            return jax.numpy.asarray(run.bill)

        compiled = jax.jit(bill).lower(net_kwh, net_kwh if job.forecast.label else None).as_text()
    return f"{_code(policy.fit)} {digests} {compiled}"


def _code(function: object) -> object:
    """Its instructions and literals, which show a change that the probed customers do not."""
    if isinstance(function, partial):
        return [
            _code(part) for part in (function.func, *function.args, *function.keywords.values())
        ]
    if isinstance(function, FunctionType):
        return _code(function.__code__)
    if isinstance(function, CodeType):
        return function.co_code, function.co_names, list(map(_code, function.co_consts))
    return function if isinstance(function, int | float | str) else None
