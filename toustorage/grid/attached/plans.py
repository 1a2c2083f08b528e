"""All that the controller knows in advance, kept in a table of the net.

A plan is a mapping of arrays, packed as an npz file and cut into texts. A table goes wherever the
net goes, through merging and into any file, and short texts fit a workbook's cells.
"""

import base64
import hashlib
import io
import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from toustorage.arrays import Floats
from toustorage.control.policy import Charges, Clock, Moments, Params
from toustorage.errors import InputError
from toustorage.simulation.calendar import Calendar
from toustorage.simulation.physics import Hardware

TABLE = "tou_plan"
_CELL = 30_000  # characters; Excel cuts at 32,767
Plan: TypeAlias = dict[str, Any]


def store(net: pandapowerNet, plan: Mapping[str, ArrayLike]) -> str:
    """Add the plan to the net, and return the token that finds it again."""
    arrays, file = {name: np.asarray(values) for name, values in plan.items()}, io.BytesIO()
    np.savez_compressed(file, allow_pickle=False, **arrays)
    digest = hashlib.sha256(b"".join(values.tobytes() for values in arrays.values()))
    token = f"plan-{digest.hexdigest()[:12]}"
    text = base64.b64encode(file.getvalue()).decode()
    parts = [text[start : start + _CELL] for start in range(0, len(text), _CELL)]
    net[TABLE] = pd.DataFrame({"token": token, "part": range(len(parts)), "text": parts})
    return token


def load(net: pandapowerNet, token: str) -> Plan:
    if TABLE not in net or not (net[TABLE].token == token).any():
        raise InputError(f"The batteries' plan is gone from net.{TABLE}. Call attach again.")
    parts = net[TABLE][net[TABLE].token == token].drop_duplicates("part").sort_values("part")
    return dict(np.load(io.BytesIO(base64.b64decode("".join(parts.text))), allow_pickle=False))


def flattened(
    about: dict[str, Any], params: Params, hardware: Hardware, calendar: Calendar, prices: Floats
) -> Plan:
    """`about` names the controller, and `prices` is (steps, 2)."""
    own = calendar._asdict()
    parts = {"params": params, "hardware": hardware._asdict(), "clock": asdict(own.pop("clock"))}
    parts |= {name: own.pop(name)._asdict() for name in ("charges", "moments")} | {"calendar": own}
    arrays = {f"{part}.{name}": one for part, named in parts.items() for name, one in named.items()}
    return {"controller": json.dumps(about), "prices": prices, **arrays}


def unflattened(plan: Plan) -> tuple[dict[str, Any], Params, Hardware, Calendar, Floats]:
    def part(name: str) -> dict[str, Any]:
        own = (key for key in plan if key.startswith(f"{name}."))
        return {key.partition(".")[2]: np.asarray(plan[key]) for key in own}

    clock = Clock(**{name: value.item() for name, value in part("clock").items()})
    calendar = Calendar(
        clock, Charges(**part("charges")), Moments(**part("moments")), **part("calendar")
    )
    about = json.loads(str(plan["controller"]))
    return about, part("params"), Hardware(**part("hardware")), calendar, plan["prices"]
