"""From numpy to torch."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..data.samples import Array


def tensor(array: Array) -> Tensor:
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
