"""Redraw the paper's experiments, with error bars of one standard error. It resumes."""

from __future__ import annotations

from argparse import Namespace
from contextlib import closing
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from dia_agent import analyze, simulate, worlds
from tests.helpers import probability_columns

from . import gradients
from .common import Runner, header, mean_and_error, options, plus_minus, ratio_and_error, row

ROLES = "instrument", "treatment", "outcome"
SAMPLES = (1000, 2000, 3000, 5000)
# Each world's estimator, its numbers of instruments, and its share of the runs.
DOMAINS = {
    "iv": ("2sls", (5, 10, 20, 40, 100), 2),
    "civ": ("logistic", (5, 20, 40), 2 / 3),
    "tripadvisor": ("neural", (5, 20), 2 / 3),
}
REALLOCATIONS = (1, 2, 4, 9)
CONFOUNDING = (0.0, 0.25, 0.5, 1.0, 1.5)


def prediction_error(world: worlds.World, data: Any, estimator: str) -> float:
    """The paper's eqn:loss, over 200 fixed users with and without the treatment."""
    names = list(world.covariates)
    result = analyze(data, *ROLES, names, probability_columns(world), estimator=estimator)
    users = world.users(200, np.random.default_rng(0))
    people = [{name: users[name][i] for name in names} for i in range(200 if names else 1)]
    errors = [
        [result.predict(person, a) for person in people]
        - np.asarray(world.baseline(users) + a * world.effect(users))
        for a in (0, 1)
    ]
    return float(np.mean(np.square(errors)))


def pooled_error(world: worlds.World, data: Any) -> float:
    """The same error for the paper's own estimator on `iv`: pooled 2SLS."""
    result = analyze(data, *ROLES)
    truth = [world.baseline({}) + a * world.effect({}) for a in (0, 1)]
    return float(np.mean([(result.predict({}, a) - truth[a]) ** 2 for a in (0, 1)]))


def domain(name: str, instruments: int, allocation: Any, batches: int, seed: int) -> dict[str, Any]:
    world, estimator = getattr(worlds, name)(instruments), DOMAINS[name][0]
    size = -(-5000 // batches)
    experiment = world.experiment(estimator=estimator, target="prediction", batch_size=size)
    (run,) = simulate(world, experiment, allocation=allocation, seed=seed)
    prefixes = [{key: values[:n] for key, values in run.data.items()} for n in SAMPLES]
    if name == "iv":
        return {"error": [pooled_error(world, data) for data in prefixes]}
    if batches != 5:
        prefixes = prefixes[-1:]
    return {"error": [prediction_error(world, data, estimator) for data in prefixes]}


def figure_one(confounding: float, allocation: Any, seed: int) -> dict[str, Any]:
    world = worlds.two_arms(confounding)
    experiment = world.experiment(search={"steps": 0})
    (run,) = simulate(world, experiment, allocation=allocation, seed=seed)
    return {"error": run.estimate.std_error**2}


def draw(axes: Axes, x: Any, pair: tuple[Any, Any], label: str, **style: Any) -> None:
    axes.errorbar(x, pair[0], pair[1], label=label, marker="o", markersize=3, capsize=2, **style)


def label(axes: Axes, title: str, x: str, y: str, **settings: Any) -> None:
    axes.set(title=title, xlabel=x, ylabel=y, **settings)
    if settings.get("xscale") == "log":
        places = sorted({place for line in axes.containers for place in line[0].get_xdata()})
        axes.set_xticks(places, [f"{place:g}" for place in places])
        axes.set_xticks([], minor=True)
    axes.legend(fontsize=8, frameon=False)
    axes.spines[["top", "right"]].set_visible(False)


def relative_errors(run: Runner, runs: int, quick: bool, path: Path) -> None:
    figure, grid = pyplot.subplots(2, 3, figsize=(12, 7), layout="constrained")
    by_count, by_batches, first = grid[1]
    ratio_label = "error / uniform's"

    def ratio(name: str, count: int, allocation: str, batches: int = 5) -> tuple[Any, Any]:
        own = max(round(runs * DOMAINS[name][2]), 2)
        ours = run(domain, name, count, allocation, batches, runs=own)["error"]
        even = run(domain, name, count, "uniform", 5, runs=own)["error"]
        return ratio_and_error(ours, even[:, -ours.shape[1] :])

    header("world", "estimator", "instruments", "error / uniform's at 5,000", "oracle's")
    for axes, (name, (estimator, counts, _)) in zip(grid[0], DOMAINS.items(), strict=True):
        counts, finals = counts[:1] if quick else counts, []
        for index, count in enumerate(counts):
            ours, oracle = ratio(name, count, "adaptive"), ""
            draw(axes, SAMPLES, ours, f"{count} instruments", color=f"C{index}")
            finals.append([part[-1] for part in ours])
            if name == "iv":
                best = ratio(name, count, "oracle")
                axes.plot(SAMPLES, best[0], ":", color=f"C{index}")
                oracle = plus_minus((best[0][-1], best[1][-1]))
            row([name, estimator, count, plus_minus(finals[-1]), oracle])
        title = f"{name}, {estimator}" + ("; dotted: oracle" if name == "iv" else "")
        label(axes, title, "samples", ratio_label, ylim=(0, 1.3), xticks=SAMPLES)
        draw(by_count, counts, np.transpose(finals), name)
    label(by_count, "by instruments", "instruments", ratio_label, xscale="log", ylim=(0, 1.3))

    numbers = REALLOCATIONS[:2] if quick else REALLOCATIONS
    header("iv: instruments", *(f"{number} re-allocations" for number in numbers))
    for count in (5,) if quick else (20,):
        finals = [[p[-1] for p in ratio("iv", count, "adaptive", n + 1)] for n in numbers]
        draw(by_batches, numbers, np.transpose(finals), f"iv, {count} instruments")
        row([count, *map(plus_minus, finals)])
    label(
        by_batches, "by re-allocations", "re-allocations", ratio_label, ylim=(0, 1), xticks=numbers
    )

    header("Figure 1: confounding", *map(str, CONFOUNDING))
    for allocation in ("direct", "adaptive"):
        pairs = [
            ratio_and_error(
                *(
                    run(figure_one, c, name, runs=max(runs // 2, 2))["error"]
                    for name in (allocation, "uniform")
                )
            )
            for c in CONFOUNDING
        ]
        draw(first, CONFOUNDING, np.transpose(pairs), allocation)
        row([allocation, *map(plus_minus, pairs)])
    first.axhline(1, color="grey", linewidth=0.8)
    label(first, "Figure 1: two arms", "sd of the confounder", "variance of the effect / uniform's")
    figure.savefig(path, dpi=90)


def gradient_errors(run: Runner, runs: int, path: Path) -> None:
    figure, (bias, variance, samplers) = pyplot.subplots(
        1, 3, figsize=(12, 3.6), layout="constrained"
    )
    sizes = gradients.SIZES
    results = [run(gradients.gradient_draw, size, runs=8 * runs) for size in sizes]

    def spread(values: np.ndarray) -> tuple[Any, Any]:
        return mean_and_error((values - values.mean()) ** 2)

    header("variance at n =", *map(str, sizes))
    for name in gradients.GRADIENTS:
        # The leave-one-out gradient is unbiased, and far less noisy than REINFORCE.
        gaps = [mean_and_error(result[name] - result["leave-one-out"]) for result in results]
        draw(bias, sizes, np.transpose(gaps), name)
        spreads = np.transpose([spread(result[name]) for result in results])
        draw(variance, sizes, spreads, name)
        row([name, *(f"{value:.2g}" for value in spreads[0])])
    row(["bias of influence", *(f"{mean:.1e}" for mean, _ in gaps)])
    bias.set_yscale("symlog", linthresh=1e-3)
    label(bias, "bias of the gradient", "samples", "mean less leave-one-out's", xscale="log")
    label(variance, "variance of the gradient", "samples", "variance", xscale="log", yscale="log")

    results = [run(gradients.sampler_draw, size, runs=8 * runs) for size in sizes]
    for name in gradients.SAMPLERS:
        spreads = np.transpose([spread(result[name]) for result in results])
        draw(samplers, sizes, spreads, name)
        row([name, *(f"{value:.2g}" for value in spreads[0])])
    label(
        samplers,
        "variance of the estimated error",
        "samples",
        "variance",
        xscale="log",
        yscale="log",
    )
    figure.savefig(path, dpi=90)


def main(arguments: Namespace, run: Runner) -> None:
    matplotlib.use("agg")
    folder = arguments.out
    if run.chosen(["errors"]):
        relative_errors(run, arguments.runs, arguments.quick, folder / "paper-errors.png")
    if run.chosen(["gradients"]):
        gradient_errors(run, arguments.runs, folder / "paper-gradients.png")
    print(f"\nThe plots are in {folder}")


if __name__ == "__main__":
    chosen = options(__doc__, runs=30, quick=2)
    with closing(Runner(chosen)) as runner:
        main(chosen, runner)
