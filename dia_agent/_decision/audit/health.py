"""The steps of an audit, and its findings in words."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..._base.display import moment, when
from ..._data.selection import Selection
from ..._log.ingest.responses import TOTAL
from ..._log.read.snapshot import Snapshot
from ..._models.data.samples import Array
from ..._results.findings import Finding, note, warning
from ..._results.health import DO_NOT_TRUST, Feed, Health, commonest, judged, percent
from . import erasures, silences
from .losses import DeadLetters, Loss
from .sensitivity import Sensitivity, graded
from .silences import Silence
from .strangers import Unknown, whose

# Events. The share of fewer is left to chance, so they are judged by their own effect alone.
_FEW = 5
# Of a value's usual share of the users. A few strays can be in a run of those without it.
_QUIET = 0.1
_SAY_WHOSE = 'If they are strangers, amend the experiment with unknown_users="strangers".'
_NEED_NO_AUDIT = ("load_unfinished", "control_ruled_out")
_REMEDIES = {
    "conflict": "Send an event in conflict under an id of its own, or send the first one again.",
    "late": "Those that are late came in a burst and without a time: send them with `at`. If "
    "other values of such an event have counted, send the late one alone, under a new event_id.",
    "before_assignment": "Those dated just before the assignment depend on the nudge, so their "
    "time zone is probably wrong: send them with the right one.",
}


def audited(
    data: Snapshot,
    sensitivity: Sensitivity,
    selection: Selection,
    rows: Array,
    others: Iterable[str] = (),
) -> Health:
    """For a result about these `rows`. It does not rest on the `others`, which can only warn."""
    names = ["treatment", sensitivity.name]
    everybody = np.arange(len(data.enrolled))
    dead_letters = {
        name: DeadLetters(data, name, everybody) for name in {*names, "outcome", *others}
    }
    findings: list[Finding] = []
    feeds = []
    for name in (*names, *others):
        own = (
            sensitivity
            if name in names
            else Sensitivity(name, 0.0, 1.0, np.zeros(len(data.enrolled)))
        )
        cap = selection.cap if name == sensitivity.name else None
        kept = DeadLetters(data, name, rows, cap) if selection else dead_letters[name]
        loss, of_losses = _losses(
            kept, whose(name, dead_letters, data.experiment.unknown_users), own
        )
        silence, of_silences = _silences(data, name, rows, own)
        found = [*of_losses, *of_silences]
        findings += found if name in names else map(_no_more_than_a_warning, found)
        feeds.append(_feed(data, name, loss, silence))
    users, expected = erasures.erasures(data, selection)
    findings += erasures.imbalance(data, users, expected, sensitivity)
    health = data.status.health
    findings += (one for one in health.findings if one.code in _NEED_NO_AUDIT)
    findings.sort(key=lambda one: one.severity != "distrust")

    if health.unmatched and all(one.code != "events_unmatched" for one in findings):
        text = f"Of the events, {percent(health.unmatched)} are for ids that were never assigned."
        is_lost = any(one.code == "events_lost" for one in findings)
        findings.append(
            note("events_unmatched", text + " They seem to be strangers." * (not is_lost))
        )
    # The note on defaults is about the outcome.
    unwanted = () if sensitivity.name == "outcome" else ("defaults_used",)
    findings += [f for f in health.findings if f.severity == "note" and f.code not in unwanted]
    counts = zip(data.experiment.instruments, users.tolist(), strict=True)
    erased = {name: int(count) for name, count in counts if count}
    return judged(replace(health, feeds=tuple(feeds), erased=erased), findings)


def _losses(
    dead_letters: DeadLetters, unknown: Unknown, sensitivity: Sensitivity
) -> tuple[Loss, list[Finding]]:
    name = dead_letters.name
    loss = dead_letters.loss(sensitivity, unknown.matched, unknown.ours)
    remedies = [text for code, text in _REMEDIES.items() if code in loss.causes]
    is_unplaced = unknown.why or unknown.ours.any()
    parts = [
        f"About {percent(loss.share)} of {_named(name)} did not count: {commonest(loss.causes)}.",
        unknown.why,
        "Send these events again, mended, with their event_id. The view dia_rejects has examples.",
        *remedies,
        _SAY_WHOSE if is_unplaced else "",
    ]
    is_telling = sum(loss.causes.values()) >= _FEW or bool(sensitivity.influence.any())
    text = " ".join(filter(None, parts))
    findings = graded(warning("events_lost", text), loss.shift, loss.share, may_distrust=is_telling)
    if unknown.unclear.any():
        worst = dead_letters.loss(sensitivity, np.zeros_like(unknown.ours), unknown.unclear)
        text = (
            f"Ids that were never assigned sent {percent(worst.share)} of {_named(name)}, and "
            "nothing shows whose they are. If they are enrolled users under another id, the result "
            f"is wrong: send the events with the enrolled id. {_SAY_WHOSE}"
        )
        findings += graded(warning("events_unmatched", text), worst.shift, may_distrust=False)
    return loss, findings


def _silences(
    data: Snapshot, name: str, rows: Array, sensitivity: Sensitivity
) -> tuple[Silence | None, list[Finding]]:
    """The latest that is worth a warning, and the findings."""
    column, now = data.values[name], data.values[name].until
    rows = rows[rows >= column.first]
    at, assigned_at = column.at[rows], data.assigned_at[rows]
    closes_at = np.full(len(rows), np.inf) if column.closes_at is None else column.closes_at[rows]
    has_default = data.experiment._value(name).default is not None
    goes_on = name != "treatment" and column.closes_at is not None
    closed, has_value = closes_at <= now, ~np.isnan(at)
    # Some nudges bring a value far more often than others, and their shares change over time.
    arm = data.enrolled.instrument[rows]
    overall = max(has_value.sum(), 1) / max(len(rows), 1)
    usual = ((np.bincount(arm, has_value) / overall + 1) / (np.bincount(arm) + 1))[arm]
    in_time = []
    if not (at == TOTAL).any():  # Totals have no time.
        in_time = silences.silences(assigned_at, at, closes_at, usual, now, goes_on=goes_on)
    last_due = min(now, closes_at.max(initial=0))
    in_time = [one for one in in_time if min(one.end or now, last_due) > column.loaded]
    weight = sensitivity.influence[rows][closed] ** 2
    of_closed = has_value[closed], assigned_at[closed], usual[closed], weight
    unlikely = silences.runs(*of_closed, at[at > TOTAL])
    runs = [one for one in unlikely if not _is_declared_quiet(data, name, rows[closed][one.rows])]
    sudden = [one for one in runs if not one.fades]
    share = min(max(sum(one.share for one in found) for found in (in_time, sudden)), 1)
    if not (found := in_time or sudden):
        faded = [f"{_described(name, one)} It fades out, as on a sorted list." for one in runs[:1]]
        return None, [note("feed_silent", text) for text in faded]
    worst, latest = max(found, key=lambda one: one.share), max(found, key=lambda one: one.start)
    count = f" It is one of {len(found)} such gaps." * (len(found) > 1)
    text = (
        f"{_described(name, worst)}{count} Mend its feed and send what is missing, with `at`. If "
        "truly nothing happened, send the default for some of those users, dated then. Or leave "
        "the users out with `since` or `until`."
    )
    shift = sensitivity.of_share(name, share) * has_default
    is_lasting = bool(in_time) or latest.end is None
    findings = graded(warning("feed_silent", text), shift, 1 if is_lasting else share)
    return latest if findings else None, findings


def _is_declared_quiet(data: Snapshot, name: str, users: Array) -> bool:
    """Whether these users did nothing at all, by a load that was declared complete.

    If they have the other value, the load has probably left them out.
    """
    column, other = data.values[name], "outcome" if name == "treatment" else "treatment"
    if column.closes_at is None or (column.closes_at[users] > column.loaded).any():
        return False
    has_other = ~np.isnan(data.values[other].at)
    return bool(has_other[users].mean() <= _QUIET * has_other.mean())


def _described(name: str, silence: Silence) -> str:
    start, end = when(moment(silence.start)), silence.end and when(moment(silence.end))
    period = f"from {start} to {end}" if end else f"since {start}"
    value = name if name in ("treatment", "outcome") else f"value of {name!r}"
    if silence.users:
        return (
            f"Next to no {value} has come for the {silence.users:,} users who were assigned "
            f"{period}, though it did for the users beside them."
        )
    return f"No {value} {'came' if end else 'has come'} {period}, though many were due."


def _feed(data: Snapshot, name: str, loss: Loss, silence: Silence | None) -> Feed:
    times = data.values[name].at
    users, times = np.count_nonzero(~np.isnan(times)), times[times > TOTAL]
    return Feed(
        name=name,
        users=int(users),
        last_at=moment(times.max()) if len(times) else None,
        lost=loss.share,
        silent_since=moment(silence.start) if silence else None,
        silent_until=moment(silence.end) if silence and silence.end else None,
    )


def _no_more_than_a_warning(finding: Finding) -> Finding:
    if finding.severity != "distrust":
        return finding
    return Finding(finding.code, "warning", finding.message.removeprefix(DO_NOT_TRUST))


def _named(name: str) -> str:
    return f"the {name}s" if name in ("treatment", "outcome") else f"the metric {name!r}"
