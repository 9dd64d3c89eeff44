"""An OpenFeature provider: evaluating the flag assigns, and tracking records."""

from __future__ import annotations

import asyncio
import logging
import reprlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

from openfeature.evaluation_context import EvaluationContext
from openfeature.event import ProviderEventDetails
from openfeature.exception import (
    ErrorCode,
    FlagNotFoundError,
    GeneralError,
    InvalidContextError,
    OpenFeatureError,
    ProviderFatalError,
    TargetingKeyMissingError,
    TypeMismatchError,
)
from openfeature.flag_evaluation import FlagResolutionDetails, Reason
from openfeature.provider import AbstractProvider, Metadata
from openfeature.track import TrackingEventDetails

from dia_agent import DiaError, InputError, LogUnavailableError, SyncAgent
from dia_agent._runtime.link import UNAVAILABLE, Link, linked, post

__all__ = ["DiaProvider"]
_logger = logging.getLogger("dia_agent.openfeature")


class DiaProvider(AbstractProvider):
    """Serves the `agent`'s experiment as a string flag of its name, whose value is the instrument.

    The targeting key is the user's id. Attributes that are covariates are used, and so is
    "eligible"; the others are ignored. Tracking `treatment_event`, `outcome_event` or a metric's
    name records the event's value, or 1 if it has none, with the attributes "event_id" and "at" if
    present.
    """

    def __init__(
        self,
        agent: SyncAgent,
        *,
        treatment_event: str = "treatment",
        outcome_event: str = "outcome",
    ) -> None:
        super().__init__()
        if not isinstance(agent, SyncAgent):
            raise InputError(
                f"agent is {reprlib.repr(agent)}: the provider blocks, so give a SyncAgent"
            )
        if treatment_event == outcome_event:
            raise InputError(f"both events are named {outcome_event!r}: give each its own name")
        self._agent = agent
        self._fields = {treatment_event: "treatment", outcome_event: "outcome"}
        self._is_open = self._is_down = False
        self._failure: DiaError | None = None

    def get_metadata(self) -> Metadata:
        return Metadata(name="dia-agent")

    def attach(self, on_emit: Callable[..., None]) -> None:
        """Opens the log here, since `set_provider` runs `initialize` in a thread of its own.

        While that ran, users would get the default, and a fork would leave them with it for good.
        """
        super().attach(on_emit)
        self._open()

    def initialize(self, evaluation_context: EvaluationContext) -> None:
        """An outage is an error that passes. A contradicting definition or a bad URL is fatal."""
        if not (self._is_open or self._failure):
            self._open()
        failure, self._failure = self._failure, None
        if isinstance(failure, LogUnavailableError):
            raise GeneralError(str(failure)) from failure
        if failure is not None:
            raise ProviderFatalError(str(failure)) from failure

    def shutdown(self) -> None:
        self._is_open = False
        self._agent.close()

    def resolve_string_details(
        self, flag_key: str, default_value: str, evaluation_context: EvaluationContext | None = None
    ) -> FlagResolutionDetails[str]:
        self._check_key(flag_key)
        if not (evaluation_context and evaluation_context.targeting_key):
            raise TargetingKeyMissingError("set the context's targeting key to the user's id")
        attributes: Mapping[str, Any] = evaluation_context.attributes
        covariates = {name: attributes.get(name) for name in self._agent.experiment.covariates}
        try:
            given = self._agent.assign(
                evaluation_context.targeting_key, covariates, eligible=attributes.get("eligible")
            )
        except DiaError as error:
            raise self._translated(error) from error
        if given.why_not_enrolled == UNAVAILABLE:
            raise self._translated(LogUnavailableError(UNAVAILABLE))
        self._note(None)
        metadata: dict[str, float] = {"probability": given.probability}
        if given.policy_version is not None:
            metadata["policy_version"] = given.policy_version
        return FlagResolutionDetails(
            given.instrument,
            reason=Reason.SPLIT if given.enrolled else Reason.DISABLED,
            variant=given.instrument,
            flag_metadata=metadata,
        )

    async def resolve_string_details_async(
        self, flag_key: str, default_value: str, evaluation_context: EvaluationContext | None = None
    ) -> FlagResolutionDetails[str]:
        arguments = flag_key, default_value, evaluation_context
        return await asyncio.to_thread(self.resolve_string_details, *arguments)

    def track(
        self,
        tracking_event_name: str,
        evaluation_context: EvaluationContext | None = None,
        tracking_event_details: TrackingEventDetails | None = None,
    ) -> None:
        """It neither waits nor raises. A bad event is logged, and kept among the rejects."""
        name = tracking_event_name
        if name not in (*self._fields, *self._agent.experiment.metrics):
            return
        try:
            details = tracking_event_details or TrackingEventDetails()
            fields = {key: details.attributes.get(key) for key in ("event_id", "at")}
            fields["unit_id"] = evaluation_context.targeting_key if evaluation_context else None
            value = 1 if details.value is None else details.value
            if name in self._fields:
                fields[self._fields[name]] = value
            else:
                fields["metrics"] = {name: value}
        except Exception as error:
            _log_loss(name, error)
        else:
            post(self._agent, partial(_record, name, fields), partial(_log_loss, name))

    def _open(self) -> None:
        try:
            linked(self._agent, Link.follow)
        except DiaError as error:
            self._is_open, self._is_down, self._failure = False, True, error
        else:
            self._is_open, self._is_down, self._failure = True, False, None

    def _translated(self, error: DiaError) -> OpenFeatureError:
        if isinstance(error, LogUnavailableError):
            self._note(str(error))
        # Only what is wrong with a request has a code of its own.
        is_the_contexts = isinstance(error, InputError) and error.code != "bad_input"
        return (InvalidContextError if is_the_contexts else GeneralError)(str(error))

    def _note(self, outage: str | None) -> None:
        """Tell the application's handlers when an outage begins, and when it ends."""
        was_down, self._is_down = self._is_down, outage is not None
        if outage and not was_down:
            details = ProviderEventDetails(message=outage, error_code=ErrorCode.GENERAL)
            self.emit_provider_error(details)
        elif was_down and not outage:
            self.emit_provider_ready(ProviderEventDetails())

    def _check_key(self, flag_key: str) -> None:
        if flag_key != (name := self._agent.experiment.name):
            raise FlagNotFoundError(f"the only flag here is {name!r}, not {reprlib.repr(flag_key)}")

    def _not_a_string(
        self,
        flag_key: str,
        default_value: float | Sequence[Any] | Mapping[str, Any],
        evaluation_context: EvaluationContext | None = None,
    ) -> NoReturn:
        self._check_key(flag_key)
        raise TypeMismatchError(f"{flag_key!r} is an instrument's name: evaluate it as a string")

    resolve_boolean_details = resolve_integer_details = _not_a_string
    resolve_float_details = resolve_object_details = _not_a_string


async def _record(name: str, fields: Mapping[str, object], link: Link) -> None:
    (receipt,) = await link.record([link.event(fields)])
    if receipt.status == "refused":
        hint = "" if fields["unit_id"] else "; the unit_id is the context's targeting key"
        _logger.error("The event %r was refused: %s%s", name, receipt.reason, hint)


def _log_loss(name: str, error: BaseException) -> None:
    _logger.error("The event %r was not stored: %s", name, error)
