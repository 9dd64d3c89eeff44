"""An install for serving alone lacks the libraries of the statistics."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec

from .errors import DiaError

# What pyproject.toml has, and requirements-serving.txt has not.
LEFT_OUT = ("jinja2", "lightgbm", "openpyxl", "pyarrow", "scipy", "torch")


class ServingOnlyError(DiaError, ModuleNotFoundError):
    """Those who guard an import catch it too."""


@cache
def can_analyze() -> bool:
    return find_spec("scipy") is not None


def check_can_analyze() -> None:
    if not can_analyze():
        raise _lacking("scipy")


@contextmanager
def naming_the_install() -> Iterator[None]:
    """Around code that imports a library which such an install lacks."""
    try:
        yield
    except ModuleNotFoundError as error:
        library = (error.name or "").partition(".")[0]
        if library not in LEFT_OUT:
            raise
        raise _lacking(library) from None


def _lacking(library: str) -> ServingOnlyError:
    return ServingOnlyError(
        f"this install is for serving alone, and lacks {library}: analyze and redesign elsewhere, "
        "or install dia-agent with all its dependencies",
        name=library,
    )
