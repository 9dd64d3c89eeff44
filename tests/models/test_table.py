"""A table that is too large to keep gives the same results as one that is kept."""

import numpy as np
import pytest

from dia_agent import analyze, simulate, worlds
from dia_agent._models.data import table

from ..helpers import probability_columns


@pytest.mark.parametrize("most", [0, 10**6])
def test_a_table_is_its_matrix(monkeypatch, most):
    monkeypatch.setattr(table, "_MOST_CELLS", most)
    rng = np.random.default_rng(0)
    matrix, some = rng.normal(size=(5000, 90)), rng.integers(5000, size=3000)
    x = table.Table(matrix.__getitem__, *matrix.shape)
    for rows in (slice(None), slice(7, 4500), slice(0), some, some[:0]):
        assert np.array_equal(x[rows], matrix[rows])
    assert x @ matrix[0] == pytest.approx(matrix @ matrix[0])
    assert x.products(x) == pytest.approx(matrix.T @ matrix)
    assert x.mean(np.unique(some)) == pytest.approx(matrix[np.unique(some)].mean(axis=0))


@pytest.mark.parametrize("is_logged", [False, True])
def test_an_estimate_does_not_depend_on_what_is_kept(monkeypatch, is_logged):
    world = worlds.civ()
    data = simulate(world, world.experiment(budget=2500, search={"steps": 0}))[0].data
    names = list(world.covariates)
    roles = {"covariates": names, "effect_modifiers": names[:1]}
    roles["probabilities"] = probability_columns(world) if is_logged else None

    def figures():
        result = analyze(data, **roles)
        user = dict.fromkeys(names, 0.3)
        checks = result.textbook.effect, result.diagnostics.strength
        return *result.interval, *checks, result.effect_at(user), result.predict(user, 1)

    kept = figures()
    monkeypatch.setattr(table, "_MOST_CELLS", 0)
    assert figures() == pytest.approx(kept, rel=1e-7)
