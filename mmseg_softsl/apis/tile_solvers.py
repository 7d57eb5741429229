"""Solvers for one tile, which first learn from the whole image what no tile can know by itself."""

from __future__ import annotations

import copy
from typing import Callable, Iterable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import correction, pyramid
from ..core.guard import shortfall
from ..core.pyramid import Level
from ..data import UNLABELLED
from ..models.losses.solver import PseudoLabelSolver

Box = Sequence[slice]
Tiles = Iterable[Iterable[Level]]  # all of an image, row by row
TileSolver = Callable[[Level, Box], Tensor]


def ending_on_pixels(solver: PseudoLabelSolver, size: Sequence[int]) -> PseudoLabelSolver:
    """A mask should follow edges, on whichever grid training ended."""
    return solver if solver.corrects else _with(solver, solver.strides_for(*size), solver.guard)


def _with(solver: PseudoLabelSolver, strides: Sequence[int], guard: float) -> PseudoLabelSolver:
    solver = copy.copy(solver)
    solver.strides, solver.guard = (*(stride for stride in strides if stride > 1), 1), guard
    return solver


def _pooled(tiles: Tiles, pool: Callable[[Level], Sequence[Tensor]]) -> list[Tensor]:
    rows = [[torch.cat(parts, -1) for parts in zip(*map(pool, row))] for row in tiles]
    return [torch.cat(parts, -2) for parts in zip(*rows)]


def _cells_in(box: Box, cell: int) -> tuple:
    return (..., *(slice(span.start // cell, -(-span.stop // cell)) for span in box))


class CorrectedTiles:
    """For the default solver. With its own cells, the tiles add up to the solve of the whole."""

    def __init__(self, solver: PseudoLabelSolver, tiles: Tiles, cell: int, counts: Tensor) -> None:
        self.solver, self.cell = solver, cell
        self.plan = solver.plan_for(cell, cell)._replace(strides=(cell, 1))
        cells = _pooled(tiles, lambda tile: correction.pool(tile, cell, counts.to(tile.logits)))
        self.correction = self.plan.solve_cells(correction.Cells(*cells), solver.solve)

    def __call__(self, tile: Level, box: Box) -> Tensor:
        part = correction.Correction(*(each[_cells_in(box, self.cell)] for each in self.correction))
        logits = correction.corrected(tile.logits, part, self.cell)
        stage = self.plan.last_stage(tile._replace(logits=logits))
        return self.solver.solve(stage.problem, stage.steps)


class CoarseToFineTiles:
    """For listed strides: the guard and the coarsest grid see the whole, and the rest a tile."""

    def __init__(self, solver: PseudoLabelSolver, tiles: Tiles, cell: int) -> None:
        strides = solver.strides_for(cell, cell)  # `ending_on_pixels` has listed them
        coarsest, self.fine = (
            strides[0],
            _with(solver, [s for s in strides if s <= pyramid.DETAIL], 0),
        )
        self.cell, self.bias, self.y = cell, None, None
        if not solver.guard and coarsest <= pyramid.DETAIL:
            return
        logits, seeds, images = _pooled(tiles, lambda tile: pyramid.pool(tile, cell))
        if solver.guard:
            self.bias = solver.guard * shortfall(logits, seeds)
        if coarsest > pyramid.DETAIL:
            whole = _with(solver, [coarsest // cell], solver.guard)
            if whole.strides == (1,):  # else its coarser level has the cells' bandwidth already
                whole.model = solver.model.on_cells(cell)
            y = whole(logits, seeds.masked_fill(seeds < 0, UNLABELLED), images)
            self.y = y + pyramid.SMOOTHING

    def __call__(self, tile: Level, box: Box) -> Tensor:
        logits, cells, (height, width) = (
            tile.logits,
            _cells_in(box, self.cell),
            tile.seeds.shape[1:],
        )
        if self.bias is not None:
            bias = F.interpolate(self.bias[cells], scale_factor=self.cell, mode='bilinear')
            logits = logits + bias[..., :height, :width]
        if self.y is not None:
            logits = logits + pyramid.enlarge(self.y[cells], self.cell, (height, width)).log_()
        return self.fine(logits, tile.seeds.masked_fill(tile.seeds < 0, UNLABELLED), tile.images)
