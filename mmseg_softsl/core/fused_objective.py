"""The solve and the loss of `objective.py` together, in the CPU kernels."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from . import backends
from .objective import Terms
from .problem import Problem
from .pyramid import Stage, softened


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, logits: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        (gradient,) = ctx.saved_tensors
        # Upstream is 1 unless the loss is scaled, and then no second array is needed.
        return gradient if upstream == 1 else gradient * upstream, None, None


def fused_network_loss(
    logits: Tensor, problem: Problem, sweeps: int, weights: Tensor, free_weight: Tensor
) -> Terms:
    """The solve and `network_loss` in one pass of the CPU kernel."""
    scribble, coupling, energy, gradient = backends.load('numba').solve_and_differentiate(
        problem, sweeps, weights, float(free_weight)
    )
    loss = _KnownGradient.apply(logits, scribble + free_weight * coupling, gradient)
    return Terms(loss, scribble, coupling, energy)


def fused_staged_loss(
    logits: Tensor, seeds: Tensor, stage: Stage, weights: Tensor, free_weight: Tensor
) -> Terms:
    """The last stage's solve and `staged_network_loss` under H_CCE, in the CPU kernels."""
    kernels = backends.load('numba')
    y, energy = kernels.solve_and_measure(stage.problem, stage.steps)
    y = y if stage.stride == 1 else softened(y, stage.problem.seeds)
    scribble, coupling, gradient = kernels.couple(
        logits, seeds, y, stage.stride, weights, float(free_weight)
    )
    loss = _KnownGradient.apply(logits, scribble + free_weight * coupling, gradient)
    return Terms(loss, scribble, coupling, energy)
