"""A finished sizing, and its file format."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from toustorage.arrays import Floats, Ints, Numeric
from toustorage.control import catalog, migrations, rule_based, variants
from toustorage.control.policy import Policy, for_customers
from toustorage.errors import InputError, existing, first_few, option, warn
from toustorage.files import replacing
from toustorage.inputs.battery import Battery, Product
from toustorage.inputs.connection import Connection
from toustorage.inputs.meters import caution_notes, flaw_notes
from toustorage.inputs.solar import Solar
from toustorage.kernels import batch
from toustorage.readers.tariff_files import TariffSource, read_tariff
from toustorage.simulation.charging import UsualDay
from toustorage.sizing import connections, new_solar
from toustorage.sizing.load_profiles import LoadProfiles
from toustorage.tariffs.periods import periods_digest
from toustorage.tariffs.tariff import Tariff

FORMAT = 4
_KEY = b"toustorage"


@dataclass(frozen=True, eq=False, repr=False)
class Sizing:
    """Each customer's battery and its policy. `table` has a row for each customer.

    `policy` has each customer's fitted params, for `simulate`. `solar` is the `Solar` that was
    sized too, if any. The other fields after `policy` are the package's own, and may change.
    """

    table: pd.DataFrame
    tariff: Tariff
    battery: Battery
    controller: str
    policy: Policy
    load_profiles: LoadProfiles
    assumptions: tuple[str, ...] = ()
    flaws: Mapping[str, int] = field(default_factory=dict)
    solar: Solar | None = None
    forecast: str = ""  # words for the one that it was sized with

    def __post_init__(self) -> None:
        if self.policy.fit:
            policy = self.policy._replace(fitted_to=periods_digest(self.tariff))
            object.__setattr__(self, "policy", policy)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed or left out, and the flaws of the readings."""
        cautions = caution_notes(self.table.get("caution", {}))
        return self.assumptions + flaw_notes(self.flaws) + cautions

    @property
    def connection(self) -> Connection | None:
        return connections.from_params(self.policy.params, self.table.index)

    def __repr__(self) -> str:
        owners = (self.table.capacity_kwh > 0).sum()
        return f"Sizing({len(self.table):,} customers, {owners:,} batteries, {self.tariff.name!r})"

    def with_tariff(self, tariff: TariffSource) -> "Sizing":
        """The same batteries under other prices, for `replay`, `impact` or `attach`.

        `table` still holds what they earned at sizing. Those that follow levels are refused.
        """
        prices = read_tariff(tariff)
        if len(
            fixed := self.table.index[
                rule_based.follows_reservations(self.policy) & (self.table.capacity_kwh > 0)
            ]
        ):
            raise InputError(
                f"The batteries of {first_few(fixed, 3)} follow levels that were made for their tariff. "
                f"Size them again, with {option('controller', 'planner')} to change it later."
            )
        if prices.demand != self.tariff.demand and (self.policy.fit or self.policy.tunings):
            raise InputError("The batteries were fitted to other demand charges. Size them again.")
        note = f"The batteries were sized under {self.tariff.name!r}, with other prices."
        if len(
            deaf := self.table.index[
                rule_based.ignores_prices(self.policy) & (self.table.capacity_kwh > 0)
            ]
        ):
            note += f" Those of {first_few(deaf, 3)} did best without trading then, and still do not trade."
            warn([note])
        policy = rule_based.repriced(self.policy, prices)
        return replace(self, tariff=prices, policy=policy, assumptions=(*self.assumptions, note))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a Parquet file that `load_sizing` opens, and that pandas reads as a table."""
        about = {
            "format": FORMAT,
            "tariff": self.tariff.to_dict(),
            "battery": asdict(self.battery),
            "controller": catalog.description(self.policy),
            "params": {name: one.shape[:-1] for name, one in self.policy.params.items()},
            "assumptions": self.assumptions,
            "flaws": self.flaws,
            "solar": self.solar and new_solar.to_dict(self.solar),
            "forecast": self.forecast,
        }
        index = self.table.index
        # Parquet has no column of mixed types.
        labelled = self.table.set_axis(index.astype(str) if index.dtype == object else index)
        table = pa.Table.from_pandas(labelled, preserve_index=True)
        arrays = {f"policy_{name}": values for name, values in self.policy.params.items()}
        arrays |= {
            f"habits_{name}": values for name, values in self.load_profiles._asdict().items()
        }
        for name, values in arrays.items():
            if not values.size:
                continue
            rows = np.moveaxis(values, -1, 0).reshape(len(index), -1)
            column = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
            table = table.append_column(name, column)
        table = table.replace_schema_metadata({**table.schema.metadata, _KEY: json.dumps(about)})
        with replacing(Path(path)) as draft:
            pq.write_table(table, draft, write_page_checksum=True)
        warn(catalog.saving_notes(self.policy))


def load_sizing(path: str | PathLike[str]) -> Sizing:
    """Open what `Sizing.save` or `toustorage size --save` wrote."""
    existing(Path(path))
    try:
        table = pq.read_table(path, page_checksum_verification=True)
        about = json.loads(table.schema.metadata[_KEY])
        if about["format"] not in range(1, FORMAT + 1):
            raise InputError(f"{path} has format {about['format']}. Upgrade toustorage to open it.")
        tariff = Tariff.from_dict(about["tariff"])
        names = [name for name in table.column_names if name.startswith(("policy_", "habits_"))]
        arrays = {
            name: table[name]
            .combine_chunks()
            .flatten()
            .to_numpy(zero_copy_only=False)
            .reshape(len(table), -1)
            .T
            for name in names
        }
        products = [Product(**fields) for fields in about["battery"].pop("products", ())]
        battery, controller = Battery(**about["battery"], products=products), about["controller"]
        kept = {name[7:]: one for name, one in arrays.items() if name.startswith("policy_")}
        if about["format"] < 3:
            params = migrations.sizing_params(kept, bool(battery.cost_per_kw_day))
            controller = {"name": controller, "ruled": True}
        else:  # arrays without rows are not stored
            shapes = about["params"].items()
            params = {
                name: np.reshape(kept.get(name, []), (*rows, len(table))) for name, rows in shapes
            }
        if about["format"] == 1:  # it knows the fleet's profile alone, which all share equally
            share_kw = np.outer(about["profile_kw"], np.ones(len(table)) / len(table))
            habits = LoadProfiles(share_kw, np.tile(np.maximum(kept["mean_kw"], 0), (12, 1)))
        else:
            habits = LoadProfiles._make(arrays[f"habits_{name}"] for name in LoadProfiles._fields)
        policy = variants.in_use(catalog.from_file(controller, batch.in_kernel_types(params)))
        rows, notes = table.drop_columns(names).to_pandas(), tuple(about["assumptions"])
        solar = new_solar.from_dict(about["solar"]) if about.get("solar") else None
        more = notes, about["flaws"], solar, about.get("forecast", "")
        return Sizing(rows, tariff, battery, policy.name, policy, habits, *more)
    except InputError:
        raise
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} is not a saved sizing. Write one with Sizing.save or `toustorage size --save`."
        ) from None


def joined(parts: Sequence[Sizing]) -> Sizing:
    """The sizings of consecutive groups of customers, as one."""
    params = {name: one for part in parts for name, one in part.policy.params.items()}

    def side_by_side(fields: Iterable[Iterable[Numeric]]) -> list[Numeric]:
        return [np.concatenate(values, axis=-1) for values in zip(*fields, strict=True)]

    def all_params(part: Sizing) -> Iterator[Numeric]:
        """A group lacks those that none of its customers needs."""
        for name, one in params.items():
            lacking = np.broadcast_to(one.dtype.type(0), (*one.shape[:-1], len(part.table)))
            yield part.policy.params.get(name, lacking)

    params = dict(zip(params, side_by_side(map(all_params, parts)), strict=True))
    return replace(
        parts[0],
        table=pd.concat([part.table for part in parts]),
        policy=variants.in_use(parts[0].policy._replace(params=params)),
        load_profiles=LoadProfiles(*side_by_side(part.load_profiles for part in parts)),
        assumptions=tuple(dict.fromkeys(note for part in parts for note in part.assumptions)),
        flaws=dict(sum((Counter(part.flaws) for part in parts), Counter[str]())),
    )


def for_rows(sizing: Sizing, rows: Ints) -> Sizing:
    """So that a task does not carry the whole fleet's."""
    return at_rows(sizing, np.unique(np.maximum(rows, 0)))


def at_rows(sizing: Sizing, own: Ints) -> Sizing:
    habits = LoadProfiles._make(values[:, own] for values in sizing.load_profiles)
    return replace(
        sizing,
        table=sizing.table.iloc[own],
        policy=for_customers(sizing.policy, own),
        load_profiles=habits,
    )


def usual_day(sizing: Sizing, rows: Ints, scale: Floats, capacity_kwh: Floats) -> UsualDay:
    """What these rows of the sizing draw and charge on a mean day, with these batteries."""
    target_kwh = rule_based.usual_reservations_kwh(
        for_customers(sizing.policy, rows), sizing.tariff
    )
    stored_kwh = np.clip(target_kwh, 0, capacity_kwh).sum(axis=1)
    profile_kw = sizing.load_profiles.profile_kw @ np.bincount(rows, scale, len(sizing.table))
    return UsualDay(profile_kw, stored_kwh / sizing.battery.round_trip**0.5)
