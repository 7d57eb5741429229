"""The CPU kernel's passes between pixels and cells: twins of those in `correction.py`."""

from __future__ import annotations

import numpy as np

from ..correction import LIKENESS, REACH, STRIDE
from ..problem import PADDING
from ..scheme import LEAST_LOG, TINY, Form
from .cpu_cache import cached
from .cpu_ring import Layout, Vector, Y, aligned, half_row, load_both, store_both
from .cpu_softmax import exponentiate, normalise, peak
from .simd import (
    WIDTH,
    at_least,
    compiled,
    exp,
    if_less,
    inlined,
    load,
    load_pair,
    log,
    pair,
    prefetch,
    rearranger,
    store_pair,
)

# Lane i of half a row lies between two cells' centres. This picks the left one, from cell −1 on.
_left_cells = rearranger(lambda n: [(2 * i + STRIDE // 2) // STRIDE for i in range(n)])
# How far along it lies, for the even half and then for the odd.
_ALONG = ((np.arange(2 * WIDTH, dtype=np.float32) + 0.5) / STRIDE + 0.5) % 1
_ALONG = np.concatenate([_ALONG[0::2], _ALONG[1::2]])


@compiled
def _copy_row(logits: np.ndarray, row: int, planes: np.ndarray) -> None:
    for k in range(len(logits)):
        source, line = logits[k, row], planes[k]
        for x in range(len(source)):
            line[x] = source[x]


@inlined
def _prefetch_below(logits: np.ndarray, k: int, row: int, x: int) -> None:
    """A row of all classes is too many short streams for the processor to foresee.

    Callers spread these over their loops, as a burst would wait for main memory.
    """
    prefetch(logits, (k * logits.shape[1] + row + 1) * logits.shape[2] + x)


@compiled
def _add_softmax(
    logits: np.ndarray, row: int, kept: np.ndarray, planes: np.ndarray, sums: np.ndarray
) -> None:
    """Put a row's σ, then ln Σ exp(logits), in `planes`. Add σ to `sums` where `kept` is 1."""
    _copy_row(logits, row, planes)
    classes, pitch = len(logits), planes.shape[1]
    for x in range(0, logits.shape[2], 2 * WIDTH):
        top, mass = peak(planes, x, WIDTH, classes, pitch), pair(0)
        for k in range(classes):
            _prefetch_below(logits, k, row, x)
            power = exp(at_least(load_pair(planes, k * pitch + x, WIDTH) - top, LEAST_LOG))
            store_pair(planes, k * pitch + x, WIDTH, power)
            mass += power
        store_pair(planes, classes * pitch + x, WIDTH, top + log(mass))
        scale, wanted = 1 / mass, load_pair(kept, x, WIDTH)
        for k in range(classes):
            _prefetch_below(logits, k, row, x + WIDTH)
            at = k * pitch + x
            sigma = if_less(0, wanted, load_pair(planes, at, WIDTH) * scale, 0)
            store_pair(planes, at, WIDTH, sigma)
            store_pair(sums, at, WIDTH, load_pair(sums, at, WIDTH) + sigma)


@compiled
def _add_up_cells(line: np.ndarray, cells: np.ndarray) -> None:
    for cell in range(len(cells)):
        total = np.float32(0)
        for x in range(STRIDE):
            total += line[np.uintp(cell * STRIDE + x)]
        cells[cell] = total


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
            _add_softmax(logits, row, kept, planes, sums)
            for x in range(width):
                seed = line[x]
                if seed >= 0:
                    nll[cell_row] += planes[classes, x] - logits[seed, row, x]
                    own, vote = missed[x // STRIDE], np.float32(votes[seed])
                    own[seed] += vote
                    for k in range(classes):
                        own[k] -= vote * planes[k, x]

        _add_up_cells(sums[-1], areas)
        valid[0, cell_row] = np.minimum(areas, 1)
        for plane in range(classes + bands):
            mean = sigma[plane, cell_row] if plane < classes else colours[plane - classes, cell_row]
            _add_up_cells(sums[plane], mean)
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
def _interpolate_rows(fields: np.ndarray, row: int, cells: np.ndarray) -> None:
    """The cells at the height of a row of pixels, with the first and the last repeated."""
    place = max((row + 0.5) / STRIDE - 0.5, 0.0)
    above, below = int(place), min(int(place) + 1, fields.shape[1] - 1)
    share, count = np.float32(place - above), fields.shape[2]
    for plane in range(len(fields)):
        upper, lower, line = fields[plane, above], fields[plane, below], cells[plane, 1:]
        for cell in range(count):
            line[cell] = upper[cell] + share * (lower[cell] - upper[cell])
        cells[plane, 0], line[count] = line[0], line[count - 1]


@inlined
def _enlarged(cells: np.ndarray, plane: int, h: int) -> Vector:
    """One plane of `_interpolate_rows` at the vector `h` of both halves of a row."""
    at = plane * cells.shape[1] + h // (STRIDE // 2)
    here, beyond = load(cells, at), load(cells, at + 1)
    left = _left_cells(here, here)
    return left + load_pair(_ALONG, 0, WIDTH) * (_left_cells(beyond, beyond) - left)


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

    `cells` is working memory: for each field, a row of cells with 1 + WIDTH to spare.
    """
    classes, predicted, even = layout.classes, layout.predicted, half_row(layout, row, 0)
    _interpolate_rows(fields, row, cells)
    for h in range(0, layout.span, WIDTH):
        at = even + h
        divisor = exponentiate(ring, layout, form, at, predicted)
        dot, square, cell_square = pair(0), pair(0), pair(0)
        for k in range(classes):
            _prefetch_below(logits, k, row, 2 * h)
            sigma = normalise(ring, layout, form, at, predicted + k, divisor)[0]
            cell = _enlarged(cells, k, h)
            dot, square = dot + sigma * cell, square + sigma * sigma
            cell_square += cell * cell
        squared_cosine = dot * dot / (square * cell_square + TINY)
        likeness = squared_cosine
        for _ in range(LIKENESS - 1):
            likeness *= squared_cosine
        scale = 1 / (_enlarged(cells, 3 * classes, h) + TINY)
        for k in range(classes):
            _prefetch_below(logits, k, row, 2 * h + WIDTH)
            bias, change = _enlarged(cells, classes + k, h), _enlarged(cells, 2 * classes + k, h)
            logit, shift = load_both(ring, layout, at, Y + classes + k), bias + likeness * change
            store_both(ring, layout, at, Y + classes + k, logit + scale * shift)
