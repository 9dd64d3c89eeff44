"""What a good data scientist does without us: a fixed split, analyzed with cross-fitted learners.

Half of the users get the control. One model predicts the outcome and one the treatment. The
instrument is the nudge times who responds to it, by an R-learner: once for all nudges together, and
once for each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import lightgbm
import numpy as np

from .people import COUNTRIES, PLANS, Array, People, Users

FOLDS = 5
Learner = Callable[[Array, Array, Array, bool], Callable[[Array], Array]]


def boosted(x: Array, y: Array, weight: Array, is_faint: bool) -> Callable[[Array], Array]:
    """Stopped early on a fifth of the rows. A faint signal gets small trees with large leaves."""
    settings = {"verbose": -1, "num_threads": 1, "learning_rate": 0.1, "num_leaves": 31}
    if is_faint:
        settings |= {"num_leaves": 4, "min_data_in_leaf": max(len(y) // 40, 20)}
    held = np.arange(len(y)) % 5 == 0
    data = lightgbm.Dataset(x[~held], y[~held], weight=weight[~held])
    valid = data.create_valid(x[held], y[held], weight=weight[held])
    stopping = lightgbm.early_stopping(15, verbose=False)
    booster = lightgbm.train(settings, data, 500, [valid], callbacks=[stopping])
    return lambda rows: booster.predict(rows, num_threads=1)


def network(x: Array, y: Array, weight: Array, is_faint: bool) -> Callable[[Array], Array]:
    """Two hidden layers in torch, stopped early in the same way."""
    import torch

    torch.manual_seed(0)
    torch.set_num_threads(1)
    centre, scale, level, units = x.mean(axis=0), x.std(axis=0), y.mean(), 16 if is_faint else 64
    inputs, target, weights = (
        torch.tensor(one, dtype=torch.float32)
        for one in ((x - centre) / scale, (y - level) / y.std(), weight / weight.mean())
    )
    linear, relu = torch.nn.Linear, torch.nn.ReLU
    model = torch.nn.Sequential(
        linear(x.shape[1], units), relu(), linear(units, units), relu(), linear(units, 1)
    )
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.003, weight_decay=0.3)

    def loss(rows: torch.Tensor) -> torch.Tensor:
        return (weights[rows] * (model(inputs[rows])[:, 0] - target[rows]) ** 2).mean()

    rows, history = torch.arange(len(y)), []
    training, held = rows[rows % 5 > 0], rows[rows % 5 == 0]
    while len(history) < 3 or len(history) - np.argmin([one for one, _ in history]) <= 3:
        for batch in training[torch.randperm(len(training))].split(512):
            optimizer.zero_grad()
            loss(batch).backward()
            optimizer.step()
        state = {name: value.clone() for name, value in model.state_dict().items()}
        history.append((loss(held).item(), state))
    model.load_state_dict(min(history, key=lambda pair: pair[0])[1])

    def predict(new: Array) -> Array:
        outputs = model(torch.tensor((new - centre) / scale, dtype=torch.float32))
        return level + y.std() * outputs[:, 0].detach().numpy()

    return predict


def matrix(users: Users) -> Array:
    numbers = [users[name] for name, kind in People.covariates.items() if kind == "number"]
    plans, countries = ([users[name] == one for one in levels] for name, levels in _CATEGORIES)
    return np.column_stack([*numbers, *plans, *countries]).astype(np.float32)


_CATEGORIES = ("plan", PLANS), ("country", COUNTRIES)


def analyses(
    x: Array, z: Array, treatment: Array, outcome: Array, learner: Learner
) -> Iterator[tuple[float, float]]:
    """The effect and its standard error: with the nudges pooled, and then with each apart."""
    fold, everybody = np.arange(len(z)) * FOLDS // len(z), np.ones(len(z), bool)

    def out_of_fold(y: Array, weight: Array, rows: Array, is_faint: bool) -> Array:
        predicted = np.empty(len(z))
        for index in range(FOLDS):
            seen = rows & (fold != index)
            model = learner(x[seen], y[seen], weight[seen], is_faint)
            predicted[fold == index] = model(x[fold == index])
        return predicted

    def solved(instrument: Array) -> tuple[float, float]:
        effect = instrument @ y / (instrument @ a)
        return effect, np.linalg.norm(instrument * (y - effect * a)) / abs(instrument @ a)

    ones, nudged = np.ones(len(z)), (z > 0) - 0.5
    y, a = (one - out_of_fold(one, ones, everybody, False) for one in (outcome, treatment))
    lift = out_of_fold(a / nudged, ones, everybody, True)
    yield solved(nudged * lift)
    # Each nudge's users, against what the model of all users expects of them.
    table = np.column_stack([out_of_fold(a, ones, z == arm, True) for arm in range(z.max() + 1)])
    shares = np.append(0.5, np.full(z.max(), 0.5 / z.max()))
    yield solved(table[np.arange(len(z)), z] - table @ shares)
