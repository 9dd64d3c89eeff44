"""A simulated experiment as its team would follow it: the verdict and the estimate at each look."""

from __future__ import annotations

from contextlib import nullcontext
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from dia_agent import Estimate, Experiment, PolicyRecord, Status, simulate
from dia_agent._data.columns import to_covariates
from dia_agent._decision.effect import with_timing
from dia_agent._decision.evidence import Evidence
from dia_agent._decision.progress import Progress
from dia_agent._decision.verdict import with_verdict
from dia_agent._inference.blocks.layout import FIRST_BLOCK
from dia_agent._inference.infer import infer
from dia_agent._inference.intervals.outlook import Horizon
from dia_agent._inference.score.terms import Terms
from dia_agent._models.data.nudges import Nudges
from dia_agent._models.data.samples import Samples
from dia_agent._models.first_stage.sufficient_statistics import SufficientStatistics, stretch_ends
from dia_agent.results import Run, Timeline, Verdict
from dia_agent.worlds import World

_NOW = datetime(2026, 1, 1, tzinfo=UTC)
_POLICY = PolicyRecord(0, _NOW, True, "", 0, {}, None, None)


class Look(NamedTuple):
    verdict: Verdict
    estimate: Estimate


def followed(world: World, experiment: Experiment, seed: int, looks: int) -> tuple[Run, list[Look]]:
    """Evenly spaced looks, of which the last is at the budget."""
    fit, fitted = Terms.fit, []

    def kept(*arguments: Any, **options: Any) -> Terms:
        fitted.append(fit(*arguments, **options))
        return fitted[-1]

    with patch.object(Terms, "fit", kept):
        (run,) = simulate(world, experiment, seed=seed)
    samples = samples_of(run, experiment)
    counts = [-(-experiment.budget * look // looks) for look in range(1, looks)]
    # No term depends on later users, so the terms at a look are the first of the whole run's.
    # That saves time, but with covariates or blocks the models are fitted anew, as for a team.
    shortcut = patch.object(Terms, "fit", lambda first, *_, **__: _head(fitted[0], first))
    with nullcontext() if experiment.covariates or len(samples) > FIRST_BLOCK else shortcut:
        horizon = Horizon(experiment.budget)
        estimates = [infer(samples.take(slice(count)), horizon=horizon) for count in counts]
    return run, [look_at(estimate, experiment) for estimate in (*estimates, run.estimate)]


def samples_of(run: Run, experiment: Experiment) -> Samples:
    names, data = experiment.instruments, run.data
    order = np.argsort(names)
    return Samples(
        instruments=tuple(names),
        instrument=order[np.searchsorted(np.array(names)[order], data["instrument"])],
        treatment=data["treatment"],
        outcome=data["outcome"],
        covariates=to_covariates(data, experiment.covariates, experiment.budget),
        probabilities=np.column_stack([data[f"p_{name}"] for name in names]).__getitem__,
        nudges=Nudges.of(names, experiment.control, {}),
    )


def look_at(estimate: Estimate, experiment: Experiment) -> Look:
    """Of a running experiment in which every user is complete."""
    status = Status(
        name=experiment.name,
        state="running",
        enrolled=estimate.n,
        complete=estimate.n,
        budget=experiment.budget,
        policy=_POLICY,
        pinned=False,
        paused_instruments=(),
        events={},
        worker_error=None,
        timeline=Timeline(latest_at=_NOW, _now=_NOW.timestamp()),
    )
    estimate = with_timing(estimate, Progress(status, experiment, estimate.n), experiment.budget)
    verdict = with_verdict(status, experiment, Evidence(estimate, (), estimate.n, 0)).verdict
    assert verdict is not None
    return Look(verdict, estimate)


def _head(terms: Terms, first: Samples) -> Terms:
    count, ends = len(first), stretch_ends(len(first))
    tally = SufficientStatistics.of(first)
    columns = ("weight", "residual", "treatment", "variance", "unit")
    return replace(
        terms,
        **{name: getattr(terms, name)[:count] for name in columns},
        pilots=terms.pilots[: len(ends)],
        lengths=np.diff(ends, prepend=0),
        tally=tally,
        latest=terms.latest.refreshed(tally, first),
    )
