"""All that an analysis adds to a status, in a form that the log can keep."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from functools import cache
from typing import Any

from pydantic import TypeAdapter

from .._log.control import verdicts
from .._log.log import Log
from .._log.read.status import read_status
from .._results.findings import Finding
from .._results.guardrail import Guardrail
from .._results.health import Health, with_audit
from .._results.status import Status, Verdict
from .evidence import Evidence
from .progress import Progress
from .verdict import distrust_of, with_verdict


@dataclass(frozen=True)
class Judgement:
    counts: tuple[int, ...]
    """Of the log when it was read, to tell how far it has moved since."""
    complete: int
    loaded_through: dict[str, datetime | None]
    """These two are of now, whatever the age of the rest."""
    verdict: Verdict
    guardrails: tuple[Guardrail, ...]
    health: Health
    failed_checks: tuple[Finding, ...]
    precision: tuple[float | None, bool | None, int | None]
    findings: tuple[Finding, ...]
    """The estimate's."""

    @classmethod
    def of(
        cls, progress: Progress, evidence: Evidence, counts: tuple[int, ...], now: Status
    ) -> Judgement:
        status = with_verdict(progress.status, progress.experiment, evidence, dated=True)
        assert status.verdict is not None
        return cls(
            counts=counts,
            complete=now.complete,
            loaded_through=now.timeline.loaded_through,
            verdict=status.verdict,
            guardrails=status.guardrails,
            health=status.health,
            failed_checks=status._failed_checks,
            precision=(status.precision, status.precision_reached, status.users_needed),
            findings=evidence.estimate.findings,
        )

    @classmethod
    def parsed(cls, text: str) -> Judgement | None:
        """None if it is empty, or from a release that kept other fields."""
        try:
            return _adapter().validate_python(json.loads(text)) if text else None
        except ValueError:
            return None

    def to_json(self) -> str:
        def simple(value: Any) -> object:  # A time, or a number of numpy's.
            return value.isoformat() if isinstance(value, datetime) else value.item()

        return json.dumps(asdict(self), default=simple)

    def applied(self, status: Status) -> Status:
        """The counts stay those of now."""
        precision, is_reached, needed = self.precision
        return replace(
            status,
            verdict=distrust_of(status) or self.verdict,
            guardrails=self.guardrails,
            health=with_audit(status.health, self.health),
            precision=precision,
            precision_reached=is_reached and status.health.is_sound,
            users_needed=needed,
            _failed_checks=self.failed_checks,
        )


async def kept_status(log: Log) -> tuple[Status, Judgement | None]:
    """The status without a verdict, and the judgement of a worker that is running."""
    judgement = Judgement.parsed(await log.read(verdicts.current))
    status = await read_status(log, judgement.complete if judgement else None)
    if judgement and judgement.loaded_through != status.timeline.loaded_through:
        status = await read_status(log)  # A load closes many windows at once.
    return status, judgement


@cache
def _adapter() -> TypeAdapter[Judgement]:
    return TypeAdapter(Judgement)
