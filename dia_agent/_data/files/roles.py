"""Which column is what in a study. An export says most of that itself."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..._base.errors import InputError, shown
from ..._base.text import key
from ..._base.values import label
from ..columns import by_prefix
from .export_format import PROBABILITY_PREFIX, SETTINGS

ARRIVAL = "arrival"
_USER_IDS = ("unit_id", "user_id")


@dataclass(frozen=True, kw_only=True)
class Roles:
    instruments: Sequence[str]
    treatment: str
    outcome: str
    covariates: Sequence[str] = ()
    effect_modifiers: Sequence[str] = ()
    categorical: Sequence[str] = ()
    numeric: Sequence[str] = ()
    probabilities: Mapping[Any, str] | str | None = None
    cluster: str | None = None
    order: str | None = None
    control: str | None = None
    filters: Sequence[str] = ()
    """Columns that choose users. They are read like covariates."""
    is_timed: bool = False
    """Whether users are chosen by their time."""
    features: Mapping[str, Sequence[float]] = field(default_factory=dict)
    components: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """What `Nudges` made of the features."""
    cap: float | None = None
    estimator: str | None = None
    horizon: tuple[int, bool] | None = None
    """The planned users, and whether that end has come. These five are an export's."""
    is_export: bool = False
    user: str | None = None
    """The column of the users' ids, if there is one."""

    @property
    def controls(self) -> list[str]:
        """The covariates, which include every column that is named only as some kind of one."""
        kinds = [name for name in self.categorical if name not in self.instruments]
        return list(
            dict.fromkeys([*self.covariates, *self.effect_modifiers, *kinds, *self.filters])
        )

    @property
    def time_column(self) -> str | None:
        return self.order or ("assigned_at" if self.is_export else None)

    @property
    def named(self) -> list[str]:
        optional = [name for name in (self.cluster, self.order) if name is not None]
        return [*self.instruments, self.treatment, self.outcome, *self.controls, *optional]

    @property
    def probability_columns(self) -> dict[str, str]:
        """From each instrument to the column of its probability, once `among` has found them."""
        assert not isinstance(self.probabilities, str)
        return {label(name): column for name, column in (self.probabilities or {}).items()}

    def check(self) -> None:
        if not self.instruments:
            raise InputError("instrument is empty: name one column, or several")
        uses = Counter([*self.instruments, self.treatment, self.outcome, *self.controls])
        uses[self.treatment] -= self.treatment in self.instruments  # As in a direct experiment.
        for name in (name for name, count in uses.items() if count > 1):
            raise InputError(f"column {shown(name)} is given for two roles: give it one")
        for name in self.numeric:
            if name not in self.instruments or name in self.categorical:
                raise InputError(
                    f"numeric names {shown(name)}: name only instruments that are not categorical"
                )
        if self.probabilities is not None and (len(self.instruments) > 1 or self.numeric):
            raise InputError(
                "probabilities need one instrument column of categories: combine the columns into "
                "one, or leave the probabilities out and name the strata as covariates"
            )

    def among(self, names: Sequence[Any], place: object) -> Roles:
        """With what the names of the data's columns add: an export's marks, and the users' ids."""
        is_export = SETTINGS in names or (
            {ARRIVAL, "probability", "policy_version"} <= set(names)
            and any(str(name).startswith(PROBABILITY_PREFIX) for name in names)
        )
        probabilities = self.probabilities
        if probabilities is None and is_export and list(self.instruments) == ["instrument"]:
            probabilities = PROBABILITY_PREFIX
        if isinstance(probabilities, str):
            probabilities = by_prefix(names, probabilities, place)
        users = [name for wanted in _USER_IDS for name in names if key(name) == wanted]
        user = users[0] if users else None
        return replace(self, probabilities=probabilities, is_export=is_export, user=user)

    def with_settings(self, cells: Iterable[object], place: object) -> Roles:
        """With an export's covariates and modifiers, where the caller named none."""
        texts = [cell for cell in dict.fromkeys(cells) if isinstance(cell, str) and cell]
        if not texts:
            return self
        try:
            # Each row has its own nudge's components.
            settings, *_ = rows = [json.loads(text := one) for one in texts]
            components = {
                name: list(map(float, row))
                for one in rows
                for name, row in one.get("components", {}).items()
            }
            if len({len(row) for row in components.values()}) > 1:  # From different versions.
                components = {}
            caps = {key(name): float(cap) for name, cap in settings.get("caps", {}).items()}
            kinds = {key(name): kind for name, kind in settings["covariates"].items()}
            modifiers = {key(name) for name in settings["effect_modifiers"]}
            estimator = str(settings["estimator"])
            planned = settings.get("planned_users")
            horizon = (max(int(planned), 1), bool(settings["has_ended"])) if planned else None
            features = {
                name: list(map(float, row)) for name, row in settings.get("features", {}).items()
            }
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
            raise InputError(
                f"the column {SETTINGS} of {place} holds {shown(text)}: export again, or delete it"
            ) from None
        covariates = replace(self, filters=()).controls or list(settings["covariates"])
        categories = [name for name in covariates if kinds.get(key(name)) == "category"]
        return replace(
            self,
            covariates=covariates,
            effect_modifiers=self.effect_modifiers
            or [n for n in covariates if key(n) in modifiers],
            categorical=[*self.categorical, *categories],
            control=self.control or settings.get("control"),
            features=features,
            components=components,
            cap=caps.get(key(self.outcome)),
            estimator=estimator,
            horizon=horizon,
        )
