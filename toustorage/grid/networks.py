"""Opening and saving a net, and reading the files that place customers and generators at loads.

`read_network` asks the plugins for a net, and the shipped plugin answers with `shipped_or_saved`.
The other functions serve the command line.
"""

import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path

import pandapower as pp
import pandapower.networks
import pandas as pd
from pandapower import pandapowerNet

from toustorage.errors import InputError, check_choice, warn
from toustorage.files import replacing
from toustorage.grid.placement import Loads
from toustorage.inputs.meters import positions
from toustorage.readers import nets
from toustorage.readers.lookup_tables import read_columns
from toustorage.readers.nets import Label
from toustorage.registry import plugin_manager

_ZIP_SIGNATURE = b"PK\x03\x04"  # an xlsx workbook is a zip archive
_SQLITE_SIGNATURE = b"SQLite format 3"


def read_network(source: str | PathLike[str]) -> pandapowerNet:
    """Open a pandapower net by its path or its name.

    Parameters
    ----------
    source : str or path-like
        One of three things: a file that pandapower saved as JSON, xlsx, SQLite or a pickle; the
        name of a function in ``pandapower.networks`` that needs no arguments; or a name that a
        plugin knows, such as ``"simbench:1-LV-rural1--0-sw"``.

    Returns
    -------
    pandapowerNet
        The net.

    Raises
    ------
    InputError
        If the file does not hold a net, or if no file or net has that name.

    Notes
    -----
    Opening a pickle runs code. So a file is opened as a pickle only if its name ends in ``.p``,
    ``.pkl`` or ``.pickle``. The other formats are recognized by their content.

    Examples
    --------
    >>> import toustorage as ts
    >>> net = ts.read_network("simple_four_bus_system")
    >>> len(net.bus)
    4
    """
    return plugin_manager().hook.toustorage_read_network(source=str(source))


def open_file_or_example(source: str) -> pandapowerNet:
    """The net in the file `source`, or else the net of that name that pandapower ships."""
    return _saved_net(source) if Path(source).is_file() else _shipped_net(source)


def _saved_net(source: str) -> pandapowerNet:
    net, cause = None, ""
    try:
        net = _open_file(source)
    except Exception as error:  # pandapower passes on whatever its decoders raise
        cause = f" ({error})"
    if not isinstance(net, pp.pandapowerNet) or not len(net.bus):
        raise InputError(
            f"{source} does not open as a net{cause}. Write it with pandapower.to_json. "
            "A pickle's name must end in .p."
        )
    return net


def _open_file(source: str) -> object:
    path = Path(source)
    with path.open("rb") as file:
        first_bytes = file.read(16)
    if path.suffix.lower() in (".p", ".pkl", ".pickle"):
        return pp.from_pickle(source)
    if first_bytes.startswith(_ZIP_SIGNATURE):
        return pp.from_excel(source)
    if first_bytes.startswith(_SQLITE_SIGNATURE):
        return pp.from_sqlite(source)
    return pp.from_json(source)


def _shipped_net(source: str) -> pandapowerNet:
    builders: dict[str, Callable[[], object]] = {
        name: builder
        for name, builder in vars(pandapower.networks).items()
        if getattr(builder, "__module__", "").startswith("pandapower.networks.")
        and not name.startswith("_")
    }
    check_choice("file or network", source, builders, listed=False)
    try:
        net = builders[source]()
    except TypeError:
        net = None
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(
            f"{source} gives no net without arguments. Save one with pandapower.to_json."
        )
    return net


def save(net: pandapowerNet, path: Path) -> None:
    """Write the net as JSON. An existing file is replaced only once the new one is complete."""
    with replacing(path) as draft:
        draft.write_text(pp.to_json(net), "utf-8")


def read_loads(path: Path) -> Loads:
    """Read a table with the columns load and customer. A load in several rows gets a list."""
    customers_by_load: dict[Label, list[str]] = {}
    for load, customer in read_columns(path, "load", "customer"):
        customers_by_load.setdefault(_parse_label(path, load), []).append(customer)
    return {
        load: customers[0] if len(customers) == 1 else customers
        for load, customers in customers_by_load.items()
    }


def read_generators(path: Path) -> dict[Label, Label]:
    """Read a table with the columns sgen and load: the meter that each generator is behind."""
    pairs = [
        (_parse_label(path, sgen), _parse_label(path, load))
        for sgen, load in read_columns(path, "sgen", "load")
    ]
    load_by_sgen = dict(pairs)
    if len(load_by_sgen) < len(set(pairs)):
        raise InputError(f"{path}: an sgen stands behind two loads. Give each sgen one.")
    return load_by_sgen


def _parse_label(path: Path, text: str) -> Label:
    """An element's label from a cell such as "3", "3.0" or "asymmetric_load 3"."""
    if not re.fullmatch(r"\d+(\.0*)?|asymmetric_(load|sgen) \d+", text):
        raise InputError(f"{path}: {text!r} is not an index of the net's table. Write it like 3.")
    return int(float(text)) if text[0].isdecimal() else text


def default_loads(net: pandapowerNet, customers: pd.Index) -> Loads | None:
    """Give each load the next customer, or return None if any load can be matched by name.

    The loads of an example net are not named after customers, but should still be usable.
    """
    loads = nets.elements(net, "load")
    names = [*loads["name"], *nets.customer_names(loads), *nets.bus_names(loads)]
    if (positions(customers, names) >= 0).any():
        return None
    warn(["No load is named after a customer, so customers were placed on the loads in order."])
    return dict(zip(loads.index, customers, strict=False))
