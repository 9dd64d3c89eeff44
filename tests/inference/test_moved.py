"""What the result says of whom the nudges move must be true, or it must say nothing."""

import numpy as np
import pytest

from dia_agent import analyze


def study(lifts, covariates, shares=None, usual=0.1, seed=0, control="none"):
    """`lifts` has each instrument's for every user, and `shares` their relative chances."""
    rng, names = np.random.default_rng(seed), [*lifts]
    count = len(next(iter(covariates.values())))
    table, chances = (
        np.column_stack([np.broadcast_to(one[name], count) for name in names])
        for one in (lifts, dict.fromkeys(names, 1) | (shares or {}))
    )
    chances = chances / chances.sum(axis=1, keepdims=True)
    z = (chances.cumsum(axis=1) < rng.random((count, 1))).sum(axis=1)
    taken = 1.0 * (rng.random(count) < usual + table[np.arange(count), z])
    data = {f"p_{name}": chances[:, index] for index, name in enumerate(names)} | covariates
    data |= {"instrument": np.array(names)[z], "arrival": np.arange(count)}
    data |= {"treatment": taken, "outcome": taken + rng.normal(size=count)}
    roles = {"probabilities": "p_", "order": "arrival", "covariates": [*covariates]}
    return analyze(data, control=control, **roles)


RNG = np.random.default_rng(1)
AGE, PHONE = RNG.integers(18, 80, 4000), RNG.random(4000) < 0.4
YOUNG = AGE < 40


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_group_is_made_of_noise_in_many_levels_or_a_rare_flag(seed):
    rng = np.random.default_rng(seed + 10)
    noise = {"city": rng.integers(100, size=2000).astype(str), "vip": np.arange(2000) % 500 == 3}
    assert study({"none": 0, "mail": 0.2}, noise, seed=seed).moved == ()


def test_many_equal_nudges_are_one_team():
    lifts = {"none": 0} | {f"mail-{n}": 0.6 * YOUNG for n in range(40)}
    estimate = study(lifts, {"age": AGE}, {"none": 40})
    assert estimate.moved[0].weight > 0.9
    assert "Those moved by the nudges are mostly users whose age is at most" in estimate.headline


def test_a_small_group_that_responds_strongly_is_not_called_most_of_the_moved():
    is_vip = AGE > 72
    estimate = study({"none": 0, "mail": 0.25 + 0.55 * is_vip}, {"vip": is_vip})
    assert "The response to 'mail' is stronger among users whose vip is 1" in estimate.headline


def test_a_group_holds_only_those_who_can_get_the_nudge():
    (moved,) = study(
        {"none": 0, "text": 0.7 * YOUNG, "mail": 0}, {"age": AGE}, {"text": PHONE}
    ).moved
    assert moved.nudges == ("text",) and moved.users.endswith("and who can get 'text'")
    assert moved.share == pytest.approx((YOUNG & PHONE).mean(), abs=0.02)


def test_a_pause_is_no_kind_of_user():
    lifts, is_active = {"none": 0, "mail": 0.5 * PHONE, "text": 0}, np.arange(4000) < 2000
    (moved,) = study(lifts, {"age": AGE}, {"text": PHONE & is_active}).moved
    assert moved.users == "users who can get 'text'"
    assert (moved.share, moved.others_lift) == pytest.approx((0.4, 0), abs=0.06)


def test_without_a_control_it_says_what_it_compares_with():
    estimate = study({"push": 0.2 * ~YOUNG, "mail": 0.6 * YOUNG}, {"age": AGE}, control=None)
    assert "compared with 'push', and that of the others falls by" in estimate.headline


def test_thresholds_keep_the_digits_that_tell_users_apart():
    joined_at = 1.79e12 + 1e7 * AGE
    (moved,) = study({"none": 0, "mail": 0.6 * YOUNG}, {"joined_at": joined_at}).moved
    assert moved.share == pytest.approx(YOUNG.mean(), abs=0.03)


@pytest.mark.parametrize("untreated", [15, 1500])
def test_the_first_users_may_all_have_the_same_treatment(untreated):
    has_begun = np.arange(4000) >= untreated
    estimate = study({"none": 0, "mail": 0.5 * has_begun}, {"age": AGE}, usual=0)
    assert estimate.effect == pytest.approx(1, abs=0.3)
