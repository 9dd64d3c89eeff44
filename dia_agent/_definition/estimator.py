"""The interface of a two-stage estimator. Importing it does not load torch."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

from .._base.errors import InputError

if TYPE_CHECKING:
    from torch import Tensor


class Batch(NamedTuple):
    """The rows of one sample, as float64 tensors.

    Attributes:
        covariates: (rows, columns): numbers standardized, categories as dummies, no intercept.
        instrument: (rows, instruments), one-hot.
        treatment: (rows,)
        outcome: (rows,)
    """

    covariates: Tensor
    instrument: Tensor
    treatment: Tensor
    outcome: Tensor


class Estimator(ABC):
    """A two-stage estimator, given by two torch losses.

    Their gradients are the paper's moment conditions q and m. Each stage's parameters are one
    flat tensor. The methods run under `torch.vmap`, so they must not change a tensor in place or
    branch on its values.

    Attributes:
        ridge: each stage minimizes the sum of its losses plus `ridge / 2` times its squared norm.
    """

    ridge: float = 1e-3

    @abstractmethod
    def initial(self, columns: list[str], instruments: int) -> tuple[Tensor, Tensor]:
        """Both stages' starting parameters, for these `columns` and so many `instruments`."""

    @abstractmethod
    def first_loss(self, first: Tensor, batch: Batch) -> Tensor:
        """The loss of each row of the `batch`, for the treatment's model with weights `first`."""

    @abstractmethod
    def second_loss(self, second: Tensor, first: Tensor, batch: Batch) -> Tensor:
        """The same for the outcome's model: weights `second`, given `first`, on the `batch`."""

    @abstractmethod
    def predict(self, second: Tensor, covariates: Tensor, treatment: Tensor) -> Tensor:
        """Each row's outcome under the weights `second`, at its `covariates` and `treatment`."""


class StoredEstimator(Estimator):
    """Stands for the user's own in a definition that was read from the log, which holds no code."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "this experiment has an estimator of your own, and the log holds no code: "
            "open the agent with your own definition to re-optimize"
        )

    initial = first_loss = second_loss = predict = _refuse
