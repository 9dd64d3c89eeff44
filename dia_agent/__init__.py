"""Adaptive experiments for treatments that users can only be nudged into."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from . import results, worlds
    from ._base.errors import BrokerError, DiaError, InputError, LogUnavailableError, WorkerError
    from ._data.files.data_file import DataFile
    from ._definition.estimator import Batch, Estimator
    from ._definition.experiment import Experiment, Metric, Search
    from ._inference.result.estimate import Estimate
    from ._planning.plan import plan
    from ._planning.simulate import simulate
    from ._results.findings import Finding
    from ._results.records import Assignment, PolicyRecord, Receipt
    from ._results.status import Status
    from ._runtime.agent import Agent
    from ._runtime.analyze import analyze
    from ._runtime.reader import Reader
    from ._runtime.sync import SyncAgent

__version__ = "0.7.0"

__all__ = [
    "Agent",
    "Assignment",
    "Batch",
    "BrokerError",
    "DataFile",
    "DiaError",
    "Estimate",
    "Estimator",
    "Experiment",
    "Finding",
    "InputError",
    "LogUnavailableError",
    "Metric",
    "PolicyRecord",
    "Reader",
    "Receipt",
    "Search",
    "Status",
    "SyncAgent",
    "WorkerError",
    "analyze",
    "plan",
    "results",
    "simulate",
    "worlds",
]

# Each name loads on first use: `dia --help` needs none of them, and assigning needs no scipy.
_HOMES = {
    "_base.errors": "BrokerError DiaError InputError LogUnavailableError WorkerError",
    "_data.files.data_file": "DataFile",
    "_definition.estimator": "Batch Estimator",
    "_definition.experiment": "Experiment Metric Search",
    "_runtime.analyze": "analyze",
    "_inference.result.estimate": "Estimate",
    "_planning.plan": "plan",
    "_planning.simulate": "simulate",
    "_results.findings": "Finding",
    "_results.records": "Assignment PolicyRecord Receipt",
    "_results.status": "Status",
    "_runtime.agent": "Agent",
    "_runtime.reader": "Reader",
    "_runtime.sync": "SyncAgent",
}


def __getattr__(name: str) -> object:
    from ._base.install import naming_the_install

    with naming_the_install():
        if name in ("results", "worlds"):
            return _import_module(f".{name}", __name__)
        for module, names in _HOMES.items():
            if name in names.split():
                return getattr(_import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
