"""Holds a backend's kernels against the portable path, on small generated cases."""

from __future__ import annotations

from types import ModuleType
from typing import Iterator

import torch
from torch import Tensor

from . import objective
from .inputs import full_precision
from .model import PottsModel
from .neighbourhoods import Grid4
from .plan import Plan, pose
from .problem import FREE
from .pyramid import Level
from .scribbles import Scribbles
from .solvers import sweep

_REDUCTION = objective.Reduction('capped', 30, 0.5)
_SMALL, _LARGE = (7, 19), (94, 97)


def _case(size: tuple[int, int], classes: int, dtype: torch.dtype, device: torch.device) -> Level:
    generator = torch.Generator().manual_seed(0)  # its own, to leave the run's random numbers alone
    logits = 2 * torch.randn(2, classes, *size, generator=generator, dtype=torch.float32)
    images = 20 * torch.rand(2, 3, *size, generator=generator, dtype=torch.float32)
    seeds = torch.full((2, *size), FREE)
    seeds[:, 1, :9], seeds[:, 5, 9:] = 0, classes - 1
    return Level(logits.to(device, dtype), seeds.to(device), images.to(device))


def _require_close(what: str, found: Tensor, expected: Tensor, tolerance: float) -> None:
    # Summed, because rounding can tip a single pixel's safeguard the other way.
    gap = float((found.float() - expected).abs().sum() / expected.abs().sum())
    if not gap < tolerance:
        raise ArithmeticError(f'its {what} differs from the portable path by a share of {gap:.2g}')


def try_solver(
    kernels: ModuleType, device: torch.device, classes: int, coupling: str, potts: str
) -> None:
    model = PottsModel(0.3, 6.0, potts, 9.0, Grid4())
    problem = pose(model, coupling, _case(_SMALL, classes, torch.float32, device), 1)
    _require_close('solution', kernels.solve(problem, 3), sweep.solve(problem, 3), 2e-3)


def loss_cases(
    device: torch.device, classes: int, coupling: str, potts: str, dtype: torch.dtype
) -> Iterator[tuple[Level, Plan | None]]:
    """Between them they run every binary that any plan can, at any size."""
    model = PottsModel(0.3, 6.0, potts, 9.0, Grid4())
    small, large = (_case(size, classes, dtype, device) for size in (_SMALL, _LARGE))
    yield small, None
    for case, strides, guard in [
        (small, (1,), 0),
        (large, (1,), 0),
        (small, (1,), 1),
        (small, (2, 1), 0),
        (large, (8, 2), 1),
    ]:
        yield case, Plan(model, coupling, 2, strides, guard)


def _portable_loss(
    logits: Tensor, scribbles: Scribbles, images: Tensor, plan: Plan | None
) -> Tensor:
    seeds, weights = scribbles.seeds, scribbles.weights
    if plan is None:
        return objective.scribble_loss(logits, seeds, weights)
    stage = plan.approach(Level(logits.detach(), seeds, images), sweep.solve)
    y = sweep.solve(stage.problem, stage.steps)
    free_weight = plan.model.eta / _REDUCTION.divisor(logits, seeds)
    return objective.staged_network_loss(logits, seeds, stage, y, weights, free_weight).loss


def try_loss(fused: ModuleType, case: Level, plan: Plan | None) -> None:
    with torch.enable_grad(), full_precision(case.logits.device):
        given, exact = (x.detach().requires_grad_() for x in (case.logits, case.logits.float()))
        scribbles = Scribbles(case.seeds, given.shape[1], FREE)
        found = fused.network_loss(given, scribbles, case.images, plan, _REDUCTION, 1).loss
        expected = _portable_loss(exact, scribbles, case.images, plan)
        _require_close('loss', found.detach(), expected.detach(), 2e-3)
        # Scaled, as in training, or a gradient in float16 would underflow.
        ours, theirs = torch.autograd.grad(1024 * (found + expected), [given, exact])
        _require_close('gradient', ours, theirs, 1e-2)
