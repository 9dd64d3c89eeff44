"""What the benchmarks share: options, a process pool, results that resume, and tables."""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import track

RESULTS = Path(__file__).parent / "results"


def options(description: str | None, runs: int, quick: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("only", nargs="*", help="names of the cases to run; default all")
    parser.add_argument("--runs", type=int, help=f"default {runs}")
    parser.add_argument("--quick", action="store_true", help=f"{quick} runs a case")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    parser.add_argument("--out", type=Path, default=RESULTS, help="finished runs are kept here")
    arguments = parser.parse_args()
    arguments.runs = arguments.runs or (quick if arguments.quick else runs)
    return arguments


class Runner:
    """Computes `function(*case, seed)` for many seeds. A second start goes on from the first."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
        self._arguments = arguments
        self._pool = ProcessPoolExecutor(arguments.jobs, multiprocessing.get_context("spawn"))
        arguments.out.mkdir(parents=True, exist_ok=True)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def chosen(self, names: Iterable[str]) -> list[str]:
        return [name for name in names if name in (self._arguments.only or [name])]

    def __call__(
        self, function: Callable[..., dict[str, Any]], *case: object, runs: int | None = None
    ) -> dict[str, np.ndarray]:
        runs = runs or self._arguments.runs
        name = "-".join(map(str, (function.__name__, *case))).replace(" ", "_").replace("/", "_")
        path = self._arguments.out / f"{name}.jsonl"
        # Text after the last newline is a line that an interruption cut short.
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        path.write_text("".join(f"{line}\n" for line in lines))
        futures = [self._pool.submit(function, *case, seed) for seed in range(len(lines), runs)]
        with path.open("a") as file:
            console = Console(stderr=True)
            hidden = not console.is_terminal
            for future in track(futures, name, console=console, transient=True, disable=hidden):
                lines.append(json.dumps(future.result(), default=lambda value: value.tolist()))
                print(lines[-1], file=file, flush=True)
        rows = [json.loads(line) for line in lines[:runs]]
        return {key: np.array([row[key] for row in rows], float) for key in rows[0]}


def mean_and_error(values: np.ndarray) -> tuple[Any, Any]:
    return values.mean(axis=0), values.std(axis=0, ddof=1) / len(values) ** 0.5


def ratio_and_error(top: np.ndarray, bottom: np.ndarray) -> tuple[Any, Any]:
    """The ratio of two means over the same seeds, and its standard error."""
    ratio = top.mean(axis=0) / bottom.mean(axis=0)
    return ratio, mean_and_error(top - ratio * bottom)[1] / bottom.mean(axis=0)


def plus_minus(pair: tuple[float, float], digits: int = 2) -> str:
    return f"{pair[0]:.{digits}f} ± {pair[1]:.{digits}f}"


def header(*cells: str) -> None:
    print()
    row(cells)
    row(["---"] * len(cells))


def row(cells: Sequence[object]) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
