"""The shipped readers, controllers, engine and solver, registered through the public hooks.

Each hook imports what it needs when it is called, so that reading a file does not start JAX.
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
    from toustorage.readers import folders, formats

    if path.is_file() and formats.is_saved_net(path):
        return toustorage_read_network(str(path))
    return formats.read(path, options) if path.is_file() and not folders.is_archive(path) else None


@hookimpl(trylast=True)
def toustorage_read_tariff(source: str, energy_only: bool) -> Tariff | None:
    from toustorage.readers import tariff_files

    return tariff_files.read(source, energy_only)


@hookimpl(trylast=True)
def toustorage_read_network(source: str) -> pandapowerNet:
    from toustorage.grid import networks

    return networks.shipped_or_saved(source)


@hookimpl(trylast=True)
def toustorage_controllers() -> Mapping[str, Controller]:
    from toustorage.control import rule_based, self_consumption

    return {**rule_based.shipped(), "self-consumption": self_consumption.SELF_CONSUMPTION}


@hookimpl(trylast=True)
def toustorage_engines() -> Mapping[str, Engine]:
    from toustorage.sizing import engines

    return {"local": engines.local}


@hookimpl(trylast=True)
def toustorage_power_flows() -> Mapping[str, PowerFlow]:
    from toustorage.grid import flows

    return {"pandapower": flows.step_by_step}


@hookimpl(trylast=True)
def toustorage_three_phase_flows() -> Mapping[str, PowerFlow]:
    return toustorage_power_flows()
