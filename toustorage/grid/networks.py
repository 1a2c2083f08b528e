"""Opening a net by name or path, saving one, and placing customers on its loads."""

from os import PathLike
from pathlib import Path
from typing import Any

import pandapower as pp
import pandapower.networks
from pandapower import pandapowerNet

from toustorage.errors import InputError, existing, one_of, warn
from toustorage.files import replacing
from toustorage.inputs.meters import positions
from toustorage.readers.readings import ReadOptions, naming
from toustorage.readers.tables import cells
from toustorage.registry import plugin_manager
from toustorage.sizing.accounts import OK
from toustorage.sizing.sizing import Sizing


def read_network(source: str | PathLike[str]) -> pandapowerNet:
    """A pandapower JSON file, a function's name in `pandapower.networks`, or a plugin's net."""
    return plugin_manager().hook.toustorage_read_network(source=str(source))


def shipped_or_saved(source: str) -> pandapowerNet:
    if Path(source).is_file():
        try:
            net = pp.from_json(source)
        except Exception as error:  # pandapower passes on whatever its decoders raise
            net = error
        if not isinstance(net, pp.pandapowerNet) or not len(net.bus):
            cause = f" ({net})" if isinstance(net, Exception) else ""
            raise InputError(
                f"{source} does not open as a net{cause}. Write it with pandapower.to_json."
            )
        return net
    shipped = {
        name: make
        for name, make in vars(pandapower.networks).items()
        if getattr(make, "__module__", "").startswith("pandapower.networks.")
        and not name.startswith("_")
    }
    one_of("file or network", source, shipped, listed=False)
    try:
        net = shipped[source]()
    except TypeError:
        net = None
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(
            f"{source} gives no net without arguments. Save one with pandapower.to_json."
        )
    return net


def save(net: pandapowerNet, path: Path) -> None:
    with replacing(path) as draft:
        draft.write_text(pp.to_json(net), "utf-8")


def read_loads(path: Path) -> dict[int, str]:
    """Customers by index of load, from a table with the columns load and customer."""
    with naming(path):
        text, _ = cells.decode(existing(path).read_bytes())
        columns = [one.to_pylist() for one in cells.from_text(text, ReadOptions()).columns]
        named = {column[0].lower(): column[1:] for column in columns}
        pairs = [
            pair
            for pair in zip(named.get("load", ()), named.get("customer", ()), strict=False)
            if any(pair)
        ]
        if not pairs or not all(load.isdecimal() for load, _ in pairs):
            raise InputError("it needs the columns load, with indices of net.load, and customer.")
        if len(dict(pairs)) < len(pairs):
            raise InputError("a load stands twice in it. Give each load one customer.")
        return {int(load): customer for load, customer in pairs}


def in_order_unless_named(net: pandapowerNet, sizing: Sizing) -> dict[int, Any] | None:
    """An example net's loads have no customers' names, so customers fill them in order."""
    if (positions(sizing.table.index, net.load.name.dropna()) >= 0).any():
        return None
    warn(["No load is named after a customer, so customers were placed on the loads in order."])
    return dict(zip(net.load.index, sizing.table.index[sizing.table.status == OK], strict=False))
