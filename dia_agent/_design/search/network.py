"""The policy as a trainable torch module. `_models.policy` serves the same formula in numpy."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._models.estimators.tensors import tensor
from ..._models.policy import Policy

# The basis is already flexible, so the layer only has to add a few interactions.
_UNITS = 8


class PolicyNetwork(torch.nn.Module):
    def __init__(self, start: Policy, rng: np.random.Generator) -> None:
        """Starts with the probabilities of `start`. A new hidden layer starts with no say."""
        super().__init__()
        self._start = start
        width, hidden, output = start.basis.width, start.hidden, start.output
        if width > 1 and not hidden.size:
            hidden = rng.standard_normal((width, _UNITS)) / width**0.5
            output = np.zeros((_UNITS, start.direct.shape[1]))
        self.bias = torch.nn.Parameter(tensor(start.direct[:1]))
        self.direct = torch.nn.Parameter(tensor(start.direct[1:]))
        self.hidden = torch.nn.Parameter(tensor(hidden))
        self.output = torch.nn.Parameter(tensor(output))

    def forward(self, basis: Tensor, allowed: Tensor) -> Tensor:
        """(n or 1, K) probabilities from a basis of (n or 1, d) and a mask of (n or 1, K)."""
        outputs: Tensor = self.bias
        if len(self.direct):
            inputs = torch.cat([basis, torch.tanh(basis @ self.hidden)], dim=1)
            outputs = inputs @ torch.cat([self.bias, self.direct, self.output])
        logits = outputs[:, :-1].reshape(len(outputs), 2, -1)
        everything = bool(allowed.all())
        if not everything:
            logits = torch.where(allowed[:, None, :], logits, -1e300)
        up, down = torch.softmax(logits, dim=2).unbind(dim=1)
        floor = self._start.floor
        even = floor / allowed.sum(dim=1, keepdim=True, dtype=torch.float64).clamp(min=1)
        mixed = (1 - floor) * torch.lerp(down, up, torch.sigmoid(outputs[:, -1:])) + even
        return mixed if everything and len(allowed) == 1 else mixed * allowed

    def policy(self) -> Policy:
        direct, hidden, output = (
            weights.detach().numpy().copy()
            for weights in (torch.cat([self.bias, self.direct]), self.hidden, self.output)
        )
        return replace(self._start, direct=direct, hidden=hidden, output=output)
