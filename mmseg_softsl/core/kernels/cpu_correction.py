"""The CPU kernel's twins of the functions in `correction.py`."""

from __future__ import annotations

import numpy as np

from ..correction import LIKENESS, REACH, STRIDE
from ..problem import PADDING
from ..scheme import TINY, Form
from .cpu_cache import cached
from .cpu_cells import add_softmax, add_up_cells, enlarged, interpolate_rows, prefetch_below
from .cpu_ring import Layout, Y, aligned, half_row, load_both, store_both
from .cpu_softmax import exponentiate, normalise
from .simd import WIDTH, compiled, inlined, pair


@cached
def pool_rows(
    first: int,
    last: int,
    pitch: int,
    given: tuple,
    counts: np.ndarray,
    cells: tuple,
    nll: np.ndarray,
) -> None:
    """Rows `first` to `last` of one image's cells.

    Args:
        pitch: Of the working rows, which must hold whole pairs of vectors.
        given: Logits (K×H×W), seeds and bands.
        counts: Each class's scribbles.
        cells: The fields of `Cells`, to write.
        nll: Σ −ln σ[ȳ] of each row of cells; zeros on entry.
    """
    (logits, seeds, image), (sigma, misses, colours, valid) = given, cells
    (classes, height, width), bands = logits.shape, len(image)
    votes = 1 / (np.maximum(counts, 1) * np.sqrt(np.maximum(np.count_nonzero(counts), 1)))
    planes = aligned((classes + 1) * pitch).reshape(-1, pitch)
    sums = aligned((classes + bands + 1) * pitch).reshape(-1, pitch)  # σ, the bands, the area
    kept, missed = aligned(pitch), np.empty((sigma.shape[2], classes), np.float32)
    areas = np.empty(sigma.shape[2], np.float32)
    for cell_row in range(first, last):
        sums[:], missed[:] = 0, 0
        for row in range(cell_row * STRIDE, min((cell_row + 1) * STRIDE, height)):
            line, area = seeds[row], sums[-1]
            for x in range(width):
                kept[x] = line[x] != PADDING
                area[x] += kept[x]
            for band in range(bands):
                source, total = image[band, row], sums[classes + band]
                for x in range(width):
                    total[x] += source[x] if kept[x] else np.float32(0)
            add_softmax(logits, row, kept, planes, sums)
            for x in range(width):
                seed = line[x]
                if seed >= 0:
                    nll[cell_row] += planes[classes, x] - logits[seed, row, x]
                    own, vote = missed[x // STRIDE], np.float32(votes[seed])
                    own[seed] += vote
                    for k in range(classes):
                        own[k] -= vote * planes[k, x]

        add_up_cells(sums[-1], areas)
        valid[0, cell_row] = np.minimum(areas, 1)
        for plane in range(classes + bands):
            mean = sigma[plane, cell_row] if plane < classes else colours[plane - classes, cell_row]
            add_up_cells(sums[plane], mean)
            for cell in range(len(areas)):
                mean[cell] /= max(areas[cell], np.float32(1))
        misses[:, cell_row] = missed.T


@cached
def spread_misses(misses: np.ndarray, valid: np.ndarray, strength: float, bias: np.ndarray) -> None:
    """One image's `guard_bias`, into zeros. Most cells have no scribble, and are skipped."""
    classes, height, width = misses.shape
    middle, variance = max(height, width), REACH**2 * max(valid.sum(), 1)
    gaussian = np.exp(np.arange(-middle, middle) ** 2 / (-2 * variance)).astype(np.float32)
    across = np.empty(width, np.float32)
    for row in range(height):
        drawn = np.flatnonzero(np.abs(misses[:, row]).sum(0))
        for k in range(classes if len(drawn) else 0):
            across[:] = 0
            for column in drawn:
                _add_scaled(across, gaussian[middle - column :], misses[k, row, column])
            for other in range(height):
                _add_scaled(bias[k, other], across, gaussian[middle + other - row])
    bias *= np.float32(strength) * valid


@inlined
def _add_scaled(total: np.ndarray, line: np.ndarray, scale: float) -> None:
    for x in range(len(total)):
        total[x] += scale * line[x]


@compiled
def correct_row(
    ring: np.ndarray,
    layout: Layout,
    form: Form,
    row: int,
    logits: np.ndarray,
    fields: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Correct the logits that lie in a row's planes for σ, and keep the network's own σ.

    `cells` is working memory for `interpolate_rows`.
    """
    classes, predicted, even = layout.classes, layout.predicted, half_row(layout, row, 0)
    interpolate_rows(fields, row, cells)
    for h in range(0, layout.span, WIDTH):
        at = even + h
        divisor = exponentiate(ring, layout, form, at, predicted)
        dot, square, cell_square = pair(0), pair(0), pair(0)
        for k in range(classes):
            prefetch_below(logits, k, row, 2 * h)
            sigma = normalise(ring, layout, form, at, predicted + k, divisor)[0]
            cell = enlarged(cells, k, h)
            dot, square = dot + sigma * cell, square + sigma * sigma
            cell_square += cell * cell
        squared_cosine = dot * dot / (square * cell_square + TINY)
        likeness = squared_cosine
        for _ in range(LIKENESS - 1):
            likeness *= squared_cosine
        scale = 1 / (enlarged(cells, 3 * classes, h) + TINY)
        for k in range(classes):
            prefetch_below(logits, k, row, 2 * h + WIDTH)
            bias, change = enlarged(cells, classes + k, h), enlarged(cells, 2 * classes + k, h)
            logit, shift = load_both(ring, layout, at, Y + classes + k), bias + likeness * change
            store_both(ring, layout, at, Y + classes + k, logit + scale * shift)
