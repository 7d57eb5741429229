"""Pseudo-labels for an image of any size, tile by tile, in bounded memory."""

from __future__ import annotations

import itertools
import math
from typing import Any, Iterator, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.inputs import check_label_range, seeds_of
from ..core.problem import Level
from ..data import UNLABELLED
from ..models.losses.solver import PseudoLabelSolver
from ..models.pseudo_labels import pseudo_label
from .tile_solvers import ending_on_pixels, tile_solver
from .tiled_logits import TiledLogits, widened

_SIDE, _MARGIN = 1024, 64  # of a tile; its margin is solved too, and thrown away
_SOLVED = 2**24  # the most classes × pixels in one solve


class Tile(NamedTuple):
    rows: slice
    columns: slice
    sigma: np.ndarray
    y: np.ndarray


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

    def read(box: tuple[slice, ...]) -> Level:
        logits = network.on(box)
        bands, strokes = (each[None].to(logits.device) for each in tensors(box))
        return Level(logits, seeds_of(strokes, logits, UNLABELLED, None), bands)

    solver = ending_on_pixels(solver, labels.shape)
    side = min(_SIDE, math.isqrt(_SOLVED // classes) - 2 * _MARGIN) // _MARGIN * _MARGIN
    if labels.size <= (side + 2 * _MARGIN) ** 2:
        rows, columns = (slice(0, length) for length in labels.shape)
        yield Tile(rows, columns, *pseudo_label(model, solver, seen, *tensors((rows, columns))))
        return

    # Checked here, as the tiles' solvers index by the labels.
    counts = torch.tensor(np.bincount(labels[labels != UNLABELLED], minlength=classes))
    check_label_range(0, len(counts) - 1, classes, UNLABELLED)
    network = TiledLogits(model, seen, labels.shape, classes)
    spans = [[slice(at, min(at + side, n)) for at in range(0, n, side)] for n in labels.shape]
    tiles = ((read((rows, columns)) for columns in spans[1]) for rows in spans[0])
    cell = next(n for n in (8, 16, 32, _MARGIN) if labels.size * classes <= _SOLVED * n**2)
    solve = tile_solver(solver, tiles, cell, counts[None])
    for core in itertools.product(*spans):
        box = tuple(widened(span, _MARGIN, n) for span, n in zip(core, labels.shape))
        tile = read(box)
        rows, columns = (slice(c.start - b.start, c.stop - b.start) for c, b in zip(core, box))
        soft = (x[0, :, rows, columns] for x in (tile.logits.softmax(1), solve(tile, box)))
        yield Tile(core[0], core[1], *(x.cpu().numpy() for x in soft))
