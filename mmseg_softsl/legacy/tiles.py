"""What `label` needs to solve a large image in tiles, for all `strides` but 'corrected'."""

from __future__ import annotations

import copy
from typing import Sequence

import torch.nn.functional as F
from torch import Tensor

from ..apis.tile_solvers import Box, Tiles, cells_in, pooled_tiles
from ..core.problem import Level
from ..data import UNLABELLED
from ..models.losses.solver import PseudoLabelSolver
from . import pyramid
from .guard import shortfall


def _with(solver: PseudoLabelSolver, strides: Sequence[int], guard: float) -> PseudoLabelSolver:
    solver = copy.copy(solver)
    solver.strides, solver.guard = (*(stride for stride in strides if stride > 1), 1), guard
    return solver


def ending_on_pixels(solver: PseudoLabelSolver, size: Sequence[int]) -> PseudoLabelSolver:
    return _with(solver, pyramid.strides_for(solver, *size), solver.guard)


class CoarseToFineTiles:
    """For listed strides: the guard and the coarsest grid see the whole, and the rest a tile."""

    def __init__(self, solver: PseudoLabelSolver, tiles: Tiles, cell: int) -> None:
        strides = pyramid.strides_for(solver, cell, cell)  # `ending_on_pixels` has listed them
        coarsest, self.fine = (
            strides[0],
            _with(solver, [s for s in strides if s <= pyramid.DETAIL], 0),
        )
        self.cell, self.bias, self.y = cell, None, None
        if not solver.guard and coarsest <= pyramid.DETAIL:
            return
        logits, seeds, images = pooled_tiles(tiles, lambda tile: pyramid.pool(tile, cell))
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
            cells_in(box, self.cell),
            tile.seeds.shape[1:],
        )
        if self.bias is not None:
            bias = F.interpolate(self.bias[cells], scale_factor=self.cell, mode='bilinear')
            logits = logits + bias[..., :height, :width]
        if self.y is not None:
            logits = logits + pyramid.enlarge(self.y[cells], self.cell, (height, width)).log_()
        return self.fine(logits, tile.seeds.masked_fill(tile.seeds < 0, UNLABELLED), tile.images)
