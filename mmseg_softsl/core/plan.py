"""What one call solves: on which grids, for how long, and under which guard."""

from __future__ import annotations

from typing import Callable, NamedTuple

import torch
from torch import Tensor

from . import correction, pyramid
from .guard import guarded
from .model import PottsModel
from .problem import Problem


def pose(model: PottsModel, coupling: str, level: pyramid.Level, stride: int) -> Problem:
    logits, seeds, images = level
    graph = model.on_cells(stride).connect(images.detach().to(logits), seeds)
    return Problem(logits.detach(), seeds, graph, model.eta, model.lam, coupling, model.potts)


class Plan(NamedTuple):
    model: PottsModel
    coupling: str
    steps: int  # on the first grid
    strides: tuple[int, ...]
    guard: float
    corrects: bool = False  # whether the first of two grids only corrects the second, the pixels

    @property
    def is_fused(self) -> bool:
        """Whether kernels run the whole loss, as for the default and for the paper's problem."""
        return self.corrects or (self.strides == (1,) and not self.guard)

    def solve_cells(
        self,
        cells: correction.Cells,
        solve: Callable[[Problem, int], Tensor],
        guard_bias: Callable[[correction.Cells, float], Tensor] = correction.guard_bias,
    ) -> correction.Correction:
        bias = guard_bias(cells, self.guard)
        level = pyramid.Level(correction.cell_logits(cells, bias), cells.seeds, cells.images)
        y = solve(pose(self.model, self.coupling, level, self.strides[0]), self.steps)
        return correction.correction_from(cells, bias, y)

    def last_stage(self, pixels: pyramid.Level) -> pyramid.Stage:
        """On the pixels, once the cells have had their say, if there are any."""
        problem = pose(self.model, self.coupling, pixels, 1)
        steps = self.steps if self.strides == (1,) else pyramid.later_steps(self.steps)
        return pyramid.Stage(problem, steps, 1)

    @torch.no_grad()
    def approach(
        self,
        pixels: pyramid.Level,
        solve: Callable[[Problem, int], Tensor],
        pool: Callable = pyramid.pool,
    ) -> pyramid.Stage:
        """Solve on every grid but the last, and pose the problem of that one."""
        if self.corrects:
            found = self.solve_cells(correction.pool(pixels), solve)
            logits = correction.corrected(pixels.logits, found)
            return self.last_stage(pixels._replace(logits=logits))
        strides = self.strides
        finest = pixels if strides[-1] == 1 else pool(pixels, strides[-1])
        if self.guard:
            finest = finest._replace(logits=guarded(finest.logits, finest.seeds, self.guard))
        stage = None
        for stride, level in zip(strides, pyramid.levels(finest, strides, pool)):
            logits, steps = level.logits, self.steps
            if stage is not None:
                y = pyramid.softened(solve(stage.problem, stage.steps), stage.problem.seeds)
                logits = (
                    logits + pyramid.enlarge(y, stage.stride // stride, logits.shape[2:]).log_()
                )
                steps = pyramid.later_steps(steps)
            problem = pose(self.model, self.coupling, level._replace(logits=logits), stride)
            stage = pyramid.Stage(problem, steps, stride)
        assert stage is not None
        return stage
