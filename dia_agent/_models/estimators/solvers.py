"""Newton steps and linear solves for B independent problems of P parameters each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


def pull_back(outputs: Tensor, inputs: Tensor, vectors: Tensor) -> Tensor:
    """Vector-Jacobian products for (R, ...) vectors; with a gradient as `outputs`, eqn:hvp."""
    result = None
    if outputs.requires_grad:
        several = len(vectors) > 1
        (result,) = torch.autograd.grad(
            outputs,
            inputs,
            vectors if several else vectors[0],
            retain_graph=True,
            is_grads_batched=several,
            allow_unused=True,
        )
    shape = (len(vectors), *inputs.shape)
    return inputs.new_zeros(shape) if result is None else result.reshape(shape)


def conjugate_gradients(
    product: Callable[[Tensor], Tensor], right: Tensor, iterations: int
) -> Tensor:
    """Solves along the last axis. A problem stops where it converges or curves downward."""
    solution, residual, direction = torch.zeros_like(right), right, right
    norm = residual.square().sum(dim=-1, keepdim=True)
    enough = 1e-20 * norm
    for _ in range(iterations):
        image = product(direction)
        curvature = (direction * image).sum(dim=-1, keepdim=True)
        going = (curvature > 0) & (norm > enough)
        if not going.any():
            break
        step = torch.where(going, norm / curvature, 0)
        solution, residual = solution + step * direction, residual - step * image
        previous, norm = norm, residual.square().sum(dim=-1, keepdim=True)
        direction = torch.where(going, residual + norm / previous * direction, 0)
    return solution


@dataclass(frozen=True)
class Solver:
    damping: float = 1e-3
    iterations: int = 10
    dense_up_to: int = 32

    def inverse(self, gradient: Tensor, parameters: Tensor) -> Callable[[Tensor], Tensor]:
        """Multiplies (R, B, P) vectors by the inverse of the damped Hessian."""
        count, size = parameters.shape
        if size > self.dense_up_to:
            return lambda right: conjugate_gradients(
                lambda v: pull_back(gradient, parameters, v) + self.damping * v,
                right,
                self.iterations,
            )
        units = torch.eye(size, dtype=parameters.dtype)[:, None].expand(-1, count, -1)
        hessian = pull_back(gradient, parameters, units).transpose(0, 1).nan_to_num(0, 0, 0)
        values, vectors = torch.linalg.eigh(hessian)
        # Absolute curvatures keep a step going downhill where the loss is not convex.
        scaled = vectors / (values.abs() + self.damping + 1e-12)[:, None]
        return lambda right: (scaled @ (vectors.mT @ right.permute(1, 2, 0))).permute(2, 0, 1)

    def minimize(self, loss: Callable[[Tensor], Tensor], start: Tensor, steps: int) -> Tensor:
        """Newton's method with step halving on a loss from (B, P) to (B,)."""
        point = start
        for _ in range(steps):
            point = point.detach().requires_grad_()
            value = loss(point)
            (gradient,) = torch.autograd.grad(value.sum(), point, create_graph=True)
            step = self.inverse(gradient, point)(gradient.detach()[None])[0]
            with torch.no_grad():
                for _ in range(8):
                    better = (loss(point - step) <= value + 1e-12 * value.abs())[:, None]
                    if better.all():
                        break
                    step = torch.where(better, step, step / 3)
                point = torch.where(better, point - step, point)
        return point.detach()
