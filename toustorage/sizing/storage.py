"""The file format of a saved sizing: a Parquet table with a row for each customer.

Beside the sizing's own columns, each param is a column `policy_<name>`, and each load profile a
column `habits_<name>`. Their cells are flat lists. All that the customers share is JSON in the
file's metadata. `docs/architecture.md` lists the formats, all of which `read` opens.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from toustorage.arrays import Numeric
from toustorage.control import catalog, migrations, variants
from toustorage.control.policy import Policy
from toustorage.errors import InputError, existing
from toustorage.files import replacing
from toustorage.inputs.battery import Battery, Product
from toustorage.inputs.solar import Solar
from toustorage.kernels import batch
from toustorage.sizing.load_profiles import LoadProfiles
from toustorage.tariffs.tariff import Tariff

FORMAT = 4
_METADATA_KEY = b"toustorage"
_PARAM_PREFIX, _PROFILE_PREFIX = "policy_", "habits_"
Json = dict[str, Any]


class StoredSizing(NamedTuple):
    """The fields of a `Sizing`, as a file holds them."""

    table: pd.DataFrame
    tariff: Tariff
    battery: Battery
    policy: Policy
    load_profiles: LoadProfiles
    assumptions: tuple[str, ...]
    flaws: Mapping[str, int]
    solar: Solar | None
    forecast: str
    sized_under: str


def write(path: Path, sizing: StoredSizing) -> None:
    """Write a file of today's format."""
    params = sizing.policy.params
    metadata = {
        "format": FORMAT,
        "tariff": sizing.tariff.to_dict(),
        "battery": asdict(sizing.battery),
        "controller": catalog.description(sizing.policy),
        "params": {name: values.shape[:-1] for name, values in params.items()},
        "assumptions": sizing.assumptions,
        "flaws": sizing.flaws,
        "solar": sizing.solar and solar_to_json(sizing.solar),
        "forecast": sizing.forecast,
        "sized_under": sizing.sized_under,
    }
    customers = sizing.table.index
    if customers.dtype == object:  # Parquet has no column of mixed types
        customers = customers.astype(str)
    table = pa.Table.from_pandas(sizing.table.set_axis(customers), preserve_index=True)

    arrays = {_PARAM_PREFIX + name: values for name, values in params.items()}
    arrays |= {_PROFILE_PREFIX + name: kw for name, kw in sizing.load_profiles._asdict().items()}
    for name, values in arrays.items():
        if values.size:
            by_customer = np.moveaxis(values, -1, 0).reshape(len(customers), -1)
            column = pa.FixedSizeListArray.from_arrays(by_customer.ravel(), by_customer.shape[1])
            table = table.append_column(name, column)
    table = table.replace_schema_metadata(
        {**table.schema.metadata, _METADATA_KEY: json.dumps(metadata)}
    )
    with replacing(path) as draft:
        pq.write_table(table, draft, write_page_checksum=True)


def read(path: Path) -> StoredSizing:
    """Open a file of any format so far."""
    existing(path)
    try:
        table = pq.read_table(path, page_checksum_verification=True)
        metadata = json.loads(table.schema.metadata[_METADATA_KEY])
        if metadata["format"] not in range(1, FORMAT + 1):
            raise InputError(
                f"{path} has format {metadata['format']}. Upgrade toustorage to open it."
            )
        return _unpacked(table, metadata)
    except InputError:
        raise
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} is not a saved sizing. Write one with Sizing.save or `toustorage size --save`."
        ) from None


def solar_to_json(solar: Solar) -> Json:
    """The offer of solar, with the names in a `max_kw` by customer as text."""
    kwh, max_kw = solar.per_kw.astype(float), solar.max_kw
    per_kw = {
        "seconds": kwh.index.as_unit("s").asi8.tolist(),
        "kwh": kwh.tolist(),
        "zone": kwh.index.tz and pa.lib.tzinfo_to_string(kwh.index.tz),
    }
    if isinstance(max_kw, pd.Series):
        max_kw = dict(zip(map(str, max_kw.index), max_kw, strict=True))
    return asdict(solar) | {"per_kw": per_kw, "max_kw": max_kw}


def _solar_from_json(fields: Json) -> Solar:
    per_kw, max_kw = fields["per_kw"], fields["max_kw"]
    times = pd.to_datetime(per_kw["seconds"], unit="s")
    if per_kw["zone"]:
        times = times.tz_localize("UTC").tz_convert(per_kw["zone"])
    if isinstance(max_kw, dict):
        max_kw = pd.Series(max_kw)
    return Solar(**fields | {"per_kw": pd.Series(per_kw["kwh"], times), "max_kw": max_kw})


def _unpacked(table: pa.Table, metadata: Json) -> StoredSizing:
    customers, tariff = len(table), Tariff.from_dict(metadata["tariff"])
    products = [Product(**fields) for fields in metadata["battery"].pop("products", ())]
    battery = Battery(**metadata["battery"], products=products)
    flat_params = _list_columns(table, _PARAM_PREFIX)

    controller = metadata["controller"]
    if metadata["format"] < 3:
        params = migrations.sizing_params(flat_params, sized_power=bool(battery.cost_per_kw_day))
        controller = {"name": controller, "ruled": True}
    else:  # a param without any values has no column
        params = {
            name: np.reshape(flat_params.get(name, []), (*shape, customers))
            for name, shape in metadata["params"].items()
        }
    if metadata["format"] == 1:  # it knows only the fleet's profile, which all then share equally
        load_profiles = LoadProfiles(
            profile_kw=np.outer(metadata["profile_kw"], np.ones(customers) / customers),
            month_kw=np.tile(np.maximum(flat_params["mean_kw"], 0), (12, 1)),
        )
    else:
        load_profiles = LoadProfiles(**_list_columns(table, _PROFILE_PREFIX))

    prefixes = _PARAM_PREFIX, _PROFILE_PREFIX
    list_columns = [name for name in table.column_names if name.startswith(prefixes)]
    return StoredSizing(
        table=table.drop_columns(list_columns).to_pandas(),
        tariff=tariff,
        battery=battery,
        policy=variants.in_use(catalog.from_file(controller, batch.in_kernel_types(params))),
        load_profiles=load_profiles,
        assumptions=tuple(metadata["assumptions"]),
        flaws=metadata["flaws"],
        solar=_solar_from_json(metadata["solar"]) if metadata.get("solar") else None,
        forecast=metadata.get("forecast", ""),
        sized_under=metadata.get("sized_under") or _sized_under(metadata["assumptions"]),
    )


def _sized_under(assumptions: list[str]) -> str:
    """Before format 4, only a note said that a sizing had been given another tariff."""
    match = re.search(r"were sized under ['\"](.*)['\"], with other prices", "\n".join(assumptions))
    return match[1] if match else ""


def _list_columns(table: pa.Table, prefix: str) -> dict[str, Numeric]:
    """The columns with this prefix, each as (values, customers), by the rest of its name."""
    arrays = {}
    for name in table.column_names:
        if name.startswith(prefix):
            values = table[name].combine_chunks().flatten().to_numpy(zero_copy_only=False)
            arrays[name.removeprefix(prefix)] = values.reshape(len(table), -1).T
    return arrays
