"""Solvers for one tile, which first learn from the whole image what no tile can know by itself."""

from __future__ import annotations

from typing import Callable, Iterable, Sequence

import torch
from torch import Tensor

from ..core import correction
from ..core.extensions import EXTENSIONS
from ..core.problem import Level
from ..models.losses.solver import PseudoLabelSolver

Box = Sequence[slice]
Tiles = Iterable[Iterable[Level]]  # all of an image, row by row
TileSolver = Callable[[Level, Box], Tensor]


def ending_on_pixels(solver: PseudoLabelSolver, size: Sequence[int]) -> PseudoLabelSolver:
    """A mask should follow edges, so a solver that ends on cells goes on to the pixels."""
    return solver if solver.corrects else EXTENSIONS['ending_on_pixels'](solver, size)


def pooled_tiles(tiles: Tiles, pool: Callable[[Level], Sequence[Tensor]]) -> list[Tensor]:
    rows = [[torch.cat(parts, -1) for parts in zip(*map(pool, row))] for row in tiles]
    return [torch.cat(parts, -2) for parts in zip(*rows)]


def cells_in(box: Box, cell: int) -> tuple:
    return (..., *(slice(span.start // cell, -(-span.stop // cell)) for span in box))


class CorrectedTiles:
    """For the default solver. With its own cells, the tiles add up to the solve of the whole."""

    def __init__(self, solver: PseudoLabelSolver, tiles: Tiles, cell: int, counts: Tensor) -> None:
        self.solver, self.cell = solver, cell
        self.plan = solver.plan_for(cell, cell)._replace(strides=(cell, 1))
        cells = pooled_tiles(
            tiles, lambda tile: correction.pool(tile, cell, counts.to(tile.logits))
        )
        self.correction = self.plan.solve_cells(correction.Cells(*cells), solver.solve)

    def __call__(self, tile: Level, box: Box) -> Tensor:
        part = correction.Correction(*(each[cells_in(box, self.cell)] for each in self.correction))
        logits = correction.corrected(tile.logits, part, self.cell)
        problem = self.plan.pose(tile._replace(logits=logits))
        return self.solver.solve(problem, self.plan.pixel_steps)


def tile_solver(solver: PseudoLabelSolver, tiles: Tiles, cell: int, counts: Tensor) -> TileSolver:
    """`counts` (1×K) are each class's scribbled pixels in the whole image."""
    if solver.corrects:
        return CorrectedTiles(solver, tiles, cell, counts)
    return EXTENSIONS['coarse_to_fine_tiles'](solver, tiles, cell)
