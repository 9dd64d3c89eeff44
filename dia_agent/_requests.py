"""What callers ask the log to store, checked alike for the SDK and for MQTT."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from ._errors import InputError, shown
from ._experiment import Experiment
from ._values import Values, clean_covariates, clean_id, clean_number, clean_time

T = TypeVar("T")
REQUEST_FIELDS = ("unit_id", "covariates", "eligible")
EVENT_FIELDS = ("unit_id", "treatment", "outcome", "event_id", "at")


class Request(NamedTuple):
    unit_id: str
    covariates: Values
    ineligible: int
    """Bit z is set if the user cannot get instrument z."""


class Event(NamedTuple):
    unit_id: str
    event_id: str | None
    treatment: float | None
    outcome: float | None
    at: float | None


class Reject(NamedTuple):
    """A message, or a part of one, that did not pass the checks."""

    unit_id: str | None
    event_id: str | None
    code: str
    reason: str
    payload: str


class Validator:
    """Checks input against one experiment."""

    def __init__(self, experiment: Experiment) -> None:
        self._experiment = experiment
        self._bits = {name: 1 << z for z, name in enumerate(experiment.instruments)}

    def bit(self, instrument: object) -> int:
        if not isinstance(instrument, str) or instrument not in self._bits:
            raise InputError(
                f"{shown(instrument)} is no instrument of this experiment: "
                f"name one of {shown(list(self._bits))}",
                "bad_eligible",
            )
        return self._bits[instrument]

    def request(
        self, unit_id: object, covariates: object = None, eligible: object = None
    ) -> Request:
        ineligible = 0
        if eligible is not None:
            if isinstance(eligible, str | Mapping) or not isinstance(eligible, Iterable):
                raise InputError(
                    f"eligible is {shown(eligible)}: give a list of instruments", "bad_eligible"
                )
            bits = {self.bit(name) for name in eligible}
            if not bits:
                raise InputError(
                    "eligible is empty: name an instrument, or do not enrol the user",
                    "bad_eligible",
                )
            ineligible = (1 << len(self._bits)) - 1 - sum(bits)
        values: Values = {}
        if covariates is not None:
            kinds = self._experiment.covariates
            values = _coded("bad_covariate", clean_covariates, covariates, kinds)
        return Request(_coded("bad_unit_id", clean_id, unit_id, "unit_id"), values, ineligible)

    def event(
        self,
        unit_id: object,
        treatment: object = None,
        outcome: object = None,
        event_id: object = None,
        at: object = None,
    ) -> Event:
        experiment = self._experiment
        event = Event(
            _coded("bad_unit_id", clean_id, unit_id, "unit_id"),
            None if event_id is None else _coded("bad_event_id", clean_id, event_id, "event_id"),
            None
            if treatment is None
            else _coded("bad_treatment", clean_number, treatment, "treatment"),
            None if outcome is None else _coded("bad_outcome", clean_number, outcome, "outcome"),
            None if at is None else _coded("bad_time", clean_time, at, "at"),
        )
        if treatment is None and outcome is None:
            raise InputError(
                "the event has no treatment and no outcome: give either or both", "no_value"
            )
        if experiment.treatment == "binary" and event.treatment not in (None, 0, 1):
            raise InputError(
                f"treatment is {shown(treatment)}: a binary treatment is 0 or 1; "
                'for doses, define the experiment with treatment="continuous"',
                "bad_treatment",
            )
        if event_id is None and (
            (outcome is not None and experiment.outcome_rule == "sum")
            or (treatment is not None and experiment.treatment_rule == "sum")
        ):
            raise InputError(
                'the event has no event_id: under the rule "sum" a retry would count twice, '
                "so give each event an id of its own",
                "no_event_id",
            )
        return event

    def request_from(self, fields: object) -> Request:
        return self.request(**_fields(fields, REQUEST_FIELDS))

    def event_from(self, fields: object) -> Event:
        return self.event(**_fields(fields, EVENT_FIELDS))


def _coded(code: str, clean: Callable[[object, Any], T], value: object, context: object) -> T:
    try:
        return clean(value, context)
    except InputError as error:
        error.code = code
        raise


def _fields(fields: object, known: tuple[str, ...]) -> Mapping[str, Any]:
    if not isinstance(fields, dict | Mapping) or "unit_id" not in fields:
        raise InputError(
            f'{shown(fields)} is not an object with a "unit_id": give one', "not_an_object"
        )
    for name in fields:
        if name not in known:
            raise InputError(
                f"the field {shown(name)} is unknown: use only {', '.join(known)}", "unknown_field"
            )
    return fields
