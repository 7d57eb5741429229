"""The steps from the network's logits to the pseudo-labels."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Callable, NamedTuple, cast

import torch
from torch import Tensor

from . import correction, likelihood
from .graphs import GridGraph
from .model import PottsModel
from .problem import Level, Problem

SWEEPS = 5  # on the cells of a correction, for each one on the pixels

Solve = Callable[[Problem, int], Tensor]  # minimises a problem's energy in so many steps


def pose(model: PottsModel, coupling: str, level: Level, stride: int) -> Problem:
    """The problem on a grid whose cells have `stride` pixels a side."""
    logits, seeds, images = level
    graph = model.on_cells(stride).connect(images.detach().to(logits), seeds)
    return Problem(logits.detach(), seeds, graph, model.eta, model.lam, coupling, model.potts)


def bandwidth_of(problem: Problem) -> float | Tensor:
    """That of a problem on a grid: one number, or B×1×1 where it was estimated."""
    return cast(GridGraph, problem.graph).bandwidth


class Solution(NamedTuple):
    y: Tensor  # B×K×H×W, the pseudo-labels
    problem: Problem  # the last that was solved
    mean_energy: Tensor | None = None  # given only if that problem was not on the pixels


class Plan(NamedTuple):
    """A solver's settings: the paper's problem, on the network's logits or on derived ones."""

    model: PottsModel
    coupling: str
    steps: int  # on the first grid
    strides: tuple[int, ...]  # (1,), or for a plan that corrects, (the side of a cell, 1)
    guard: float
    corrects: bool = False
    likelihood: bool = False  # the default loss's logits, in a plan that does not correct
    ink_prior: float = 0.0  # a part of those

    @property
    def is_fused(self) -> bool:
        """Whether kernels can run the whole loss. Those plans that `legacy/` makes have none."""
        return self.corrects or (self.strides == (1,) and not self.guard)

    @property
    def pixel_steps(self) -> int:
        return math.ceil(self.steps / SWEEPS) if self.corrects else self.steps

    @torch.no_grad()
    def solve(self, pixels: Level, solve: Solve) -> Solution:
        if self.corrects:
            found = self.solve_cells(correction.pool(pixels), solve)
            pixels = pixels._replace(logits=correction.corrected(pixels.logits, found))
        problem = self.pose(pixels)
        if self.likelihood:
            grey = likelihood.grey_of(pixels)
            moments, ink = likelihood.pool(pixels, grey)
            fitted = likelihood.fit(moments, ink, bandwidth_of(problem), self.ink_prior)
            problem = replace(problem, logits=likelihood.unary(pixels.logits, grey, fitted))
        return Solution(solve(problem, self.pixel_steps), problem)

    def solve_cells(
        self,
        cells: correction.Cells,
        solve: Solve,
        guard_bias: Callable[[correction.Cells, float], Tensor] = correction.guard_bias,
    ) -> correction.Correction:
        bias = guard_bias(cells, self.guard)
        level = Level(correction.cell_logits(cells, bias), cells.seeds, cells.images)
        y = solve(self.pose(level, self.strides[0]), self.steps)
        return correction.correction_from(cells, bias, y)

    def pose(self, level: Level, stride: int = 1) -> Problem:
        return pose(self.model, self.coupling, level, stride)
