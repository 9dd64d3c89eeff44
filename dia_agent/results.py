"""The types of the parts of results, for annotations. The main results are in `dia_agent`."""

from ._base.display import Rows
from ._base.install import naming_the_install as _naming_the_install
from ._inference.result.parts import (
    Checkpoint,
    Diagnostics,
    DirectEffect,
    Effect,
    InstrumentSummary,
    Moved,
    Prediction,
)
from ._results.guardrail import Guardrail
from ._results.health import Feed, Health
from ._results.status import Timeline, Verdict

with _naming_the_install():
    from ._output.report.page import Report
    from ._planning.result import Need, Plan, Waves
    from ._planning.simulate import Run

__all__ = [
    "Checkpoint",
    "Diagnostics",
    "DirectEffect",
    "Effect",
    "Feed",
    "Guardrail",
    "Health",
    "InstrumentSummary",
    "Moved",
    "Need",
    "Plan",
    "Prediction",
    "Report",
    "Rows",
    "Run",
    "Timeline",
    "Verdict",
    "Waves",
]
