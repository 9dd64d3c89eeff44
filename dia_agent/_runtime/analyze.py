"""Analysis of data that is already in hand."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._base import limits
from .._base.values import Time, check_level, clean_text, label
from .._data.files.roles import Roles
from .._data.selection import Selection
from .._data.study import read_study
from .._definition.estimator import Estimator
from .._definition.experiment import check_estimator
from .._inference.infer import infer
from .._inference.intervals.outlook import Horizon
from .._inference.result.estimate import Estimate, with_findings
from .._inference.result.subset import horizon_among, with_what_was_set_aside
from .._results.findings import warning


def analyze(
    data: Any,
    instrument: str | Sequence[str] = "instrument",
    treatment: str = "treatment",
    outcome: str = "outcome",
    covariates: Sequence[str] = (),
    probabilities: Mapping[Any, str] | str | None = None,
    *,
    effect_modifiers: Sequence[str] = (),
    control: object = None,
    cluster: str | None = None,
    order: str | None = None,
    categorical: Sequence[str] = (),
    numeric: Sequence[str] = (),
    estimator: str | Estimator | None = None,
    level: float = 0.95,
    only: Mapping[str, Any] | None = None,
    without: Sequence[str] | None = None,
    since: Time | None = None,
    until: Time | None = None,
    cap: float | None = None,
    outcome_unit: str = "",
    report: str | os.PathLike[str] | None = None,
) -> Estimate:
    """Estimate the treatment's effect from `data`: a file, a data frame or a dict of columns.

    With probabilities the result is the agent's. Without them the data are taken as not adaptive,
    and the result is textbook 2SLS, or its jackknife if the instruments are many. An export needs
    no arguments. Rows without an instrument, a treatment or an outcome are left out and counted.

    Args:
        instrument: the column of the nudge that was given, or several.
        treatment: the column of what the user did.
        outcome: the column of what came of it.
        covariates: columns that were known before the nudge.
        effect_modifiers: covariates that the effect may vary with.
        probabilities: from each instrument to the column of its probability, or their prefix.
        control: the instrument that is no nudge at all.
        cluster: the column of the groups that were randomized together, such as households.
        order: the column of the time of arrival, for the effects by period and for adaptive data.
        categorical: covariates and instruments whose numbers are codes.
        numeric: instruments whose numbers are amounts.
        estimator: "2sls" by default, or an export's own.
        level: of the intervals.
        only: keeps the users with these values of covariates, as in `{"plan": ["pro"]}`.
        without: nudges or covariates to leave out.
        since: keeps the users from this time on, by `order` or by an export's `assigned_at`.
        until: keeps those from before this time.
        cap: the most that an outcome counts as. By default an export's own.
        outcome_unit: what the outcome is counted in, such as "$" or "visits".
        report: a file to write the result to, as one HTML page.
    """
    unit = outcome_unit and clean_text(outcome_unit, "outcome_unit", limits.ID_LENGTH)
    level = check_level(level)
    selection = Selection.checked(only, without, since, until, cap)
    roles = Roles(
        instruments=_names(instrument),
        treatment=treatment,
        outcome=outcome,
        covariates=_names(covariates),
        effect_modifiers=_names(effect_modifiers),
        categorical=_names(categorical),
        numeric=_names(numeric),
        probabilities=probabilities,
        control=None if control is None else label(control),
        cluster=cluster,
        order=order,
        filters=[name for name, _ in selection.only],
        is_timed=since is not None or until is not None,
    )
    study = read_study(data, roles, selection)
    estimator = check_estimator(estimator or study.roles.estimator or "2sls")
    samples, roles = study.samples, study.roles
    horizon = roles.horizon and horizon_among(Horizon(*roles.horizon), study.kept, study.users)
    modifiers = [name for name in roles.effect_modifiers if name in samples.covariates.columns]
    samples = samples.capped(roles.cap if cap is None else selection.cap)
    result = infer(samples, estimator, modifiers, level, horizon=horizon, arrival=study.arrival)
    result = with_what_was_set_aside(result, study.selection, roles.cap, len(samples), study.users)
    is_early = horizon is not None and not horizon.is_reached and result.n < horizon.users
    result = replace(result, _is_early=is_early, _influence=None, _unit=unit)
    if result.n < study.rows:
        text = (
            f"{study.rows - result.n:,} of {study.rows:,} rows were left out: "
            "their instrument, treatment or outcome is missing."
        )
        result = with_findings(result, *result.findings, warning("rows_incomplete", text))
    result = with_findings(result, *result.findings, *study.findings)
    if report is not None:
        from .._output.report.page import save, study_page

        columns = {"treatment": roles.treatment, "outcome": roles.outcome}
        labels = {role: repr(name) for role, name in columns.items() if name != role}
        save(study_page(replace(result, _labels=labels)), Path(report))
    return result


def _names(names: Any) -> list[str]:
    """One name, or several, each once."""
    if names is None:
        return []
    is_one = isinstance(names, str) or not hasattr(names, "__iter__")
    return [names] if is_one else list(dict.fromkeys(names))
