"""Boosted trees, by LightGBM: to predict a strong signal, and to propose rules for a faint one."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..._base.limits import LEAST_FOR_TREES
from ..data.rules import DEPTH, Condition, Rule
from ..data.samples import Array, spread

# One thread, so that results repeat and a host that forks stays safe.
_SETTINGS = {"objective": "l2", "verbose": -1, "num_threads": 1, "force_col_wise": True}
# A few thousand rows place the thresholds well. With all of them, that took most of the time.
_SETTINGS |= {"bin_construct_sample_cnt": 3_000}
# A leaf has this share of the rows, and no fewer rows than these. A smaller group could hardly
# stand out of the noise.
_LEAF_SHARE, _LEAST_LEAF = 1 / 50, 30
# Each small tree sees some of the columns and takes a small step, so that the proposals differ.
_PROPOSING = {"num_leaves": 6, "max_depth": DEPTH, "learning_rate": 0.2, "feature_fraction": 0.6}
_PROPOSING |= {"max_bin": 31}
# The chi-square of a split. Weaker ones only open the way to the splits below them.
_LEAST_GAIN = 6.0
_PREDICTING = {"learning_rate": 0.2, "max_bin": 63, "min_data_in_leaf": _LEAST_LEAF}
# This share of the rows is held out. Boosting stops when these have not gained for some rounds.
_HELD_OUT, _PATIENCE, _MOST_ROUNDS = 1 / 6, 5, 300
# The t statistic of that gain. Below it the trees are left out, as they are on long tails.
_CLEAR_GAIN = 2.0
_logger = logging.getLogger("dia_agent")


@cache
def _lightgbm() -> Any:
    """None if it cannot be loaded. Estimates are as valid without trees, only less precise."""
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        _logger.warning(
            "LightGBM cannot be loaded (%s), so intervals may be wider than they need be. Install "
            "it, and OpenMP: `apt install libgomp1` or `brew install libomp`.",
            error,
        )
        return None
    return lightgbm


def can_grow(inputs: Array, rows: int) -> bool:
    """`inputs` are the columns that trees would split on."""
    return len(inputs) > 0 and rows >= LEAST_FOR_TREES and _lightgbm() is not None


def _binned(
    columns: Array, response: Array, settings: dict[str, Any], weight: Array | None = None
) -> Any:
    """LightGBM's data set, or None if no column can be split."""
    data = _lightgbm().Dataset(columns, response, weight=weight, params=settings).construct()
    return data if any(map(data.feature_num_bin, range(columns.shape[1]))) else None


def proposed(
    columns: Array, inputs: Array, response: Array, factor: Array, rounds: int
) -> list[Rule]:
    """Rules for f in response = factor * f(x) + noise of variance 1. The clearest come first.

    `columns` are the basis's `inputs`.
    """
    if len(response) < 2 * _LEAST_LEAF:
        return []
    settings = _SETTINGS | _PROPOSING
    settings["min_data_in_leaf"] = max(int(_LEAF_SHARE * len(response)), _LEAST_LEAF)
    if (data := _binned(columns, response / factor, settings, factor**2)) is None:
        return []
    trees = _lightgbm().train(settings, data, rounds).dump_model()["tree_info"]
    found = [pair for tree in trees for pair in _paths(tree["tree_structure"], inputs, ())]
    rules = [part for _, rule in sorted(found, reverse=True) for part in _with_its_parts(rule)]
    return list(dict.fromkeys(rules))


def _paths(node: dict[str, Any], inputs: Array, path: Rule) -> Iterator[tuple[float, Rule]]:
    """The rule of each node below this one, with the gain of the split that made it."""
    if "split_feature" not in node:
        return
    for child, is_above in (("left_child", False), ("right_child", True)):
        condition = Condition(int(inputs[node["split_feature"]]), node["threshold"], is_above)
        rule = tuple(sorted((*path, condition)))
        if node["split_gain"] >= _LEAST_GAIN:
            yield node["split_gain"], rule
        yield from _paths(node[child], inputs, rule)


def _with_its_parts(rule: Rule) -> list[Rule]:
    """A tree's first split is often idle, so each rule also comes without one of its conditions."""
    parts = [rule, *filter(None, (rule[:at] + rule[at + 1 :] for at in range(len(rule))))]
    # Beside an intercept, a lone condition and its opposite are the same.
    return [part if len(part) > 1 else (part[0]._replace(is_above=True),) for part in parts]


@dataclass(frozen=True)
class Boosted:
    """A regression whose size is chosen on rows that it was not fitted to."""

    model: str
    """In LightGBM's own text."""
    inputs: Array
    scale: float

    @classmethod
    def fit(cls, basis: Array, inputs: Array, response: Array) -> Boosted | None:
        """None unless trees clearly predict the `response`, whose mean is zero."""
        if not can_grow(inputs, len(response)):
            return None
        lightgbm, scale = _lightgbm(), spread(response)
        is_held = np.random.default_rng(0).random(len(response)) < _HELD_OUT
        columns, response = basis[:, inputs], response / scale
        # More rows can fill more leaves: 8 at 1,000 rows, and 37 at 100,000.
        settings = _SETTINGS | _PREDICTING | {"num_leaves": round(0.8 * len(response) ** (1 / 3))}
        if (data := _binned(columns[~is_held], response[~is_held], settings)) is None:
            return None
        held_out = data.create_valid(columns[is_held], response[is_held])
        stopping = lightgbm.early_stopping(_PATIENCE, verbose=False)
        booster = lightgbm.train(settings, data, _MOST_ROUNDS, [held_out], callbacks=[stopping])
        predicted = booster.predict(columns[is_held], num_threads=1)
        gains = predicted * (2 * response[is_held] - predicted)
        is_clear = gains.sum() > _CLEAR_GAIN * np.linalg.norm(gains)
        return cls(booster.model_to_string(), inputs, scale) if is_clear else None

    def __call__(self, basis: Array) -> Array:
        if self._booster is None:
            return np.zeros(len(basis))
        return np.asarray(self.scale * self._booster.predict(basis[:, self.inputs], num_threads=1))

    @cached_property
    def _booster(self) -> Any:
        return _lightgbm() and _lightgbm().Booster(model_str=self.model)
