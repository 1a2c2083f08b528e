"""A finished sizing, and its file format."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from toustorage.arrays import Floats
from toustorage.control.charging import UsualDay
from toustorage.control.rules import Policy
from toustorage.errors import InputError, existing
from toustorage.files import replacing
from toustorage.inputs.battery import Battery
from toustorage.inputs.meters import flaw_notes
from toustorage.kernels.dispatch import TARGET
from toustorage.tariffs.periods import schedule
from toustorage.tariffs.tariff import Tariff

FORMAT = 1
_KEY = b"toustorage"


@dataclass(frozen=True, eq=False, repr=False)
class Sizing:
    """Each customer's battery and its policy. `table` has a row for each customer.

    The fields after `controller` are the package's own, and may change between releases.
    """

    table: pd.DataFrame
    tariff: Tariff
    battery: Battery
    controller: str
    policy: Policy
    profile_kw: Floats  # the fleet's mean net demand by quarter hour of the day
    assumptions: tuple[str, ...] = ()
    flaws: Mapping[str, int] = field(default_factory=dict)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or left out, and the flaws of the readings."""
        return self.assumptions + flaw_notes(self.flaws)

    def __repr__(self) -> str:
        owners = (self.table.capacity_kwh > 0).sum()
        return f"Sizing({len(self.table):,} customers, {owners:,} batteries, {self.tariff.name!r})"

    def save(self, path: str | PathLike[str]) -> None:
        """Write a Parquet file that `load_sizing` opens, and that pandas reads as a table."""
        about = {
            "format": FORMAT,
            "tariff": self.tariff.to_dict(),
            "battery": asdict(self.battery),
            "controller": self.controller,
            "profile_kw": self.profile_kw.tolist(),
            "assumptions": self.assumptions,
            "flaws": self.flaws,
        }
        index = self.table.index
        # Parquet has no column of mixed types.
        labelled = self.table.set_axis(index.astype(str) if index.dtype == object else index)
        table = pa.Table.from_pandas(labelled, preserve_index=True)
        for name, values in self.policy._asdict().items():
            rows = np.moveaxis(values, -1, 0).reshape(len(index), -1)
            column = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
            table = table.append_column(f"policy_{name}", column)
        table = table.replace_schema_metadata({**table.schema.metadata, _KEY: json.dumps(about)})
        with replacing(Path(path)) as draft:
            pq.write_table(table, draft)


def load_sizing(path: str | PathLike[str]) -> Sizing:
    """Open what `Sizing.save` or `toustorage size --save` wrote."""
    existing(Path(path))
    try:
        table = pq.read_table(path)
        about = json.loads(table.schema.metadata[_KEY])
        if about["format"] != FORMAT:
            raise InputError(f"{path} has format {about['format']}. Upgrade toustorage to open it.")
        tariff = Tariff.from_dict(about["tariff"])
        names = [f"policy_{name}" for name in Policy._fields]
        base, slope, mean_kw = (table[name].combine_chunks().flatten().to_numpy() for name in names)
        shape = len(table), len(schedule(tariff).price), 4
        return Sizing(
            table.drop_columns(names).to_pandas(),
            tariff,
            Battery(**about["battery"]),
            about["controller"],
            Policy(
                base.reshape(shape).transpose(1, 2, 0),
                slope.reshape(shape).transpose(1, 2, 0),
                mean_kw,
            ),
            np.array(about["profile_kw"]),
            tuple(about["assumptions"]),
            about["flaws"],
        )
    except InputError:
        raise
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} is not a saved sizing. Write one with Sizing.save or `toustorage size --save`."
        ) from None


def joined(parts: Sequence[Sizing]) -> Sizing:
    """The sizings of consecutive groups of customers, as one."""
    policies = zip(*(part.policy for part in parts), strict=True)
    return replace(
        parts[0],
        table=pd.concat([part.table for part in parts]),
        policy=Policy(*(np.concatenate(values, axis=-1) for values in policies)),
        profile_kw=np.sum([part.profile_kw for part in parts], axis=0),
        assumptions=tuple(dict.fromkeys(note for part in parts for note in part.assumptions)),
        flaws=dict(sum((Counter(part.flaws) for part in parts), Counter[str]())),
    )


def usual_day(sizing: Sizing) -> UsualDay:
    """What the fleet draws and charges on a mean day, as it was at sizing."""
    policy, capacity_kwh = sizing.policy, sizing.table.capacity_kwh.fillna(0).to_numpy()
    target_kwh = policy.base[:, TARGET] + policy.slope[:, TARGET] * policy.mean_kw
    stored_kwh = np.clip(target_kwh, 0, capacity_kwh).sum(axis=1)
    return UsualDay(sizing.profile_kw, stored_kwh / sizing.battery.round_trip**0.5)
