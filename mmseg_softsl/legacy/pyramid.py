"""Coarse-to-fine solving, for `strides` that are 'auto' or list grids, and for a guard on pixels.

Each grid's solution overrules the next one's logits, which suits broad objects alone.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Callable, NamedTuple, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import correction
from ..core.correction import SMOOTHING as SMOOTHING
from ..core.plan import SWEEPS, Plan, Solution, Solve
from ..core.problem import FREE, PADDING, Problem, pinned
from ..core.problem import Level as Level
from ..core.scheme import TINY
from ..torch.solver import checked_strides as checked_strides
from .guard import guarded

CELLS = 32  # across a crop, on the coarsest grid of 'auto'
DETAIL = 4  # the largest stride that 'auto' ends on: few networks predict anything finer


class Stage(NamedTuple):
    """A level's problem, with the steps that it gets and the side of its cells in pixels."""

    problem: Problem
    steps: int
    stride: int

    def on_pixels(self, y: Tensor, seeds: Tensor) -> Tensor:
        """Its solution at the size of `seeds`, and equal to them on the scribbles."""
        if self.stride == 1:
            return y
        return pinned(enlarge(softened(y, self.problem.seeds), self.stride, seeds.shape[1:]), seeds)

    def solution(self, y: Tensor, seeds: Tensor) -> Solution:
        if self.stride == 1:
            return Solution(y, self.problem)
        # On a copy of the problem, so that its cached arrays are freed.
        energy = replace(self.problem).energy(
            y
        ).sum() / self.problem.free.count_nonzero().clamp_min(1)
        return Solution(self.on_pixels(y, seeds), self.problem, mean_energy=energy)


def auto_strides(height: int, width: int) -> tuple[int, ...]:
    coarsest = 2 ** round(math.log2(max(math.sqrt(height * width) / CELLS, 1)))
    return (coarsest, DETAIL) if coarsest > DETAIL else (coarsest,)


def later_steps(steps: int) -> int:
    """A level that starts from a coarser solution has only edges to settle."""
    return math.ceil(steps / SWEEPS)


def pool(level: Level, factor: int) -> Level:
    """Average all but padding. A cell is a scribble if it holds scribbles of exactly one class."""
    height, width = level.seeds.shape[1:]
    window = min(factor, height), min(factor, width)
    seeds = level.seeds[:, None].to(level.logits.dtype)
    valid = seeds != PADDING

    def total(x: Tensor) -> Tensor:
        return F.avg_pool2d(x, window, ceil_mode=True, divisor_override=1)

    count = total(valid.to(seeds)).clamp_min_(1)
    logits, images = (
        total(torch.where(valid, x, 0).to(seeds)) / count for x in (level.logits, level.images)
    )
    most = F.max_pool2d(seeds, window, ceil_mode=True)
    least = -F.max_pool2d(torch.where(seeds >= 0, -seeds, -math.inf), window, ceil_mode=True)
    return Level(logits, torch.where(least < most, FREE, most)[:, 0].long(), images)


def levels(finest: Level, strides: Sequence[int], pool: Callable = pool) -> list[Level]:
    """One for each stride, given that of the last. Each is pooled from the next."""
    found = [finest]
    for coarse, fine in zip(strides[-2::-1], strides[::-1]):
        found.insert(0, pool(found[0], coarse // fine))
    return found


def softened(y: Tensor, seeds: Tensor) -> Tensor:
    """What a level's pseudo-labels hand to a finer one. Padding hands on nothing."""
    return (y + SMOOTHING) * (seeds != PADDING)[:, None]


def enlarge(y: Tensor, factor: int, size: Sequence[int]) -> Tensor:
    """Bilinearly between the cells' centres, and back onto the simplex."""
    y = F.interpolate(y, scale_factor=factor, mode='bilinear')[..., : size[0], : size[1]] + TINY
    return y.div_(y.sum(1, keepdim=True))


def last_stage(self: Plan, pixels: Level) -> Stage:
    steps = self.steps if self.strides == (1,) else later_steps(self.steps)
    return Stage(self.pose(pixels), steps, 1)


@torch.no_grad()
def approach(self: Plan, pixels: Level, solve: Solve, pool: Callable = pool) -> Stage:
    """Solve on every grid but the last, and pose the problem of that one."""
    if self.corrects:
        found = self.solve_cells(correction.pool(pixels), solve)
        return last_stage(self, pixels._replace(logits=correction.corrected(pixels.logits, found)))
    strides = self.strides
    finest = pixels if strides[-1] == 1 else pool(pixels, strides[-1])
    if self.guard:
        finest = finest._replace(logits=guarded(finest.logits, finest.seeds, self.guard))
    stage = None
    for stride, level in zip(strides, levels(finest, strides, pool)):
        logits, steps = level.logits, self.steps
        if stage is not None:
            y = softened(solve(stage.problem, stage.steps), stage.problem.seeds)
            logits = logits + enlarge(y, stage.stride // stride, logits.shape[2:]).log_()
            steps = later_steps(steps)
        stage = Stage(self.pose(level._replace(logits=logits), stride), steps, stride)
    assert stage is not None
    return stage


class CoarseToFinePlan(Plan):
    @torch.no_grad()
    def solve(self, pixels: Level, solve: Solve) -> Solution:
        stage = approach(self, pixels, solve)
        return stage.solution(solve(stage.problem, stage.steps), pixels.seeds)


def strides_for(self: Any, height: int, width: int) -> tuple[int, ...]:
    """The grids of a `PseudoLabelSolver`."""
    if self.corrects:
        return correction.STRIDE, 1
    return auto_strides(height, width) if isinstance(self.strides, str) else self.strides


def plan_for(solver: Any, height: int, width: int) -> Plan:
    strides = strides_for(solver, height, width)
    return CoarseToFinePlan(solver.model, solver.coupling, solver.steps, strides, solver.guard)
