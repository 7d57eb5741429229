"""Mirror descent through autograd: for any differentiable term, on any graph."""

from __future__ import annotations

import torch
from torch import Tensor

from ..problem import Problem
from ..scheme import TINY
from ..terms import dot

STEPS = 60
_MOMENTUM = 0.8
_LEAST_LOG = -12.0  # the least ln y; from lower down, a class could not recover in `STEPS`


def solve(problem: Problem, steps: int = STEPS) -> Tensor:
    """Returns each image's iterate of the lowest energy, which may be the start."""
    best = problem.start()
    least = previous = problem.energy(best)
    rate = 1 / (problem.lam * problem.graph.degree() + problem.eta + TINY)[:, None]
    log_y = problem.log_sigma.clamp_min(_LEAST_LOG)
    velocity = torch.zeros_like(log_y)
    for step in range(steps + 1):
        y = problem.pin(log_y.softmax(1))
        energy, gradient = problem.energy_and_gradient(y)
        best = torch.where((energy < least).view(-1, 1, 1, 1), y, best)
        least = torch.fmin(least, energy)
        if step:
            rate = rate * torch.where(energy > previous, 0.7, 1.0).view(-1, 1, 1, 1)
        previous = energy
        # Clipped, because the logarithmic terms have no bound on their slope.
        push = (rate * (dot(y, gradient)[:, None] - gradient)).clamp_(-1, 1)
        velocity = _MOMENTUM * velocity + push
        log_y = (log_y + velocity).log_softmax(1).clamp_min_(_LEAST_LOG)
    return best
