"""Output. Users' text never reaches the terminal as markup or as control characters."""

from __future__ import annotations

import json
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, TYPE_CHECKING

from dia_agent._errors import InputError

if TYPE_CHECKING:
    from dia_agent._stats.estimate import Estimate

_CONTROLS = re.compile("[\0-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def safe(text: str) -> str:
    return _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], text)


def say(text: str, stream: IO[str] | None = None) -> None:
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(safe(text).encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def complain(text: str) -> None:
    say(f"Error: {text}", sys.stderr)


def show(result: object, text: str, *, as_json: bool) -> None:
    from dia_agent._stats.estimate import plain

    say(json.dumps(plain(result), allow_nan=False, indent=2) if as_json else text)


def table(rows: Sequence[Sequence[object]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    cells = [[safe(str(cell)).replace("\n", "\\n") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in cells
    )


def estimate_text(estimate: Estimate) -> str:
    from dia_agent._stats.estimate import number, span

    parts = [str(estimate)]
    instruments = sorted(estimate.diagnostics.instruments, key=lambda one: -one.assigned)
    rows = [(one.name, f"{one.assigned:,}", number(one.uptake, 3)) for one in instruments[:12]]
    more = f"\n  and {len(instruments) - 12} more, in --json" if len(instruments) > 12 else ""
    parts.append(table([("instrument", "users", "uptake"), *rows]) + more)
    if estimate.modifiers:
        rows = [(one.name, number(one.effect), span(one.interval)) for one in estimate.modifiers]
        parts.append(table([("modifier", "slope", "interval"), *rows]))
    return "\n\n".join(parts)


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


@contextmanager
def new_file(path: Path, *, replace: bool) -> Iterator[IO[bytes]]:
    """The file appears whole or not at all."""
    if path.exists() and not replace:
        raise InputError(f"{path} exists: choose another name, or replace it with --force")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path} is not a file in an existing folder: mend the path")
    if path.exists() and not path.is_file():  # A device or a pipe must not be renamed over.
        with path.open("wb") as file:
            yield file
        return
    if path.exists():
        with path.open("rb") as old:
            if old.read(15) == b"SQLite format 3":
                raise InputError(f"{path} is a database: choose another name for the output")
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
