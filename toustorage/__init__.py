"""Size and run batteries for whole fleets on time-of-use tariffs.

The names in `__all__` are the public interface. Everything else is private. Each is imported on
first use, because JAX and pandapower take seconds to start.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from toustorage.battery import Battery as Battery
    from toustorage.errors import DataWarning as DataWarning
    from toustorage.errors import InputError as InputError
    from toustorage.grid.attachment import Attachment as Attachment
    from toustorage.grid.attachment import attach as attach
    from toustorage.grid.attachment import detach as detach
    from toustorage.grid.flows import Flows as Flows
    from toustorage.grid.flows import PowerFlow as PowerFlow
    from toustorage.grid.flows import Unsuitable as Unsuitable
    from toustorage.grid.networks import read_network as read_network
    from toustorage.grid.results import Study as Study
    from toustorage.grid.study import adoption_sweep as adoption_sweep
    from toustorage.grid.study import impact as impact
    from toustorage.hookspecs import hookimpl as hookimpl
    from toustorage.kernels.paper import Solution as Solution
    from toustorage.meters import Meters as Meters
    from toustorage.paper import demand_from as demand_from
    from toustorage.paper import marginal_revenue as marginal_revenue
    from toustorage.paper import solve as solve
    from toustorage.policy import Controller as Controller
    from toustorage.policy import Problem as Problem
    from toustorage.policy import Rule as Rule
    from toustorage.readers import read_meters as read_meters
    from toustorage.readers import read_tariff as read_tariff
    from toustorage.readers.groups import scan_meters as scan_meters
    from toustorage.readers.readings import ReadOptions as ReadOptions
    from toustorage.registry import plugin_manager as plugin_manager
    from toustorage.report import figures as figures
    from toustorage.report.pages import write_report as write_report
    from toustorage.result import Sizing as Sizing
    from toustorage.result import load_sizing as load_sizing
    from toustorage.run import Run as Run
    from toustorage.run import replay as replay
    from toustorage.sizing import size as size
    from toustorage.studies.randomness import pool as pool
    from toustorage.studies.randomness import randomness as randomness
    from toustorage.studies.sweeps import saving_curve as saving_curve
    from toustorage.studies.sweeps import sweep as sweep
    from toustorage.synthetic import synthetic_fleet as synthetic_fleet
    from toustorage.tariff import Tariff as Tariff
    from toustorage.tariff import Window as Window

_MODULES = {
    "battery": "Battery",
    "errors": "DataWarning InputError",
    "grid.attachment": "Attachment attach detach",
    "grid.flows": "Flows PowerFlow Unsuitable",
    "grid.networks": "read_network",
    "grid.results": "Study",
    "grid.study": "adoption_sweep impact",
    "hookspecs": "hookimpl",
    "kernels.paper": "Solution",
    "meters": "Meters",
    "paper": "demand_from marginal_revenue solve",
    "policy": "Controller Problem Rule",
    "readers": "read_meters read_tariff",
    "readers.groups": "scan_meters",
    "readers.readings": "ReadOptions",
    "registry": "plugin_manager",
    "report.pages": "write_report",
    "result": "Sizing load_sizing",
    "run": "Run replay",
    "sizing": "size",
    "studies.randomness": "pool randomness",
    "studies.sweeps": "saving_curve sweep",
    "synthetic": "synthetic_fleet",
    "tariff": "Tariff Window",
    "report": "figures",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

if not TYPE_CHECKING:
    __all__ = sorted(_HOMES)

    def __getattr__(name):
        if name == "figures":
            return import_module("toustorage.report.figures")
        if name not in _HOMES:
            raise AttributeError(f"module 'toustorage' has no attribute {name!r}")
        return getattr(import_module(f"toustorage.{_HOMES[name]}"), name)

    def __dir__():
        return __all__
