"""The total that the nudges added, against the users' known potential outcomes."""

import numpy as np
import pytest

from dia_agent import analyze
from dia_agent._inference.effects.impact import impact


def study(seed, *, noise=1, effects=(2, 2), users=3000):
    """Keen users get the mail more often, and respond more. Returns the data and the truth."""
    rng = np.random.default_rng(seed)
    keen, reluctance = rng.integers(2, size=users), rng.random(users)
    chance = 0.3 + 0.4 * keen
    mailed = rng.random(users) < chance
    joined = reluctance < 0.1 + mailed * (0.1 + 0.4 * keen)
    effect = np.array(effects)[keen]
    data = {
        "instrument": np.where(mailed, "mail", "none"),
        "treatment": joined,
        "outcome": effect * joined + noise * (rng.normal(size=users) - reluctance),
        "keen": keen,
    }
    moved = joined & (reluctance >= 0.1)
    return data | {"p_mail": chance, "p_none": 1 - chance}, moved.sum(), effect @ moved


@pytest.mark.parametrize(("noise", "effects"), [(0.05, (2, 2)), (2, (2, 2)), (0.3, (-9, 1))])
def test_the_total_s_interval_holds_the_truth(noise, effects):
    errors, covered = [], 0
    for seed in range(40):
        data, moved, total = study(seed, noise=noise, effects=effects, users=900)
        added = impact(analyze(data, covariates=["keen"], probabilities="p_", control="none"))
        errors.append(added.uptake / moved - 1)
        covered += added.interval[0] < total < added.interval[1]
    assert abs(np.mean(errors)) < 0.06 and covered >= 35


def test_it_is_only_of_users_whose_chance_of_the_control_is_known():
    data, *_ = study(0)
    assert impact(analyze(data, probabilities="p_")) is None
    assert impact(analyze(data, covariates=["keen"], control="none")) is None
    is_sure = (data["instrument"] == "mail") & (np.arange(3000) < 100)
    data |= {"p_mail": np.where(is_sure, 1, data["p_mail"]), "p_none": data["p_none"] * ~is_sure}
    assert impact(analyze(data, probabilities="p_", control="none")).users == 3000 - is_sure.sum()
