"""As `retired.py`, for what needs torch."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..core import backends
from ..core.objective import Terms, Totals, staged_network_loss
from ..core.problem import Problem
from ..core.pyramid import Stage


def backend_for(self: Any, problem: Problem) -> str:
    return self.backend_of(problem.logits)


def misfit(logits: Tensor, seeds: Tensor) -> Tensor:
    totals = Totals.of(logits, seeds)
    return totals.nll / totals.scribbled.clamp_min(1)


def fused_network_loss(
    logits: Tensor, problem: Problem, sweeps: int, weights: Tensor, free_weight: Tensor
) -> Terms:
    return fused_staged_loss(logits, problem.seeds, Stage(problem, sweeps, 1), weights, free_weight)


def fused_staged_loss(
    logits: Tensor, seeds: Tensor, stage: Stage, weights: Tensor, free_weight: Tensor
) -> Terms:
    y = backends.load('numba').solve(stage.problem, stage.steps)
    return staged_network_loss(logits, seeds, stage, y, weights, free_weight)
