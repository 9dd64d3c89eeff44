"""Commands that need no log: analyzing a file, and planning an experiment."""

from __future__ import annotations

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from dia_agent._errors import InputError

from .options import Json, Level, split
from .terminal import estimate_text, progress, say, show, table

if TYPE_CHECKING:
    from dia_agent._plan import Plan

InstrumentColumn = Annotated[str, typer.Option(metavar="COLUMN", help="The nudge given.")]
TreatmentColumn = Annotated[str, typer.Option(metavar="COLUMN", help="What the user did.")]
OutcomeColumn = Annotated[str, typer.Option(metavar="COLUMN", help="What came of it.")]
Encoding = Annotated[str | None, typer.Option(help="Of a text file, such as cp1251.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark: . or ,")]
Sheet = Annotated[str | None, typer.Option(help="The sheet of a workbook.")]


def analyze(
    file: Annotated[Path, typer.Argument(help="CSV, TSV, xlsx, JSON Lines or Parquet.")],
    instrument: InstrumentColumn = "instrument",
    treatment: TreatmentColumn = "treatment",
    outcome: OutcomeColumn = "outcome",
    covariates: Annotated[
        list[str] | None, typer.Option(metavar="COLUMNS", help="Known before the nudge.")
    ] = None,
    effect_modifiers: Annotated[
        list[str] | None, typer.Option(metavar="COLUMNS", help="The effect may vary with these.")
    ] = None,
    categorical: Annotated[
        list[str] | None, typer.Option(metavar="COLUMNS", help="Covariates that are codes.")
    ] = None,
    probabilities: Annotated[
        str | None,
        typer.Option(metavar="PREFIX", help="For adaptive data: p_ for columns p_none, p_email."),
    ] = None,
    level: Level = 0.95,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    as_json: Json = False,
) -> None:
    """Estimate the effect from a file. An export needs no options."""
    from dia_agent import analyze as run

    from .._files.study import read_study

    roles = instrument, treatment, outcome
    with progress("Analyzing", known=False):
        study = read_study(
            file,
            roles,
            split(covariates),
            split(effect_modifiers),
            split(categorical),
            probabilities,
            encoding=encoding,
            decimal=decimal,
            sheet=sheet,
        )
        result = run(
            study.data,
            *roles,
            study.covariates,
            study.probabilities,
            effect_modifiers=study.effect_modifiers,
            estimator=study.estimator,
            level=level,
        )
    result = replace(result, warnings=(*result.warnings, *study.notes))
    show(result, estimate_text(result), as_json=as_json)


def plan(
    precision: Annotated[
        float, typer.Option(help="Half the width of the 95% interval, in the outcome's units.")
    ],
    uptake: Annotated[
        list[str] | None,
        typer.Option(metavar="RATES", help="Guessed rates, such as none=0.05 email=0.3"),
    ] = None,
    outcome_sd: Annotated[
        float | None, typer.Option(help="The outcome's standard deviation, with --uptake.")
    ] = None,
    pilot: Annotated[Path | None, typer.Option(help="A pilot's file, instead of guesses.")] = None,
    instrument: InstrumentColumn = "instrument",
    treatment: TreatmentColumn = "treatment",
    outcome: OutcomeColumn = "outcome",
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    runs: Annotated[int, typer.Option(min=1, help="Simulations of each design.")] = 9,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    as_json: Json = False,
) -> None:
    """Simulate the adaptive and the uniform design, and say how many users each needs."""
    from dia_agent import _plan
    from dia_agent._analyze import to_samples

    from .._files.study import read_study

    if bool(uptake) == bool(pilot):
        raise InputError("a plan starts from guesses or from data: give --uptake or --pilot")
    if pilot:
        roles = instrument, treatment, outcome
        study = read_study(pilot, roles, encoding=encoding, decimal=decimal, sheet=sheet)
        samples, count = to_samples(study.data, *roles)
        used = int(samples.is_complete().sum())
        say(" ".join([f"Using {used:,} of the pilot's {count:,} rows.", *study.notes]), sys.stderr)
        world: _plan.Guessed = _plan.Piloted(samples)
    else:
        if outcome_sd is None:
            say("Without --outcome-sd, the precision is in standard deviations.", sys.stderr)
        world = _plan.Guessed(_rates(split(uptake)), 1.0 if outcome_sd is None else outcome_sd)
    with progress("Simulating") as done:
        result = _plan.plan(world, precision, runs, seed, done)
    show(result, _plan_text(result), as_json=as_json)


def _rates(entries: list[str]) -> dict[str, float]:
    rates: dict[str, float] = {}
    for position, entry in enumerate(entries, 1):
        name, _, rate = entry.rpartition("=")
        if name in rates:
            raise InputError(f"--uptake names {name!r} twice: give each nudge one rate")
        try:
            value = float(rate[:-1]) / 100 if rate.endswith("%") else float(rate)
        except ValueError:
            raise InputError(f"--uptake has {entry!r}: give 0.3, 30% or email=0.3") from None
        rates[name or f"nudge {position}"] = value
    return rates


def _plan_text(result: Plan) -> str:
    def users(count: int | None) -> str:
        return "too many to simulate" if count is None else f"{count:,}"

    designs = [
        ("design", "users"),
        ("uniform split", users(result.uniform_users)),
        *((f"adaptive, batches of {n:,}", users(k)) for n, k in result.users_by_batch_size.items()),
        ("ideal, if all were known", users(result.ideal_users)),
    ]
    advice = "Stronger nudges or a coarser precision would bring this within reach."
    if result.adaptive_users:
        advice = (
            f"Take batch_size = {result.batch_size} and a budget of about {result.adaptive_users}. "
            "These are medians: half of all runs need more."
        )
    return f"For a 95% interval of ±{result.precision:g}:\n{table(designs)}\n{advice}"
