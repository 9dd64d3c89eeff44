"""An OpenFeature provider: evaluating the flag assigns, and tracking records."""

from __future__ import annotations

import asyncio
import reprlib
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

from openfeature.evaluation_context import EvaluationContext
from openfeature.exception import (
    FlagNotFoundError,
    GeneralError,
    InvalidContextError,
    TargetingKeyMissingError,
    TypeMismatchError,
)
from openfeature.flag_evaluation import FlagResolutionDetails, Reason
from openfeature.provider import AbstractProvider, Metadata
from openfeature.track import TrackingEventDetails

from dia_agent import DiaError, InputError, SyncAgent

__all__ = ["DiaProvider"]


class DiaProvider(AbstractProvider):
    """Serves one string flag, whose key is the experiment's name and whose value is the instrument.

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

    def get_metadata(self) -> Metadata:
        return Metadata(name="dia-agent")

    def shutdown(self) -> None:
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
        except InputError as error:
            raise InvalidContextError(str(error)) from error
        except DiaError as error:
            raise GeneralError(str(error)) from error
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
        if tracking_event_name not in (*self._fields, *self._agent.experiment.metrics):
            return
        if not (evaluation_context and evaluation_context.targeting_key):
            raise InputError(
                f"tracking {tracking_event_name!r} needs a user: set the targeting key"
            )
        details = tracking_event_details or TrackingEventDetails()
        fields: dict[str, Any] = {name: details.attributes.get(name) for name in ("event_id", "at")}
        value = 1 if details.value is None else details.value
        if tracking_event_name in self._fields:
            fields[self._fields[tracking_event_name]] = value
        else:
            fields["metrics"] = {tracking_event_name: value}
        self._agent.record(evaluation_context.targeting_key, **fields)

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
