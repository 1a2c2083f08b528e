"""The plan: all that the controller knows before a run, kept in the table `net.tou_plan`.

A plan is a mapping of arrays. It is not the daily plan that some policies make. To be stored, a
plan is packed as an npz file and cut into texts. A table goes wherever the net goes, through
merging and into any file, and short texts fit a workbook's cells. A *token*, made from the plan's
digest, tells plans apart. Each sizing has a plan of its own, and the loads of all of them bear the
first plan's token.

The keys are a stored format. A *site* is the position of a load among the loads with customers.

``controller``
    JSON that names the policy.
``params.*``, ``hardware.*``, ``clock.*``, ``charges.*``, ``moments.*``, ``calendar.*``
    The policy's params, and the fields of the simulation's records of those names.
``sizing``
    The position of the sizing among those that were attached, so that no two plans are equal.
``prices``, ``clock_minutes``
    By step: the import and export price, and the time on the clock in minutes since 1970.
``site``, ``share``, ``phases``, ``delta``
    By battery: the site, the share of that load's power, the load's share on each phase, and
    whether the load is connected between phases.

The other keys are present only where they apply.

``limits.*``
    By step: the fields of `StepLimits`.
``caps.site``, ``caps.share``, ``caps.kw``
    By customer at a load: the site, the share of that load's power, and the export limit.
``caps.below_price``
    By the same customers: the export price below which they export nothing.
``solar.per_kw``, ``solar.mw``
    The output of new solar by step, over its rating; and the rating by plant and phase.
``forecast.kwh``, ``forecast.column``
    The solar forecast by step and column, and each battery's column.
``vars.vm_pu``, ``vars.share``, ``vars.rating_mva``
    The points of the volt-var curve, and each battery's rating.
``vars.voltage_factor``
    By battery: what turns its bus's pu into the curve's. Plans before format 4 lack it.
"""

import base64
import hashlib
import io
import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from toustorage.arrays import Floats, Numeric
from toustorage.control.observation import Charges, Clock, Moments, Params
from toustorage.errors import InputError
from toustorage.simulation.calendar import Calendar
from toustorage.simulation.physics import Hardware

TABLE = "tou_plan"
_CHARACTERS_PER_CELL = 30_000  # Excel cuts a cell at 32,767
Plan: TypeAlias = dict[str, Any]


class SimulationInputs(NamedTuple):
    """The parts of a plan that the simulation's step needs, as the simulation's own records."""

    controller_json: str
    params: Params
    hardware: Hardware
    calendar: Calendar
    prices: Floats  # (steps, 2), for import and export


def store(net: pandapowerNet, plan: Mapping[str, ArrayLike]) -> str:
    """Add the plan to the net, and return the token that finds it again."""
    arrays = {key: np.asarray(values) for key, values in plan.items()}
    npz_file = io.BytesIO()
    np.savez_compressed(npz_file, allow_pickle=False, **arrays)
    digest = hashlib.sha256(b"".join(values.tobytes() for values in arrays.values()))
    token = f"plan-{digest.hexdigest()[:12]}"
    text = base64.b64encode(npz_file.getvalue()).decode()
    starts = range(0, len(text), _CHARACTERS_PER_CELL)
    cells = [text[start : start + _CHARACTERS_PER_CELL] for start in starts]
    rows = pd.DataFrame({"token": token, "part": range(len(cells)), "text": cells})
    net[TABLE] = pd.concat([net.get(TABLE), rows], ignore_index=True)
    return token


def load(net: pandapowerNet, token: str) -> Plan:
    """The plan that `store` put into the net under this token."""
    if TABLE not in net or not (net[TABLE].token == token).any():
        raise InputError(f"The batteries' plan is gone from net.{TABLE}. Call attach again.")
    rows = net[TABLE][net[TABLE].token == token]
    # A net that was merged with its own copy has each part twice.
    cells = rows.drop_duplicates("part").sort_values("part").text
    npz_file = io.BytesIO(base64.b64decode("".join(cells)))
    return dict(np.load(npz_file, allow_pickle=False))


def flattened(
    description: Mapping[str, object],
    params: Params,
    hardware: Hardware,
    calendar: Calendar,
    prices: Floats,
) -> Plan:
    """The simulation's inputs under a plan's keys. `description` is `catalog.description`'s."""
    nested = "clock", "charges", "moments"
    records: dict[str, Mapping[str, object]] = {
        "params": params,
        "hardware": hardware._asdict(),
        "clock": asdict(calendar.clock),
        "charges": calendar.charges._asdict(),
        "moments": calendar.moments._asdict(),
        "calendar": {
            name: array for name, array in calendar._asdict().items() if name not in nested
        },
    }
    arrays = {
        f"{prefix}.{name}": array
        for prefix, fields in records.items()
        for name, array in fields.items()
        if array is not None
    }
    return {"controller": json.dumps(description), "prices": prices, **arrays}


def unflattened(plan: Plan) -> SimulationInputs:
    """The reverse of `flattened`."""

    def fields(prefix: str) -> dict[str, Numeric]:
        keys = (key for key in plan if key.startswith(f"{prefix}."))
        return {key.removeprefix(f"{prefix}."): np.asarray(plan[key]) for key in keys}

    calendar = Calendar(
        clock=Clock(**{name: array.item() for name, array in fields("clock").items()}),
        charges=Charges(**fields("charges")),
        moments=Moments(**fields("moments")),
        **fields("calendar"),
    )
    return SimulationInputs(
        controller_json=str(plan["controller"]),
        params=fields("params"),
        hardware=Hardware(**fields("hardware")),
        calendar=calendar,
        prices=plan["prices"],
    )
