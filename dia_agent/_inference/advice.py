"""The diagnostics in plain words."""

from __future__ import annotations

from collections.abc import Iterator

from .estimate import Diagnostics

# Several checks run at every look, so each must rarely cry wolf.
ALARM = 0.002
# Staiger and Stock's rule of thumb for the first stage's F.
_WEAK = 10.0

TOO_FEW = "Cannot say yet: {n:,} complete samples are too few. Wait for more outcomes."
SAME_TREATMENT = (
    "Cannot say yet: every user has the same treatment, so the nudges moved nobody. "
    "Check that treatments are recorded, or try stronger nudges."
)
SAME_OUTCOME = (
    "Cannot say yet: nearly every user has the same outcome, so its noise is unknown. "
    "Wait for more users, and check that outcomes are recorded."
)
NO_CONTRAST = (
    "Cannot say: nothing separates the treatment from the covariates. Fewer than two instruments "
    "were left to chance, they moved nobody, or a covariate repeats the instrument or treatment."
)
UNBOUNDED = (
    "Cannot say yet: there is no evidence that the nudges moved anybody's treatment, so the "
    "interval is unbounded and the effect shown means little. Wait, or try stronger nudges."
)
UNBOUNDED_AVERAGE = (
    "Cannot say yet: there is no evidence that the nudges moved every kind of user, so the "
    "interval of the average effect is unbounded. The effects by segment show whom they did move."
)
MANY_WEAK = (
    "There are many weak instruments, which biases textbook 2SLS and makes its interval too "
    "narrow. If you know the assignment probabilities, pass them: that estimate has no such bias."
)
UNMOVED = (
    "The nudges barely move about {share:.0%} of the users. Their effect cannot be measured, so "
    "the average over all users is doubtful. Look at the effects by segment."
)
EFFECT_VARIES = (
    "The effect differs with {names}. The figure reported then leans toward the users whom the "
    "nudges move most. For the average over all users, name effect_modifiers."
)
FEW_DECIDE = (
    "A few extreme outcomes carry most of the noise, so the interval is approximate. "
    "Consider capping the outcome."
)


def advice(diagnostics: Diagnostics, *, bounded: bool) -> Iterator[str]:
    if bounded and diagnostics.strength < _WEAK:
        yield (
            f"The nudges are weak (strength {diagnostics.strength:.1f}, below {_WEAK:g}). "
            "Trust the interval, not the effect and its standard error."
        )
    if diagnostics.overidentification_p < ALARM:
        yield (
            f"The nudges disagree about the effect (p = {diagnostics.overidentification_p:.1g}). "
            "One may act on the outcome directly, or the effect differs between the users that "
            "they move. Compare their intent-to-treat effects with their uptake."
        )
    if diagnostics.assignment_p < ALARM:
        worst = max(
            diagnostics.instruments, key=lambda z: (z.assigned - z.expected) ** 2 / (z.expected + 1)
        )
        yield (
            f"Assigned counts do not match the logged probabilities: {worst.name!r} has "
            f"{worst.assigned:,} users where about {worst.expected:,.0f} were expected. "
            "Rows may have been dropped or added after assignment; use every assigned user."
        )
    if diagnostics.missing_p < ALARM:
        yield (
            "Outcomes are missing at different rates by instrument "
            f"(p = {diagnostics.missing_p:.1g}), which can bias the effect. Record an outcome for "
            "every user, or set an outcome window with defaults for those who send nothing."
        )
    if diagnostics.baseline_drift_p < ALARM and not diagnostics.effect_drift_p < ALARM:
        yield (
            "The baseline outcome drifts over time. The probability-centred estimate allows for "
            "that; textbook 2SLS does not if the policy changed too."
        )
    if diagnostics.effect_drift_p < ALARM:
        yield (
            f"The effect itself seems to drift over time (p = {diagnostics.effect_drift_p:.1g}). "
            "The estimate is an average over the experiment, and may not hold today."
        )
