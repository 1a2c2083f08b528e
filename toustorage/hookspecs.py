"""The hooks through which plugins add readers, controllers, engines and power-flow solvers.

Plugins are found in the entry point group "toustorage". The shipped parts use the same hooks; see
`builtin.py`. Types are imported only for checking, so that loading the hooks stays quick.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

    from toustorage.control.reservations.rules import Controller
    from toustorage.grid.flows import PowerFlow
    from toustorage.readers.readings import ReadOptions
    from toustorage.tariffs.tariff import Tariff

hookspec = pluggy.HookspecMarker("toustorage")
hookimpl = pluggy.HookimplMarker("toustorage")

Engine = Callable[[Sequence[Callable[[], object]], str | None], Iterable[object]]
"""`engine(tasks, scheduler)` calls each picklable task and yields the results in any order."""


@hookspec(firstresult=True)
def toustorage_read_meters(path: Path, options: ReadOptions) -> pd.DataFrame | None:
    """A DataFrame or a net as `read_meters` takes them, or None for another's path."""


@hookspec(firstresult=True)
def toustorage_read_tariff(source: str, energy_only: bool) -> Tariff | None:
    """The tariff that a name or a path stands for, or None if it is not this plugin's."""


@hookspec(firstresult=True)
def toustorage_read_network(source: str) -> pandapowerNet | None:
    """The pandapower net that a name or a path stands for, or None if it is not this plugin's."""


@hookspec
def toustorage_controllers() -> Mapping[str, Controller] | None:
    """Controllers by name, for `size(controller=...)`."""


@hookspec
def toustorage_engines() -> Mapping[str, Engine] | None:
    """Ways to run a fleet's tasks by name, for `size(engine=...)`."""


@hookspec
def toustorage_power_flows() -> Mapping[str, PowerFlow] | None:
    """Solvers of a series of power flows by name, for `impact(solver=...)`."""


@hookspec
def toustorage_three_phase_flows() -> Mapping[str, PowerFlow] | None:
    """The same for nets with asymmetric loads or generators."""
