"""The shipped readers, controllers, engine and solver, registered through the public hooks.

`registry` loads this module like any other plugin. Its hooks are tried last, so that other plugins
come first. Each hook imports what it needs only when it is called, so that reading a file does not
start JAX.
"""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from toustorage.hookspecs import Engine, hookimpl

if TYPE_CHECKING:
    from pandapower import pandapowerNet

    from toustorage import Controller, PowerFlow, ReadOptions, Tariff
    from toustorage.readers.readings import Readings


@hookimpl(trylast=True)
def toustorage_read_meters(path: Path, options: ReadOptions) -> Readings | pandapowerNet | None:
    """The readings in a file, or the net that a file holds. None for a folder or an archive."""
    from toustorage.readers import folders, formats

    if not path.is_file():
        return None
    if formats.is_saved_net(path):
        return toustorage_read_network(str(path))
    return None if folders.is_archive(path) else formats.read(path, options)


@hookimpl(trylast=True)
def toustorage_read_tariff(source: str, energy_only: bool) -> Tariff | None:
    """A built-in tariff, or the tariff in a TOML or URDB file. None if there is neither."""
    from toustorage.readers import tariff_files

    return tariff_files.read(source, energy_only)


@hookimpl(trylast=True)
def toustorage_read_network(source: str) -> pandapowerNet:
    """The net that a name or a saved file stands for."""
    from toustorage.grid import networks

    return networks.open_file_or_example(source)


@hookimpl(trylast=True)
def toustorage_controllers() -> Mapping[str, Controller]:
    """The rule-based controllers, and plain self-consumption."""
    from toustorage.control import rule_based, self_consumption

    return {**rule_based.shipped(), "self-consumption": self_consumption.SELF_CONSUMPTION}


@hookimpl(trylast=True)
def toustorage_engines() -> Mapping[str, Engine]:
    """The engine that runs a fleet's groups on this machine."""
    from toustorage.sizing import engines

    return {"local": engines.local}


@hookimpl(trylast=True)
def toustorage_power_flows() -> Mapping[str, PowerFlow]:
    """The Z-bus solver for long series, and the solver that calls pandapower for each step."""
    from toustorage.grid import flows, z_bus

    return {"z-bus": z_bus.solve, "pandapower": flows.step_by_step}


@hookimpl(trylast=True)
def toustorage_three_phase_flows() -> Mapping[str, PowerFlow]:
    """Only pandapower's solver also handles nets with asymmetric loads or generators."""
    from toustorage.grid import flows

    return {"pandapower": flows.step_by_step}
