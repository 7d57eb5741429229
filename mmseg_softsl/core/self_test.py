"""Compares a backend's kernels with the portable path, on small generated cases."""

from __future__ import annotations

from functools import partial
from types import ModuleType
from typing import Iterator

import torch
from torch import Tensor

from . import correction, objective
from .inputs import full_precision
from .model import PottsModel
from .neighbourhoods import Grid4
from .plan import Plan, pose
from .problem import FREE, PADDING, Level, Problem
from .reductions import Reduction
from .scribbles import Scribbles, scribble_loss
from .solvers import sweep

_REDUCTION, _STRENGTH = Reduction('capped', 30, 0.5), 0.7
_SMALL, _LARGE = (7, 19), (67, 71)


def _case(size: tuple[int, int], classes: int, dtype: torch.dtype, device: torch.device) -> Level:
    generator = torch.Generator().manual_seed(0)  # its own, to leave the run's random numbers alone
    logits = 2 * torch.randn(2, classes, *size, generator=generator, dtype=torch.float32)
    images = 20 * torch.rand(2, 3, *size, generator=generator, dtype=torch.float32)
    seeds = torch.full((2, *size), FREE)
    seeds[:, 1, :9], seeds[:, 5, 9:] = 0, classes - 1
    seeds[1, size[0] - 1 :] = seeds[1, :, 2 * size[1] // 3 :] = PADDING
    return Level(logits.to(device, dtype), seeds.to(device), images.to(device))


def _require_close(what: str, found: Tensor, expected: Tensor, tolerance: float) -> None:
    # Summed, because rounding can tip a single pixel's safeguard the other way.
    gap = float((found.float() - expected).abs().sum() / expected.abs().sum())
    if not gap < tolerance:
        raise ArithmeticError(f'its {what} differs from the portable path by a share of {gap:.2g}')


def solver_cases(
    device: torch.device, classes: int, coupling: str, potts: str
) -> Iterator[Problem]:
    model = PottsModel(0.3, 6.0, potts, 9.0, Grid4())
    for size in _SMALL, _LARGE:
        yield pose(model, coupling, _case(size, classes, torch.float32, device), 1)


def loss_cases(
    device: torch.device, classes: int, coupling: str, potts: str, dtype: torch.dtype
) -> Iterator[tuple[Level, Plan | None]]:
    """With `solver_cases`, they run every binary that any plan can, at any size."""
    model = PottsModel(0.3, 6.0, potts, 9.0, Grid4())
    small, large = (_case(size, classes, dtype, device) for size in (_SMALL, _LARGE))
    yield small, None
    for case in small, large:
        yield case, Plan(model, coupling, 1, (1,), 0)
        yield case, Plan(model, coupling, 1, (1,), 0, likelihood=True, ink_prior=5)
        yield case, Plan(model, coupling, 2, (correction.STRIDE, 1), 7, corrects=True)


def try_solver(
    kernels: ModuleType, device: torch.device, classes: int, coupling: str, potts: str
) -> None:
    for problem, sweeps in zip(solver_cases(device, classes, coupling, potts), (3, 1)):
        real = problem.seeds[:, None] != PADDING
        found, expected = (each.solve(problem, sweeps) * real for each in (kernels, sweep))
        _require_close('solution', found, expected, 2e-3)


def _portable_loss(
    logits: Tensor,
    scribbles: Scribbles,
    images: Tensor,
    plan: Plan | None,
) -> Tensor:
    if plan is None:
        return scribble_loss(logits, scribbles.seeds, scribbles.weights, scribbles.offsets)
    solution = plan.solve(Level(logits.detach(), scribbles.seeds, images), sweep.solve)
    return objective.portable_loss(logits, scribbles, solution, _REDUCTION, _STRENGTH).loss


def try_loss(fused: ModuleType, case: Level, plan: Plan | None) -> None:
    with torch.enable_grad(), full_precision(case.logits.device):
        given, exact = (x.detach().requires_grad_() for x in (case.logits, case.logits.float()))
        labels, valid = case.seeds.clamp_min(FREE), case.seeds != PADDING
        classes = given.shape[1]
        offsets = torch.linspace(-2, 0, classes, device=given.device, dtype=torch.float32)
        # Each path derives its own seeds and weights.
        scribbles = partial(Scribbles, labels, classes, FREE, valid, offsets=offsets)
        outcome = fused.network_loss(given, scribbles(), case.images, plan, _REDUCTION, _STRENGTH)
        found = outcome.loss
        expected = _portable_loss(exact, scribbles(), case.images, plan)
        _require_close('loss', found.detach(), expected.detach(), 2e-3)
        # Scaled, as in training, or a gradient in float16 would underflow.
        ours, theirs = torch.autograd.grad(2**15 * (found + expected), [given, exact])
    _require_close('gradient', ours, theirs, 1e-2)
    if plan:  # apart, since the scribbles' gradient is so much larger that it would hide a fault
        free = case.seeds[:, None] == FREE
        _require_close('gradient on unlabelled pixels', ours * free, theirs * free, 2e-2)
