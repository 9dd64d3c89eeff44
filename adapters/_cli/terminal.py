"""Output. Users' text never reaches the terminal as markup or as control characters."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

_CONTROLS = re.compile("[\0-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def safe(text: str) -> str:
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def say(text: str, stream: IO[str] | None = None) -> None:
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(safe(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def complain(text: str) -> None:
    say(f"Error: {text}", sys.stderr)


def show(
    result: dict[str, Any], text: str, *, as_json: bool, stream: IO[str] | None = None
) -> None:
    say(json.dumps(result, allow_nan=False, indent=2) if as_json else text, stream)


@contextmanager
def progress(
    description: str, *, known: bool = True, always: bool = False
) -> Iterator[Callable[[float], None]]:
    """A bar on standard error; call the result with the share that is done."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    hidden = not (console.is_terminal or always)
    with Progress(
        console=console, transient=not always, disable=hidden, redirect_stdout=False
    ) as bar:
        task = bar.add_task(description, total=1 if known else None)
        yield lambda share: bar.update(task, completed=share)
