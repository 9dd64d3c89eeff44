"""What callers ask the log to store, checked alike for the SDK and for MQTT."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from .._base.errors import InputError, shown
from .._base.values import Values, clean_covariates, clean_id, clean_measurement, clean_time
from .experiment import EVENT_FIELDS, Experiment
from .fields import split_fields

T = TypeVar("T")
REQUEST_FIELDS = ("unit_id", "covariates", "eligible")


class Request(NamedTuple):
    unit_id: str
    covariates: Values
    ineligible: int
    """Bit z is set if the user cannot get instrument z of the process's own definition."""
    ignored: tuple[str, ...] = ()
    """The names of its further fields."""


class Event(NamedTuple):
    unit_id: str
    event_id: str | None
    treatment: float | None
    outcome: float | None
    at: float | None
    metrics: dict[str, float] | None = None
    ignored: tuple[str, ...] = ()
    is_total: bool = False
    """Whether its values are the user's whole ones so far."""
    empty: tuple[str, ...] = ()
    """The values whose earlier totals it takes back."""

    def values(self) -> dict[str, float]:
        """Those that it has, by name."""
        values = {} if self.treatment is None else {"treatment": self.treatment}
        if self.outcome is not None:
            values["outcome"] = self.outcome
        return values | self.metrics if self.metrics else values


class Reject(NamedTuple):
    """A message, or a part of one, that did not pass the checks."""

    unit_id: str | None
    event_id: str | None
    code: str
    reason: str
    payload: str


class Validator:
    """Checks input against the definition in force, so that an earlier one refuses no addition."""

    def __init__(self, own: Experiment, in_force: Experiment) -> None:
        self._experiment = in_force
        self._bits = {name: 1 << z for z, name in enumerate(in_force.instruments)}
        self._own_bits = {name: 1 << z for z, name in enumerate(own.instruments)}
        self._not_in_events = dict.fromkeys(in_force.metrics, 'put it inside "metrics"')
        self._not_in_requests = {
            **dict.fromkeys(("treatment", "outcome", "metrics"), "send it as an event"),
            **dict.fromkeys(in_force.covariates, 'put it inside "covariates"'),
        }

    def bit(self, instrument: object) -> int:
        """In the log's order."""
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
            bits = {self._own_bits.get(name, 0) for name in eligible if self.bit(name)}
            if not bits:
                raise InputError(
                    "eligible is empty: name an instrument, or do not enrol the user",
                    "bad_eligible",
                )
            ineligible = (1 << len(self._own_bits)) - 1 - sum(bits)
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
        metrics: object = None,
        *,
        is_total: bool = False,
    ) -> Event:
        experiment = self._experiment
        if is_total and (event_id is not None or at is not None):
            raise InputError(
                "a total has an event_id or a time, as an event would: leave them out, or record "
                "the rows as events"
            )
        event = Event(
            _coded("bad_unit_id", clean_id, unit_id, "unit_id"),
            None if event_id is None else _coded("bad_event_id", clean_id, event_id, "event_id"),
            None
            if treatment is None
            else _coded("bad_treatment", clean_measurement, treatment, "treatment"),
            None
            if outcome is None
            else _coded("bad_outcome", clean_measurement, outcome, "outcome"),
            None if at is None else _coded("bad_time", clean_time, at, "at"),
            None if metrics is None else _coded("bad_metric", _metrics, metrics, experiment),
            is_total=is_total,
        )
        if treatment is None and outcome is None and not event.metrics:
            remedy = "give either or both" + ", or a metric" * bool(experiment.metrics)
            raise InputError(f"the event has no treatment and no outcome: {remedy}", "no_value")
        if experiment.treatment == "binary" and event.treatment not in (None, 0, 1):
            raise InputError(
                f"treatment is {shown(treatment)}: a binary treatment is 0 or 1; "
                'for doses, define the experiment with treatment="continuous"',
                "bad_treatment",
            )
        if (
            event_id is None
            and not is_total
            and (
                (outcome is not None and experiment.outcome_rule == "sum")
                or (treatment is not None and experiment.treatment_rule == "sum")
                or any(experiment.metrics[name].rule == "sum" for name in event.metrics or ())
            )
        ):
            raise InputError(
                'the event has no event_id: under the rule "sum" a retry would count twice, '
                "so give each event an id of its own",
                "no_event_id",
            )
        return event

    def request_of(self, user: object) -> Request:
        """Of an id, or of a mapping of a request's fields."""
        return self.request_from(user) if isinstance(user, Mapping) else self.request(user)

    def request_from(self, fields: object) -> Request:
        own, ignored = split_fields(fields, REQUEST_FIELDS, self._not_in_requests)
        request = self.request(**own)
        return request._replace(ignored=ignored) if ignored else request

    def event_from(self, fields: object, *, is_total: bool = False) -> Event:
        own, ignored = split_fields(fields, EVENT_FIELDS, self._not_in_events)
        event = self.event(**own, is_total=is_total)
        return event._replace(ignored=ignored) if ignored else event


def _metrics(values: object, experiment: Experiment) -> dict[str, float] | None:
    """Without those that are None."""
    if not isinstance(values, Mapping):
        raise InputError(f"metrics are {shown(values)}: give a mapping from name to number")
    clean = {}
    for name, value in values.items():
        check_metric(name, experiment)
        if value is not None:
            clean[name] = clean_measurement(value, f"metric {name!r}")
    return clean or None


def check_metric(name: object, experiment: Experiment) -> None:
    if not isinstance(name, str) or name not in experiment.metrics:
        raise InputError(
            f"metric {shown(name)} is not declared: the metrics are "
            f"{shown(list(experiment.metrics))}, so mend its spelling or amend the experiment"
        )


def _coded(code: str, clean: Callable[[object, Any], T], value: object, context: object) -> T:
    try:
        return clean(value, context)
    except InputError as error:
        error.code = code
        raise
