"""The page. All of the users' text passes through the template's escaping."""

from __future__ import annotations

import html
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._base.display import moment
from ..._base.errors import InputError
from ..._data.selection import Selection
from ..._inference.effects.impact import impact
from ..._inference.result.advice import OBSTACLES
from ..._inference.result.estimate import Estimate, leading_interval, sentences
from ..._log.read.snapshot import Snapshot
from ..._models.data.samples import Array, is_binary
from ..._results.findings import Finding
from ..._results.guardrail import Guardrail
from ..._results.status import Status
from ..files import new_file
from . import charts, uptake, words
from .marks import Marks
from .words import Scale

if TYPE_CHECKING:
    from jinja2 import Template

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
        return save(self.html, Path(path or f"dia-{self.status.name}.html"))

    def _repr_html_(self) -> str:
        # In a frame, so that the page's styles and the notebook's leave each other alone.
        style = "width:100%;height:60rem;border:0"
        return f'<iframe sandbox srcdoc="{html.escape(self.html)}" style="{style}"></iframe>'


def save(page: str, path: Path) -> Path:
    if path.is_file() and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} exists and is not HTML: choose a name that ends in .html")
    with new_file(path, replace=True) as file:
        file.write(page.encode())
    return path


def report_of(
    status: Status,
    estimate: Estimate,
    metrics: Sequence[Estimate],
    data: Snapshot,
    selection: Selection,
) -> Report:
    times, units = data.assigned_at, data.experiment.units
    kept = selection.rows(data.enrolled, times)
    complete = kept[data.enrolled.is_complete()[kept]]
    nudges, counted_users = uptake.so_far(data)
    rates = {name for name, column in data.values.items() if _is_rate(column.so_far)}
    marks = Marks(data.changes, times, data.state.now)
    page = _rendered(
        estimate,
        status.findings,
        status=status,
        metrics=metrics,
        guardrails=_worst_first(status.guardrails),
        scales={name: Scale(units.get(name, ""), name in rates) for name in data.values},
        currency=status._currency,
        made=moment(data.state.now),
        marks=marks.listed(),
        enrolment_chart=charts.enrolment(times, data.state.now, marks),
        effect_chart=charts.effect_over_time(
            estimate, times[complete], marks.among(data.arrival[complete])
        ),
        policy_chart=charts.policy_over_time(data, times, marks.among(data.arrival)),
        nudges=nudges,
        counted_users=counted_users,
        is_dose=data.experiment.treatment != "binary",
    )
    return Report(status, estimate, page, tuple(metrics))


def study_page(estimate: Estimate) -> str:
    """For data from a file, which have no verdict, dates or guardrails."""
    nudges, is_dose = uptake.of_study(estimate), estimate._is_dose
    return _rendered(estimate, (), status=None, nudges=nudges, is_dose=is_dose)


def _rendered(
    estimate: Estimate, of_status: Sequence[Finding], nudges: list[uptake.Nudge], **more: object
) -> str:
    findings = dict.fromkeys((*of_status, *estimate.findings))
    place = {one.name: z for z, one in enumerate(estimate.diagnostics.instruments)}
    measured = [one for one in estimate.nudges if math.isfinite(one.std_error)]
    effects = sorted(measured, key=lambda one: one.std_error)[:_LISTED]
    if has_many := len(nudges) > _LISTED + 3:
        nudges = sorted(nudges, key=lambda one: -one.users)
    return _template().render(
        estimate=estimate,
        checks=estimate.diagnostics,
        findings=[one for one in findings if one.code not in OBSTACLES],
        answer=sentences(estimate)[0],
        interval=leading_interval(estimate)[0],
        scale=Scale.of(estimate),
        dose_chart=charts.dose_response(estimate),
        nudges=nudges,
        listed=_LISTED if has_many else len(nudges),
        uptake_axis=charts.uptake_axis(one.uptake for one in nudges),
        nudge_effects=sorted(effects, key=lambda one: place[one.name]),
        **more,
    )


@cache
def _template() -> Template:
    import jinja2

    folder = files("dia_agent._output.report")
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text("utf-8")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(words.FILTERS)
    environment.tests["finite"] = math.isfinite
    environment.globals.update(
        impact=impact,
        scale_of=Scale.of,
        interval_of=lambda estimate: leading_interval(estimate)[0],
        axis_around=charts.Axis.around,
        interval_axis=charts.interval_axis,
    )
    return environment.get_template("report.html")


def _is_rate(values: Array) -> bool:
    return is_binary(values[~np.isnan(values)])


def _worst_first(guardrails: Sequence[Guardrail]) -> dict[str, list[Guardrail]]:
    """For each metric: the nudges that harm, and then those with the most users."""
    by_metric: dict[str, list[Guardrail]] = {one.metric: [] for one in guardrails}
    for one in sorted(guardrails, key=lambda one: (not one.harms, -one.n)):
        by_metric[one.metric].append(one)
    return by_metric
