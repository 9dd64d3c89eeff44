"""Experiments that change as they run: nudges and a metric added under drift, and guardrails."""

from __future__ import annotations

from argparse import Namespace
from contextlib import closing
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from dia_agent import simulate, worlds
from dia_agent._design.limits import Limits
from dia_agent._design.proposal import first_policy
from dia_agent._design.redesign import redesign
from dia_agent._design.schedule import next_redesign
from dia_agent._design.trial import with_newcomers
from dia_agent._inference.effects.guardrails import GuardrailSums, Scaling, compared
from dia_agent._inference.infer import infer
from dia_agent._models.data.nudges import Nudges
from dia_agent._models.data.samples import Array, Covariates, Samples
from dia_agent._models.policy.history import History, Regime
from dia_agent._models.policy.policy import draw
from dia_agent._results.guardrail import Guardrail

from .common import Runner, header, options, row

# The uptakes before, with the control's first; those added; the users; and the batch size.
ADDED: dict[str, tuple[list[float], list[float], int, int | None]] = {
    "large-lifts": ([0.1, 0.15, 0.2, 0.25, 0.3], [0.5, 0.2], 5_000, 500),
    "large-lifts-automatic": ([0.1, 0.15, 0.2, 0.25, 0.3], [0.5, 0.2], 5_000, None),
    "small-lifts": ([0.294, *np.linspace(0.304, 0.323, 10)], [0.355, 0.31], 200_000, None),
}
# Of the budget: when the nudges and the metric are added.
AMENDED_AT = 0.4
GUARDED_USERS, LOOK = 40_000, 500


def samples_of(chances: Array, instrument: Array, outcome: Array) -> Samples:
    names = tuple(f"nudge-{z}" for z in range(chances.shape[1]))
    nobody = Covariates({}, len(outcome))
    treatment = np.zeros(len(outcome))
    return Samples(
        names, instrument, treatment, 1.0 * outcome, nobody, chances.__getitem__, Nudges(0)
    )


def guarded(
    chances: Array, instrument: Array, metric: Array, rise_harms: bool = True
) -> list[Guardrail]:
    samples, nudges = samples_of(chances, instrument, metric), chances.shape[1] - 1
    scaling = Scaling.fit(samples)
    parts = GuardrailSums.of(samples, scaling), scaling, samples
    return compared(*parts, "left", rise_harms=rise_harms, level=0.95, comparisons=nudges)


def added(case: str, seed: int) -> dict[str, Any]:
    """The log's steps in arrays.

    The baselines and the uptake rise, most of all at the amendment.
    """
    before, new, budget, batch_size = ADDED[case]
    uptake, rng, amended_at = (
        np.array([*before, *new]),
        np.random.default_rng(seed),
        int(AMENDED_AT * budget),
    )
    smaller, larger = (
        worlds.field(rates, budget).experiment(batch_size=batch_size, search={"steps": 0})
        for rates in (before, uptake.tolist())
    )
    drift = np.arange(budget) / budget + (np.arange(budget) >= amended_at)
    keenness, (noise, other_noise) = rng.random(budget), rng.standard_normal((2, budget))
    chances, regime = np.zeros((budget, len(uptake))), np.zeros(budget, int)
    log = samples_of(chances, np.zeros(budget, int), np.zeros(budget))
    log = replace(log, instruments=tuple(larger.instruments))
    proposal, experiment, policies, roles, start = first_policy(smaller), smaller, [], [], 0
    while start < budget:
        width = len(experiment.instruments)
        policies.append(proposal.policy)
        stop = min(next_redesign(experiment, start), budget if start >= amended_at else amended_at)
        rows = slice(start, stop)
        regime[rows] = len(policies) - 1
        chances[rows, :width] = policies[-1].probabilities(log.covariates[:1])
        log.instrument[rows] = draw(chances[rows], rng.random(stop - start))
        log.treatment[rows] = keenness[rows] < uptake[log.instrument[rows]] + 0.03 * drift[rows]
        log.outcome[rows] = log.treatment[rows] - keenness[rows] + drift[rows] + noise[rows]
        start, everything = stop, np.ones((1, width), bool)
        if stop == amended_at:
            experiment, limits = larger, Limits.of(larger, stop, 0)
            proposal = with_newcomers(larger, policies[-1], proposal.mean_probabilities, limits)
        elif stop < budget:
            regimes = [Regime(policy, everything[0]) for policy in policies]
            history = History(log.covariates, regimes, regime, everything, np.zeros(budget, int))
            seen = replace(
                log, instruments=log.instruments[:width], probabilities=history.probabilities
            )
            found = redesign(experiment, seen.take(slice(stop)), history, regimes[-1], rng)
            proposal = found if found.serve else proposal
            if experiment is larger:
                shares = np.array(proposal.mean_probabilities)
                roles.append(shares[len(before)] / shares[1:].sum())
    metric = 2 * log.treatment + keenness - drift + other_noise
    results = infer(log), infer(replace(log, outcome=metric).take(slice(amended_at, None)))
    return {
        "covered": [
            one.interval[0] < truth < one.interval[1]
            for one, truth in zip(results, (1, 2), strict=True)
        ],
        "pooled": results[0].textbook.interval[0] < 1 < results[0].textbook.interval[1],
        "roles": roles[:2],
    }


def watched(design: str, kind: str, seed: int) -> dict[str, Any]:
    """20 nudges of a field study. The rate drifts, and the middle nudge may triple it."""
    world = worlds.field([0.294, *np.linspace(0.304, 0.323, 20)], GUARDED_USERS)
    experiment = world.experiment(search={"steps": 0}, batch_size=2_000)
    (run,) = simulate(world, experiment, allocation=design, seed=seed)  # type: ignore[arg-type]
    chances = np.column_stack([run.data[f"p_{name}"] for name in world.instruments])
    instrument = np.select(
        [run.data["instrument"] == name for name in world.instruments], range(21)
    )
    rng, rate = np.random.default_rng([seed, 1]), np.linspace(0.008, 0.012, GUARDED_USERS)
    culprit = {"middling": 10, "strongest": 20}.get(kind, -1)
    metric = 1.0 * (rng.random(GUARDED_USERS) < rate * np.where(instrument == culprit, 3, 1))
    if kind == "long-tails":
        metric *= rng.lognormal(0, 1.5, GUARDED_USERS)
    false_alarm, missed, caught_at = False, False, np.nan
    for stop in range(LOOK, GUARDED_USERS + 1, LOOK):
        for z, one in enumerate(guarded(chances[:stop], instrument[:stop], metric[:stop]), 1):
            truth = 2 * rate[:stop][instrument[:stop] == z].mean() if z == culprit and one.n else 0
            missed |= not one.interval[0] <= truth <= one.interval[1]
            false_alarm |= one.harms and z != culprit
            if one.harms and z == culprit and np.isnan(caught_at):
                caught_at = one.n
    users = np.count_nonzero(instrument == culprit)
    return {"false_alarm": false_alarm, "missed": missed, "caught_at": caught_at, "users": users}


def main(arguments: Namespace, run: Runner) -> None:
    if cases := run.chosen(ADDED):
        header(
            "case", "runs", "outcome", "metric", "pooled 2SLS", "role after 1", "after 2", "most"
        )
    for case in cases:
        runs = arguments.runs // 2 if case == "small-lifts" else arguments.runs
        result = run(added, case, runs=max(runs, 2))
        coverages = [*result["covered"].mean(axis=0), result["pooled"].mean()]
        roles = [f"{share:.2f}" for share in np.median(result["roles"], axis=0)]
        most = f"{np.mean(result['roles'][:, 1] > 0.5):.0%}"
        row([case, len(result["pooled"]), *(f"{share:.1%}" for share in coverages), *roles, most])
    if run.chosen(["guardrails"]):
        alarms(run, arguments.runs)


def alarms(run: Runner, runs: int) -> None:
    header("design", "metric", "runs", "false alarm", "an interval missed", "caught", "its users")
    harmful = []
    for design, kind in GUARDRAILS:
        result = run(watched, design, kind, runs=max(runs // (5 if kind == "none" else 20), 2))
        cells = [f"{result[name].mean():.1%}" for name in ("false_alarm", "missed")]
        if result["users"].any():
            harmful.append([result["users"], ~np.isnan(result["caught_at"])])
            cells += [f"{harmful[-1][1].mean():.0%}", f"{np.median(result['users']):.0f}"]
        row([design, kind, len(result["users"]), *[*cells, "", ""][:4]])
    users, caught = np.concatenate(harmful, axis=1)
    header("the harmful nudge's users", "caught")
    for low, high in pairwise([0, 900, 1_500, GUARDED_USERS]):
        some = caught[(low <= users) & (users < high)]
        row([f"{low:,} to {high:,}", f"{some.sum():.0f} of {len(some)}"])


GUARDRAILS = [
    *(("adaptive", kind) for kind in ("none", "long-tails", "strongest", "middling")),
    *(("fixed", kind) for kind in ("none", "middling")),
]

if __name__ == "__main__":
    chosen = options(__doc__, runs=1000, quick=20)
    with closing(Runner(chosen)) as runner:
        main(chosen, runner)
