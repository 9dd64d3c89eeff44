"""The page. All of the users' text passes through the template's escaping."""

from __future__ import annotations

import html
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._base.display import counted, moment, number, span, when
from ..._base.errors import InputError
from ..._data.selection import Selection
from ..._inference.advice import OBSTACLES
from ..._inference.estimate import Estimate, sentences
from ..._inference.headline import percent
from ..._log.snapshot import Snapshot
from ..._models.samples import Array, is_binary
from ..._results.guardrail import Guardrail
from ..._results.status import Status
from ..files import new_file
from . import charts

# Nudges shown before the rest are folded away: as many as the policy's chart names.
_LISTED = 8


@dataclass(frozen=True)
class Report:
    """A page that needs no network and runs no script, and the results that it shows.

    Attributes:
        status: with the verdict.
        estimate: of the effect on the outcome.
        html: the page.
        metrics: the estimates for the further metrics that are not guardrails.
    """

    status: Status
    estimate: Estimate
    html: str = field(repr=False)
    metrics: tuple[Estimate, ...] = ()

    def save(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write it to `path`, by default dia-NAME.html, over any earlier report. Returns where."""
        path = Path(path or f"dia-{self.status.name}.html")
        if path.is_file() and path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{path} exists and is not HTML: choose a name that ends in .html")
        with new_file(path, replace=True) as file:
            file.write(self.html.encode())
        return path

    def _repr_html_(self) -> str:
        # In a frame, so that the page's styles and the notebook's leave each other alone.
        style = "width:100%;height:60rem;border:0"
        return f'<iframe sandbox srcdoc="{html.escape(self.html)}" style="{style}"></iframe>'


class _Nudge(NamedTuple):
    name: str
    colour: str
    users: int
    uptake: float
    """So far, whether or not the windows have closed."""


def report_of(
    status: Status,
    estimate: Estimate,
    metrics: Sequence[Estimate],
    data: Snapshot,
    selection: Selection,
) -> Report:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(
        number=number, span=span, percent=percent, counted=counted, when=when
    )
    environment.filters["count"] = lambda value: f"{value:,.0f}"
    environment.filters["amount"] = lambda value: f"{value:,.10g}"
    environment.filters["day"] = lambda time: f"{time.day}\xa0{time:%b}\xa0{time.year}"
    environment.tests["finite"] = math.isfinite
    source = (files("dia_agent._output.report") / "report.html").read_text("utf-8")
    times, nudges = data.assigned_at, _nudges(data)
    kept = selection.rows(data.enrolled, times)
    complete = kept[data.enrolled.is_complete()[kept]]
    measured = [one for one in estimate.nudges if math.isfinite(one.effect)]
    effects = sorted(measured, key=lambda one: one.std_error)[:_LISTED]
    findings = dict.fromkeys((*status.findings, *estimate.findings))
    scale = 100 if estimate._is_rate else 1
    page = environment.from_string(source).render(
        status=status,
        estimate=estimate,
        experiment=data.experiment,
        findings=[one for one in findings if one.code not in OBSTACLES],
        metrics=metrics,
        guardrails=_worst_first(status.guardrails),
        rates={name for name, column in data.values.items() if _is_rate(column.so_far)},
        checks=estimate.diagnostics,
        answer=sentences(estimate),
        scale=scale,
        made=moment(data.state.now),
        enrolment_chart=charts.enrolment(times, data.state.now),
        effect_chart=charts.effect_over_time(estimate, times[complete], scale),
        dose_chart=charts.dose_response(estimate),
        policy_chart=charts.policy_over_time(data, times),
        nudges=nudges,
        listed=_LISTED if len(nudges) > _LISTED + 3 else len(nudges),
        uptake_axis=charts.uptake_axis(one.uptake for one in nudges),
        nudge_effects=effects,
        nudge_axis=charts.interval_axis(effects, estimate.effect),
        period_axis=charts.interval_axis(estimate.periods, estimate.effect),
        segment_axis=charts.interval_axis(estimate.segments, estimate.effect),
        modifier_axis=charts.interval_axis(estimate.modifiers, 0.0),
    )
    return Report(status, estimate, page, tuple(metrics))


def _nudges(data: Snapshot) -> list[_Nudge]:
    """Those with the most users first."""
    experiment, instrument = data.experiment, data.enrolled.instrument
    taken, arms = data.values["treatment"].so_far.copy(), len(experiment.instruments)
    has_window = experiment.outcome_window or experiment.treatment_window
    if has_window and experiment.default_treatment is not None:
        taken[np.isnan(taken)] = experiment.default_treatment
    is_known = ~np.isnan(taken)
    known = np.bincount(instrument[is_known], minlength=arms)
    uptake = np.bincount(instrument[is_known], taken[is_known], arms) / np.where(
        known, known, np.nan
    )
    users = np.bincount(instrument, minlength=arms)
    nudges = [
        _Nudge(name, charts.colour_of(z), int(users[z]), float(uptake[z]))
        for z, name in enumerate(experiment.instruments)
    ]
    return sorted(nudges, key=lambda one: -one.users)


def _is_rate(values: Array) -> bool:
    return is_binary(values[~np.isnan(values)])


def _worst_first(guardrails: Sequence[Guardrail]) -> dict[str, list[Guardrail]]:
    """For each metric: the nudges that harm, and then those with the most users."""
    by_metric: dict[str, list[Guardrail]] = {one.metric: [] for one in guardrails}
    for one in sorted(guardrails, key=lambda one: (not one.harms, -one.n)):
        by_metric[one.metric].append(one)
    return by_metric
