"""One self-contained HTML page. All of the users' text passes through the template's escaping."""

from __future__ import annotations

import math
from datetime import UTC, datetime
from importlib.resources import files

import jinja2

from dia_agent._log.reader import Snapshot
from dia_agent._records import Status
from dia_agent._stats.estimate import Estimate, number, sentence, span

from . import charts

_LISTED = 12


def render(status: Status, estimate: Estimate, data: Snapshot) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(number=number, span=span, count=lambda value: f"{value:,.0f}")
    environment.tests["finite"] = math.isfinite
    template = environment.from_string((files(__name__) / "report.html").read_text("utf-8"))
    instruments = sorted(estimate.diagnostics.instruments, key=lambda one: -one.assigned)
    return template.render(
        status=status,
        estimate=estimate,
        checks=estimate.diagnostics,
        answer=sentence(estimate),
        made=datetime.fromtimestamp(data.state.now, UTC),
        effect_chart=charts.effect_over_time(estimate),
        policy_chart=charts.policy_over_time(data),
        instruments=instruments,
        listed=_LISTED if len(instruments) > _LISTED + 3 else len(instruments),
        uptake_axis=charts.uptake_axis(instruments),
        segment_axis=charts.interval_axis(estimate.segments, estimate.effect),
        modifier_axis=charts.interval_axis(estimate.modifiers, 0.0),
    )
