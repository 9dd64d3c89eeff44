"""The money: what has been spent, and what can still be afforded. Sums are exact decimals."""

from __future__ import annotations

from collections.abc import Iterable
from decimal import MAX_PREC, Context, Decimal
from functools import reduce

from .experiment import Experiment

_EXACT = Context(prec=MAX_PREC)  # Whatever the host has set as its own context.


class Purse:
    """40,000 messages at 0.05 cost exactly 2,000, which floats would miss."""

    def __init__(self, experiment: Experiment, spent: str = "0") -> None:
        self.spent = Decimal(spent)
        self._costs = [_exact(experiment.costs.get(name, 0.0)) for name in experiment.instruments]
        self._budget = None if experiment.cost_budget is None else _exact(experiment.cost_budget)

    def offer(self, users: int) -> tuple[int, int]:
        """How many of the next users are offered the same, and the bits of what is too dear.

        Whatever those users draw, the budget holds. Each one's offer depends only on the users
        before, so it can be logged like their own eligibility, and their probabilities stay exact.
        """
        if self._budget is None:
            return users, 0
        left = max(_EXACT.subtract(self._budget, self.spent), Decimal(0))
        too_dear = sum(1 << z for z, cost in enumerate(self._costs) if cost > left)
        dearest = max((cost for cost in self._costs if cost <= left), default=0)
        return min(users, int(_EXACT.divide_int(left, dearest))) if dearest else users, too_dear

    def pay(self, counts: Iterable[int]) -> None:
        """For this many users of each instrument."""
        pairs = zip(self._costs, counts, strict=True)
        amounts = (_EXACT.multiply(cost, count) for cost, count in pairs if cost and count)
        self.spent = reduce(_EXACT.add, amounts, self.spent)


def _exact(amount: float) -> Decimal:
    return Decimal(repr(amount))
