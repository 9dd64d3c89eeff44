"""Adaptive experiments for treatments that users can only be nudged into."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from ._agent import Agent
    from ._analyze import analyze
    from ._errors import BrokerError, DiaError, InputError, LogUnavailableError, WorkerError
    from ._estimator import Batch, Estimator
    from ._experiment import Experiment
    from ._files.data_file import DataFile
    from ._inference.estimate import Estimate
    from ._plan import plan
    from ._reader import Reader
    from ._records import Assignment, PolicyRecord, Receipt, Status
    from ._simulate import simulate
    from ._sync import SyncAgent

__version__ = "0.3.0"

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
    "InputError",
    "LogUnavailableError",
    "PolicyRecord",
    "Reader",
    "Receipt",
    "Status",
    "SyncAgent",
    "WorkerError",
    "analyze",
    "plan",
    "simulate",
]

# Each name loads on first use: `dia --help` needs none of them, and assigning needs no scipy.
_HOMES = {
    "_agent": ("Agent",),
    "_analyze": ("analyze",),
    "_errors": ("BrokerError", "DiaError", "InputError", "LogUnavailableError", "WorkerError"),
    "_estimator": ("Batch", "Estimator"),
    "_experiment": ("Experiment",),
    "_files.data_file": ("DataFile",),
    "_inference.estimate": ("Estimate",),
    "_plan": ("plan",),
    "_reader": ("Reader",),
    "_records": ("Assignment", "PolicyRecord", "Receipt", "Status"),
    "_simulate": ("simulate",),
    "_sync": ("SyncAgent",),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
