"""The page. All of the users' text passes through the template's escaping."""

from __future__ import annotations

import html
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from importlib.resources import files
from pathlib import Path

from .._display import number, span
from .._errors import InputError
from .._files.output import new_file
from .._inference.estimate import Estimate, sentence
from .._log.snapshot import Snapshot
from .._records import Guardrail, Status
from . import charts

# Nudges shown before the rest are folded away: about a screen of them.
_LISTED = 12


@dataclass(frozen=True)
class Report:
    """A page that needs no network and runs no script, and the results that it shows."""

    status: Status
    estimate: Estimate
    html: str = field(repr=False)
    metrics: tuple[Estimate, ...] = ()
    """Of the further metrics that are not guardrails."""

    @classmethod
    def of(
        cls, status: Status, estimate: Estimate, metrics: Sequence[Estimate], data: Snapshot
    ) -> Report:
        return cls(status, estimate, _render(status, estimate, metrics, data), tuple(metrics))

    def save(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write it, by default to dia-NAME.html, over any earlier report. Returns the path."""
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


def _render(status: Status, estimate: Estimate, metrics: Sequence[Estimate], data: Snapshot) -> str:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(number=number, span=span, count=lambda value: f"{value:,.0f}")
    environment.filters["amount"] = lambda value: f"{value:,.10g}"
    environment.tests["finite"] = math.isfinite
    source = (files("dia_agent._report") / "report.html").read_text("utf-8")
    template = environment.from_string(source)
    instruments = sorted(estimate.diagnostics.instruments, key=lambda one: -one.assigned)
    measured = [one for one in estimate.nudges if math.isfinite(one.effect)]
    nudges = sorted(measured, key=lambda one: one.std_error)[:_LISTED]
    return template.render(
        status=status,
        estimate=estimate,
        metrics=metrics,
        guardrails=_worst_first(status.guardrails),
        checks=estimate.diagnostics,
        answer=sentence(estimate),
        made=datetime.fromtimestamp(data.state.now, UTC),
        effect_chart=charts.effect_over_time(estimate),
        dose_chart=charts.dose_response(estimate),
        policy_chart=charts.policy_over_time(data),
        instruments=instruments,
        listed=_LISTED if len(instruments) > _LISTED + 3 else len(instruments),
        uptake_axis=charts.uptake_axis(instruments),
        nudges=nudges,
        nudge_axis=charts.interval_axis(nudges, estimate.effect),
        period_axis=charts.interval_axis(estimate.periods, estimate.effect),
        segment_axis=charts.interval_axis(estimate.segments, estimate.effect),
        modifier_axis=charts.interval_axis(estimate.modifiers, 0.0),
    )


def _worst_first(guardrails: Sequence[Guardrail]) -> dict[str, list[Guardrail]]:
    """For each metric: the nudges that harm, and then those with the most users."""
    by_metric: dict[str, list[Guardrail]] = {one.metric: [] for one in guardrails}
    for one in sorted(guardrails, key=lambda one: (not one.harms, -one.n)):
        by_metric[one.metric].append(one)
    return by_metric
