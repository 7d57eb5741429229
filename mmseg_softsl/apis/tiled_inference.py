"""Pseudo-labels for an image of any size, tile by tile, in bounded memory."""

from __future__ import annotations

import copy
import itertools
import math
from typing import Any, Iterator, NamedTuple, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..core import pyramid
from ..core.guard import shortfall
from ..core.inputs import seeds_of
from ..data import UNLABELLED
from ..models.losses.solver import PseudoLabelSolver
from ..models.pseudo_labels import pseudo_label
from .tiled_logits import TiledLogits, widened

_SIDE, _MARGIN = 1024, 64  # of a tile; its margin is solved too, and thrown away
_SOLVED = 2**24  # the most classes × pixels in one solve


class Tile(NamedTuple):
    rows: slice
    columns: slice
    sigma: np.ndarray
    y: np.ndarray


def _with(solver: PseudoLabelSolver, strides: Sequence[int], guard: float) -> PseudoLabelSolver:
    """A copy that ends on the pixels, since a mask should follow edges."""
    solver = copy.copy(solver)
    solver.strides, solver.guard = (*(stride for stride in strides if stride > 1), 1), guard
    return solver


class _Overview:
    """What no tile can know by itself: the guard's evidence, and the solution on coarse cells."""

    def __init__(
        self, solver: PseudoLabelSolver, rows: list[list[pyramid.Level]], cell: int
    ) -> None:
        joined = [[torch.cat(parts, -1) for parts in zip(*row)] for row in rows]
        logits, seeds, images = (torch.cat(parts, -2) for parts in zip(*joined))
        self.cell, self.bias, self.y = cell, None, None
        if solver.guard:
            self.bias = solver.guard * shortfall(logits, seeds)
        coarsest = solver.strides_for(*seeds.shape[1:])[0]
        if coarsest > pyramid.DETAIL:
            whole = _with(solver, [coarsest // cell], solver.guard)
            if whole.strides == (1,):  # else its coarser level has the cells' bandwidth already
                whole.model = solver.model.on_cells(cell)
            self.y = whole(logits, seeds.masked_fill(seeds < 0, UNLABELLED), images) + pyramid.DOUBT

    def informed(self, logits: Tensor, box: Sequence[slice]) -> Tensor:
        rows, columns = (slice(s.start // self.cell, -(-s.stop // self.cell)) for s in box)
        cells, (height, width) = (..., rows, columns), logits.shape[2:]
        if self.bias is not None:
            bias = F.interpolate(self.bias[cells], scale_factor=self.cell, mode='bilinear')
            logits = logits + bias[..., :height, :width]
        if self.y is not None:
            logits = logits + pyramid.enlarge(self.y[cells], self.cell, (height, width)).log_()
        return logits


@torch.no_grad()
def pseudo_label_tiles(
    model: Any,
    solver: PseudoLabelSolver,
    seen: Tensor,
    image: np.ndarray,
    labels: np.ndarray,
    classes: int,
) -> Iterator[Tile]:
    """`pseudo_label` for an H×W×C image, in tiles that cover it. A small image is one tile."""

    def tensors(box: tuple[slice, ...]) -> tuple[Tensor, Tensor]:
        bands = torch.from_numpy(image[box].astype(np.float32)).permute(2, 0, 1)
        return bands, torch.from_numpy(labels[box].copy())

    def pooled(box: tuple[slice, ...]) -> pyramid.Level:
        logits = network.on(box)
        bands, strokes = (each[None].to(logits.device) for each in tensors(box))
        seeds = seeds_of(strokes, logits, UNLABELLED, None)
        return pyramid.pool(pyramid.Level(logits, seeds, bands), cell)

    strides = solver.strides_for(*labels.shape)
    solver = _with(solver, strides, solver.guard)
    side = min(_SIDE, math.isqrt(_SOLVED // classes) - 2 * _MARGIN) // _MARGIN * _MARGIN
    if labels.size <= (side + 2 * _MARGIN) ** 2:
        rows, columns = (slice(0, length) for length in labels.shape)
        yield Tile(rows, columns, *pseudo_label(model, solver, seen, *tensors((rows, columns))))
        return

    network, overview = TiledLogits(model, seen, labels.shape, classes), None
    spans = [[slice(at, min(at + side, n)) for at in range(0, n, side)] for n in labels.shape]
    if solver.guard or strides[0] > pyramid.DETAIL:
        cell = next(n for n in (8, 16, 32, _MARGIN) if labels.size * classes <= _SOLVED * n**2)
        overview = _Overview(solver, [[pooled((r, c)) for c in spans[1]] for r in spans[0]], cell)
    fine = _with(solver, [stride for stride in strides if stride <= pyramid.DETAIL], 0)
    for core in itertools.product(*spans):
        box = tuple(widened(span, _MARGIN, n) for span, n in zip(core, labels.shape))
        logits = network.on(box)
        bands, strokes = (each[None].to(logits.device) for each in tensors(box))
        y = fine(overview.informed(logits, box) if overview else logits, strokes, bands)
        rows, columns = (slice(c.start - b.start, c.stop - b.start) for c, b in zip(core, box))
        soft = (x[0, :, rows, columns].cpu().numpy() for x in (logits.softmax(1), y))
        yield Tile(core[0], core[1], *soft)
