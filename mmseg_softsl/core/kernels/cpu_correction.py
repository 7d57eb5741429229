"""The CPU kernel's passes between pixels and cells: twins of `correction.pool` and `corrected`."""

from __future__ import annotations

import numpy as np

from ..correction import STRIDE
from ..problem import PADDING
from ..scheme import LEAST_LOG, TINY
from .cpu_cache import cached
from .cpu_ring import Vector, aligned
from .simd import WIDTH, at_least, compiled, exp, full, if_less, inlined, load, log, prefetch, store


@cached
def count_seeds(seeds: np.ndarray, classes: int) -> np.ndarray:
    """B×(K + 2): the pixels of padding, the free ones, and each class's scribbles."""
    counts = np.zeros((len(seeds), classes - PADDING), np.int64)
    for image in range(len(seeds)):
        for line in seeds[image]:
            start = 0
            for x in range(1, len(line) + 1):  # by runs, as one counter would be a bottleneck
                if x == len(line) or line[x] != line[start]:
                    counts[image, line[start] - PADDING] += x - start
                    start = x
    return counts


@compiled
def _copy_row(logits: np.ndarray, row: int, planes: np.ndarray) -> None:
    for k in range(len(logits)):
        source, line = logits[k, row], planes[k]
        for x in range(len(source)):
            line[x] = source[x]


@inlined
def _peak(planes: np.ndarray, classes: int, pitch: int, x: int) -> Vector:
    top = load(planes, x)
    for k in range(1, classes):
        top = at_least(top, load(planes, k * pitch + x))
    return top


@inlined
def _prefetch_below(logits: np.ndarray, k: int, row: int, x: int) -> None:
    """A row of all classes is too many short streams for the processor to foresee."""
    prefetch(logits, (k * logits.shape[1] + row + 1) * logits.shape[2] + x)


@compiled
def _add_softmax(
    logits: np.ndarray, row: int, kept: np.ndarray, planes: np.ndarray, sums: np.ndarray
) -> None:
    """Put a row's σ, then ln Σ exp(logits), in `planes`. Add σ to `sums` where `kept` is 1."""
    _copy_row(logits, row, planes)
    classes, pitch, flat, totals = len(logits), planes.shape[1], planes.ravel(), sums.ravel()
    for x in range(0, logits.shape[2], WIDTH):
        top, mass = _peak(flat, classes, pitch, x), full(0)
        for k in range(classes):
            _prefetch_below(logits, k, row, x)
            power = exp(at_least(load(flat, k * pitch + x) - top, LEAST_LOG))
            store(flat, k * pitch + x, power)
            mass += power
        store(flat, classes * pitch + x, top + log(mass))
        scale, wanted = 1 / mass, load(kept, x)
        for k in range(classes):
            at = k * pitch + x
            sigma = if_less(0, wanted, load(flat, at) * scale, 0)
            store(flat, at, sigma)
            store(totals, at, load(totals, at) + sigma)


@compiled
def _add_up_cells(line: np.ndarray, cells: np.ndarray) -> None:
    for cell in range(len(cells)):
        total = np.float32(0)
        for x in range(STRIDE):
            total += line[np.uintp(cell * STRIDE + x)]
        cells[cell] = total


@cached
def pool_rows(
    first: int, last: int, given: tuple, counts: np.ndarray, cells: tuple, nll: np.ndarray
) -> None:
    """Rows `first` to `last` of one image's cells.

    Args:
        given: Logits (K×H×W), seeds and bands.
        counts: Each class's scribbles.
        cells: The fields of `Cells`, to write.
        nll: Σ −ln σ[ȳ] of each row of cells; zeros on entry.
    """
    (logits, seeds, image), (sigma, misses, colours, valid) = given, cells
    (classes, height, width), bands = logits.shape, len(image)
    pitch = (-(-width // 16) | 1) * 16  # an odd number of cache lines, as in the ring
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


@compiled
def working_rows(classes: int, width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For `correct_row`: its result, two rows of cells at the pixels' width, and their numbers."""
    pitch = (-(-(width + STRIDE) // 16) | 1) * 16
    corrected = aligned(classes * pitch).reshape(classes, 1, pitch)
    widened = aligned(2 * (3 * classes + 1) * pitch).reshape(2, -1, pitch)
    return corrected, widened, np.full(2, -1)


@compiled
def _widen(fields: np.ndarray, cell_row: int, planes: np.ndarray) -> None:
    """Interpolate between the centres of a row of cells."""
    for plane in range(len(fields)):
        cells, line = fields[plane, cell_row], planes[plane]
        line[: STRIDE // 2] = cells[0]
        for cell in range(len(cells)):
            left, rise = cells[cell], cells[min(cell + 1, len(cells) - 1)] - cells[cell]
            for x in range(STRIDE):
                at = np.uintp(cell * STRIDE + STRIDE // 2 + x)
                line[at] = left + np.float32((x + 0.5) / STRIDE) * rise


@compiled
def correct_row(
    logits: np.ndarray,
    row: int,
    fields: np.ndarray,
    corrected: np.ndarray,
    widened: np.ndarray,
    held: np.ndarray,
) -> None:
    """Write one row of `correction.corrected`. The last three are from `working_rows`."""
    classes, _, pitch = corrected.shape
    place = max((row + 0.5) / STRIDE - 0.5, 0.0)
    above, below = int(place), min(int(place) + 1, fields.shape[1] - 1)
    for cell_row in above, below:
        if held[cell_row % 2] != cell_row:  # odd and even rows take turns
            _widen(fields, cell_row, widened[cell_row % 2])
            held[cell_row % 2] = cell_row
    upper, lower, share = (
        widened[above % 2].ravel(),
        widened[below % 2].ravel(),
        full(place - above),
    )

    def field(plane: int, x: int) -> Vector:
        start = load(upper, plane * pitch + x)
        return start + share * (load(lower, plane * pitch + x) - start)

    _copy_row(logits, row, corrected.reshape(classes, pitch))
    flat = corrected.ravel()
    for x in range(0, logits.shape[2], WIDTH):
        top = _peak(flat, classes, pitch, x)
        dot, square, cell_square = full(0), full(0), full(0)
        for k in range(classes):
            _prefetch_below(logits, k, row, x)
            power, cell = exp(at_least(load(flat, k * pitch + x) - top, LEAST_LOG / 2)), field(k, x)
            dot, square = dot + power * cell, square + power * power
            cell_square += cell * cell
        squared_cosine = dot * dot / (square * cell_square + TINY)
        likeness, scale = squared_cosine * squared_cosine, 1 / (field(3 * classes, x) + TINY)
        for k in range(classes):
            shift = field(classes + k, x) + likeness * field(2 * classes + k, x)
            store(flat, k * pitch + x, load(flat, k * pitch + x) + scale * shift)
