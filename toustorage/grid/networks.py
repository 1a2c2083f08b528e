"""Opening and saving a net, and the files that place customers and generators on its loads."""

import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path

import pandapower as pp
import pandapower.networks
from pandapower import pandapowerNet

from toustorage.errors import InputError, check_choice, warn
from toustorage.files import replacing
from toustorage.grid.placement import Loads
from toustorage.inputs.meters import positions
from toustorage.readers import nets
from toustorage.readers.lookup_tables import read_columns
from toustorage.readers.nets import Label
from toustorage.registry import plugin_manager
from toustorage.sizing.accounts import OK
from toustorage.sizing.sizing import Sizing


def read_network(source: str | PathLike[str]) -> pandapowerNet:
    """A net that pandapower saved, a function's name in `pandapower.networks`, or a plugin's.

    A file may be JSON, xlsx or SQLite. It is opened as a pickle, which runs code, only if its name
    ends in .p, .pkl or .pickle.
    """
    return plugin_manager().hook.toustorage_read_network(source=str(source))


def shipped_or_saved(source: str) -> pandapowerNet:
    if Path(source).is_file():
        try:
            net = _opener(Path(source))(source)
        except Exception as error:  # pandapower passes on whatever its decoders raise
            net = error
        if not isinstance(net, pp.pandapowerNet) or not len(net.bus):
            cause = f" ({net})" if isinstance(net, Exception) else ""
            raise InputError(
                f"{source} does not open as a net{cause}. Write it with pandapower.to_json. "
                "A pickle's name must end in .p."
            )
        return net
    shipped = {
        name: make
        for name, make in vars(pandapower.networks).items()
        if getattr(make, "__module__", "").startswith("pandapower.networks.")
        and not name.startswith("_")
    }
    check_choice("file or network", source, shipped, listed=False)
    try:
        net = shipped[source]()
    except TypeError:
        net = None
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(
            f"{source} gives no net without arguments. Save one with pandapower.to_json."
        )
    return net


def _opener(path: Path) -> Callable[[str], pandapowerNet]:
    with path.open("rb") as file:
        head = file.read(16)
    openers = {
        pp.from_pickle: path.suffix.lower() in (".p", ".pkl", ".pickle"),
        pp.from_excel: head.startswith(b"PK\x03\x04"),
        pp.from_sqlite: head.startswith(b"SQLite format 3"),
    }
    return next((opener for opener, suits in openers.items() if suits), pp.from_json)  # type: ignore[no-any-return]


def save(net: pandapowerNet, path: Path) -> None:
    with replacing(path) as draft:
        draft.write_text(pp.to_json(net), "utf-8")


def read_loads(path: Path) -> Loads:
    """From a table with the columns load and customer. A load may stand in several rows."""
    found: dict[Label, list[str]] = {}
    for load, customer in read_columns(path, "load", "customer"):
        found.setdefault(_label(path, load), []).append(customer)
    alone = {load: own[0] for load, own in found.items() if len(own) == 1}
    return {**found, **alone}


def read_generators(path: Path) -> dict[Label, Label]:
    """From a table with the columns sgen and load."""
    pairs = [
        (_label(path, sgen), _label(path, load))
        for sgen, load in read_columns(path, "sgen", "load")
    ]
    if len(dict(pairs)) < len(set(pairs)):
        raise InputError(f"{path}: an sgen stands behind two loads. Give each sgen one.")
    return dict(pairs)


def _label(path: Path, text: str) -> Label:
    if not re.fullmatch(r"\d+(\.0*)?|asymmetric_(load|sgen) \d+", text):
        raise InputError(f"{path}: {text!r} is not an index of the net's table. Write it like 3.")
    return int(float(text)) if text[0].isdecimal() else text


def in_order_unless_named(net: pandapowerNet, sizing: Sizing) -> Loads | None:
    """An example net's loads have no customers' names, so customers fill them in order."""
    loads = nets.elements(net, "load")
    names = [*loads["name"], *nets.customer_names(loads), *nets.bus_names(loads)]
    if (positions(sizing.table.index, names) >= 0).any():
        return None
    warn(["No load is named after a customer, so customers were placed on the loads in order."])
    return dict(zip(loads.index, sizing.table.index[sizing.table.status == OK], strict=False))
