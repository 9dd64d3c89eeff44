"""The diagnostics in plain words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from ..._base.display import number
from ..._results.findings import Finding, distrust, note, warning
from ..intervals.inversion import Interval
from .parts import Diagnostics, DirectEffect

# The p-values for distrust and for a warning. Five checks can distrust, at every look, and
# together they may cry wolf in one experiment of twenty at most.
ALARM, WARNING = 0.001, 0.002
# Staiger and Stock's rule of thumb for the first stage's F.
WEAK = 10.0

MOVED = "the users whom the nudges move"
EVERYBODY = "all enrolled users"

TOO_FEW = warning(
    "too_few_samples",
    "Cannot say yet: {n:,} complete samples are too few. Wait for more outcomes, and check that "
    "they are sent.",
)
SAME_TREATMENT = warning(
    "same_treatment",
    "Cannot say yet: every user has the same treatment, so the nudges moved nobody. "
    "Check that treatments are recorded, or try stronger nudges.",
)
SAME_OUTCOME = warning(
    "same_outcome",
    "Cannot say yet: nearly every user has the same outcome, so its noise is unknown. "
    "Wait for more users, and check that outcomes are recorded.",
)
TOO_SMALL = warning(
    "values_too_small",
    "Cannot say: the {name} differ by at most {size:.1g}, which is too little to compute with. The "
    "limit is {limit:g}: give them in a smaller unit.",
)
NO_CONTRAST = warning(
    "no_contrast",
    "Cannot say: nothing separates the treatment from the covariates. Fewer than two instruments "
    "were left to chance, they moved nobody, or a covariate repeats the instrument or treatment.",
)
UNBOUNDED = warning(
    "unbounded",
    "Cannot say yet: there is no evidence that the nudges moved anybody's treatment, so the "
    "interval is unbounded and the effect shown means little. Wait, or try stronger nudges.",
)
UNBOUNDED_AVERAGE = warning(
    "unbounded",
    "Cannot say yet: there is no evidence that the nudges moved every kind of user, so the "
    "interval of the average effect is unbounded. The effects by segment show whom they did move.",
)
NO_CODE = note(
    "estimator_not_stored",
    "The experiment has an estimator of your own, and the log holds no code, so `predict` and "
    "`effect_at` are linear here and there is no curve. Give its definition, not just its name.",
)
OWN_FIT = warning(
    "own_fit_differs",
    "The estimator's own fit has an average effect of {own}, far from the one reported. Its model "
    "does not suit the data, or its first stage is too weak: do not trust `effect_at` or "
    "`predict`.",
)
OWN_FIT_OVERFITS = warning(
    "own_fit_biased",
    "With this many weak nudges, a first stage that fits each of them biases your estimator by "
    "about {bias:.1f} standard errors, so the intervals of `effect_at` and `predict` do not hold. "
    "`effect` has no such bias, and neither have the built-in estimators.",
)
MANY_WEAK = note(
    "jackknife_used",
    "There are many weak instruments, which bias textbook 2SLS. The result is its jackknife, "
    "which has no such bias.",
)
FEW_CLUSTERS = warning(
    "few_clusters",
    "There are only {count} clusters, so the standard error is too small. Go by the interval, "
    "which allows for that.",
)
UNBALANCED = distrust(
    "covariate_imbalance",
    "Covariate {names} is out of balance between the nudges (p = {p:.1g}). If it was measured "
    "after the nudge, it biases the effect: name it in `without`{effect}. "
    "Otherwise rows were dropped, or the probabilities are not those that were used.",
)
UNMOVED = warning(
    "users_unmoved",
    "The nudges barely move about {share:.0%} of the users. Their effect cannot be measured, so "
    "the average over all users is doubtful. Look at the effects by segment.",
)
EFFECT_VARIES = warning(
    "effect_varies",
    "The effect differs with {names}. The figure reported is an average in which a user counts by "
    "how far the nudges move them. For the plain average over all users, name effect_modifiers.",
)
FEW_DECIDE = warning(
    "extreme_outcomes",
    "A few extreme outcomes carry most of the noise, so the interval is approximate.",
)
CAP_SUGGESTED = note(
    "cap_suggested",
    "The largest values, of {users}, hold {share:.0%} of the variance. With cap={cap} the interval "
    "is narrower, and the effect is that on values of at most {cap}.",
)
USERS_CHANGE = warning(
    "users_change",
    "Earlier and later users differ, as on a sorted list, so the effect may differ over time too. "
    "Each period counts by its users: the result is for those so far, and may not hold for others. "
    "Look at the effects by period.",
)
RATE_OUTSIDE = note(
    "rate_outside_range",
    "By this estimate, a rate of the moved users lies outside 0 to 100%. That is well within its "
    "noise, so go by the intervals.",
)
SUSPECT_RATE = note(
    "rate_suspect",
    "By this estimate, a rate of the moved users lies outside 0 to 100%. That may be noise, or a "
    "nudge may change the outcome by itself. More users will tell.",
)
OBSTACLES = {
    one.code for one in (TOO_FEW, SAME_TREATMENT, SAME_OUTCOME, TOO_SMALL, NO_CONTRAST, UNBOUNDED)
}
"""The codes that say why there is no estimate."""


def filled(finding: Finding, **values: object) -> Finding:
    return replace(finding, message=finding.message.format(**values))


def unbalanced(p_values: Mapping[str, float]) -> list[str]:
    return [name for name, p_value in p_values.items() if p_value < ALARM]


def advice(diagnostics: Diagnostics, *, bounded: bool) -> Iterator[Finding]:
    if bounded and diagnostics.strength < WEAK:
        yield warning(
            "weak_nudges",
            f"The nudges are weak (strength {diagnostics.strength:.1f}, below {WEAK:g}). "
            "Trust the interval, not the effect and its standard error.",
        )
    if diagnostics.overidentification_p < ALARM:
        yield distrust(
            "nudges_disagree",
            f"The nudges disagree about the effect (p = {diagnostics.overidentification_p:.1g}). "
            "One may act on the outcome directly, or the effect differs between the users that "
            "they move. Compare the effects by nudge, and name the odd one in `without`.",
        )
    if diagnostics.inequality_p < ALARM:
        yield distrust(
            "impossible_data",
            "Nudges that act only through the treatment cannot give these data "
            f"(p = {diagnostics.inequality_p:.1g}). A nudge changes the outcome by itself, some "
            "users take the treatment less because of it, or treatments go unrecorded. Send any "
            "treatments that are missing, or name such a nudge in `without`. If all nudges are "
            "such, start again with a control that differs from them only in the offer.",
        )
    if diagnostics.assignment_p < ALARM:
        worst = max(
            diagnostics.instruments, key=lambda z: (z.assigned - z.expected) ** 2 / (z.expected + 1)
        )
        yield distrust(
            "assignment_mismatch",
            f"Assigned counts do not match the logged probabilities: {worst.name!r} has "
            f"{worst.assigned:,} users where about {worst.expected:,.0f} were expected. "
            "Rows may have been dropped or added after assignment: use every assigned user, or "
            "name the nudge in `without`.",
        )
    if diagnostics.missing_p < ALARM:
        yield distrust(
            "missing_by_nudge",
            f"{diagnostics._missing.capitalize()} are missing at different rates by instrument "
            f"(p = {diagnostics.missing_p:.1g}), which can bias the effect. Record them for every "
            "user, zeros too, or set an outcome window with defaults for those who send none.",
        )
    if diagnostics.effect_drift_p < WARNING:
        yield warning(
            "effect_drift",
            f"The effect itself seems to drift over time (p = {diagnostics.effect_drift_p:.1g}). "
            "The estimate is an average over the experiment, and may not hold today. "
            "Look at the effects by period.",
        )
    elif diagnostics.baseline_drift_p < WARNING:
        yield warning(
            "baseline_drift",
            "The baseline outcome drifts over time. The probability-centred estimate allows for "
            "that; textbook 2SLS does not if the policy changed too.",
        )
    elif diagnostics.outcome_drift_p < WARNING:
        yield warning(
            "outcome_drift",
            "Outcomes drift over time, and the data cannot tell whether the baseline does or the "
            "effect itself. If it is the effect, the estimate is an average over the experiment, "
            "and may not hold today. Look at the effects by period.",
        )


def on_direct_effect(direct: DirectEffect, interval: Interval) -> Iterator[Finding]:
    """What the result rests on and no test can confirm. These are notes, not warnings."""
    if direct.makes_unclear:
        yield note(
            "direct_effect",
            f"If {direct.nudge!r} itself changed the outcome by {number(direct.erases, 3)}, not "
            "through the treatment, that would explain the whole result. At "
            f"{number(direct.makes_unclear, 3)}, the interval would reach zero.",
        )
    if not math.isfinite(direct.detectable):
        yield note(
            "agreement_untested",
            "The check for nudges that disagree has no power: it needs three nudges with enough "
            "users each. A direct effect would go unseen.",
        )
    elif direct.undetected_bias > interval[1] - interval[0]:
        yield note(
            "agreement_untested",
            "The check for nudges that disagree has no power against a direct effect of "
            f"{direct.nudge!r} below about {number(direct.detectable, 2)}, which would shift the "
            f"result by {number(direct.undetected_bias, 2)}.",
        )
