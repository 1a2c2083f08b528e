"""All that the controller knows in advance, kept in a table of the net.

A plan is a mapping of arrays, packed as an npz file and cut into texts. A table goes wherever the
net goes, through merging and into any file, and short texts fit a workbook's cells.
"""

import base64
import hashlib
import io
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandapower import pandapowerNet

from toustorage.arrays import Floats, Lanes
from toustorage.errors import InputError

TABLE = "tou_plan"
_CELL = 30_000  # characters; Excel cuts at 32,767
Plan: TypeAlias = dict[str, Lanes]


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


def from_format_1(plan: Mapping[str, ArrayLike], batteries: int) -> Plan:
    """It had one battery to a load, no phases and no limit."""
    return {
        **plan,
        "limit_share": np.full(batteries, plan["limit_share"]),
        "site": np.arange(batteries),
        "share": np.ones(batteries),
        "phases": np.full((batteries, 3), 1 / 3),
        "delta": np.zeros(batteries, bool),
        "max_kwh": np.inf,
        "reserve": 0.0,
        "grid_share": np.full(len(np.asarray(plan["period"])), 1e6),
        "priced": np.ones(len(np.asarray(plan["period"])), bool),
        "allowed_kwh": np.inf,
    }


def packed(arrays: Iterable[Floats]) -> list[str]:
    """A text for each battery, of arrays that have the batteries on their last axis."""
    rows = np.vstack(
        [values.reshape(np.prod(values.shape[:-1], dtype=int), -1) for values in arrays]
    )
    return [base64.b64encode(column.astype("<f4").tobytes()).decode() for column in rows.T]


def unpacked(texts: list[object], otherwise: list[Floats]) -> list[Floats]:
    """The arrays that `packed` was given. A battery without a text has those of `otherwise`."""
    arrays = [np.array(values, np.float32) for values in otherwise]
    ends = np.cumsum([np.prod(values.shape[:-1], dtype=int) for values in arrays])
    for battery, text in enumerate(texts):
        if isinstance(text, str):
            parts = np.split(np.frombuffer(base64.b64decode(text), "<f4"), ends[:-1])
            for values, part in zip(arrays, parts, strict=True):
                values[..., battery] = part.reshape(values.shape[:-1])
    return arrays
