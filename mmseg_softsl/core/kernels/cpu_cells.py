"""The CPU kernel's two passes between pixels and cells: `pyramid.pool`, and the loss under H_CCE.

Each reads the logits once, a row at a time. The enlarged pseudo-labels are never stored.
"""

from __future__ import annotations

import numpy as np

from ..problem import FREE, PADDING
from ..scheme import LEAST_LOG, TINY
from ..terms import EPS
from .cpu_cache import cached
from .cpu_ring import aligned
from .simd import WIDTH, at_least, compiled, exp, full, if_less, load, log, store, total

# The planes of a row in `couple_rows`. K planes each of logits and of two rows of cells follow.
_FREE, _SEED_WEIGHT, _LOG_MASS, _LOGITS = range(4)


@compiled
def _pool_planes(
    planes: np.ndarray, seeds: np.ndarray, top: int, factor: int, count: np.ndarray, out: np.ndarray
) -> None:
    width = seeds.shape[1]
    line = np.empty(len(count) * factor, np.float32)
    for k in range(len(planes)):
        line[:] = 0
        for row in range(top, min(top + factor, len(seeds))):
            values, kinds = planes[k, row], seeds[row]
            for x in range(width):
                line[x] += values[x] if kinds[x] != PADDING else np.float32(0)
        for cell in range(len(count)):
            summed = np.float32(0)
            for x in range(factor):
                summed += line[np.uintp(cell * factor + x)]
            out[k, top // factor, cell] = summed / max(count[cell], np.float32(1))


@cached
def pool_rows(first: int, last: int, factor: int, fine: tuple, coarse: tuple) -> None:
    """Rows `first` to `last` of one image's cells. Both levels are (logits, seeds, image)."""
    (logits, seeds, image), (cell_logits, cell_seeds, cell_image) = fine, coarse
    height, width = seeds.shape
    count = np.empty(cell_seeds.shape[1], np.float32)
    for row in range(first, last):
        top = row * factor
        for cell in range(len(count)):
            valid, least, most = 0, len(logits), PADDING
            for y in range(top, min(top + factor, height)):
                for x in range(cell * factor, min((cell + 1) * factor, width)):
                    seed = seeds[y, x]
                    valid += seed != PADDING
                    least, most = min(least, seed if seed >= 0 else least), max(most, seed)
            count[cell], cell_seeds[row, cell] = valid, FREE if least < most else most
        _pool_planes(logits, seeds, top, factor, count, cell_logits)
        _pool_planes(image, seeds, top, factor, count, cell_image)


@compiled
def _between(pixel: int, stride: int, cells: int) -> tuple[int, int, float]:
    """The two cells whose centres enclose a pixel, and the share of the second."""
    at = max((pixel + 0.5) / stride - 0.5, 0.0)
    return int(at), min(int(at) + 1, cells - 1), at - int(at)


@compiled
def _differentiate(
    planes: np.ndarray, classes: int, upper: int, lower: int, share: float, free_weight: float
) -> float:
    """Replace a row's logits by the gradient, but for its one-hot part. Returns Σ H."""
    flat, pitch = planes.ravel(), planes.shape[1]
    mixed, coupling = np.empty(classes * WIDTH, np.float32), full(0)
    for x in range(0, pitch, WIDTH):
        logits = _LOGITS * pitch + x
        top = load(flat, logits)
        for k in range(1, classes):
            top = at_least(top, load(flat, logits + k * pitch))
        mass, y_mass, agreement = full(0), full(0), full(0)
        for k in range(classes):
            power = exp(at_least(load(flat, logits + k * pitch) - top, LEAST_LOG))
            above, below = load(flat, (upper + k) * pitch + x), load(flat, (lower + k) * pitch + x)
            y = above * (1 - share) + below * share + TINY
            mass, y_mass, agreement = mass + power, y_mass + y, agreement + power * y
            store(flat, logits + k * pitch, power)
            store(mixed, k * WIDTH, y)
        free, collision = load(flat, _FREE * pitch + x), agreement / (mass * y_mass)
        coupling -= free * log(at_least(collision, EPS))
        weight = if_less(collision, EPS, 0, free * free_weight)
        rise, fall = (weight + load(flat, _SEED_WEIGHT * pitch + x)) / mass, weight / agreement
        for k in range(classes):
            at = logits + k * pitch
            store(flat, at, load(flat, at) * (rise - fall * load(mixed, k * WIDTH)))
        store(flat, _LOG_MASS * pitch + x, top + log(mass))
    return total(coupling)


@cached
def couple_rows(
    first: int, last: int, stride: int, y: np.ndarray, free_weight: float, given: tuple, out: tuple
) -> None:
    """Rows `first` to `last` of one image's loss, with the K×h×w labels `y` enlarged by `stride`.

    Args:
        given: Logits (K×H×W), seeds, and each pixel's weight in the scribble term.
        out: The gradient (K×H×W), and each row's scribble term and Σ H (H×2).
    """
    (logits, seeds, seed_weights), (gradient, sums) = given, out
    classes, _, width = logits.shape
    pitch = (-(-width // 16) | 1) * 16  # an odd number of cache lines, as in the ring
    planes = aligned((_LOGITS + 3 * classes) * pitch).reshape(-1, pitch)
    left, right = np.empty(width, np.uint32), np.empty(width, np.uint32)
    shares = np.empty(width, np.float32)
    for x in range(width):
        left[x], right[x], shares[x] = _between(x, stride, y.shape[2])

    widened = -1  # the last row of cells in `planes`; odd and even rows take turns
    for row in range(first, last):
        above, below, share = _between(row, stride, y.shape[1])
        for cell_row in range(max(above, widened + 1), below + 1):
            for k in range(classes):
                cells, line = y[k, cell_row], planes[_LOGITS + (1 + cell_row % 2) * classes + k]
                for x in range(width):
                    line[x] = cells[left[x]] + shares[x] * (cells[right[x]] - cells[left[x]])
        widened = below
        for x in range(width):
            planes[_FREE, x], planes[_SEED_WEIGHT, x] = seeds[row, x] == FREE, seed_weights[row, x]
        for k in range(classes):
            source, line = logits[k, row], planes[_LOGITS + k]
            for x in range(width):
                line[x] = source[x]

        upper, lower = _LOGITS + (1 + above % 2) * classes, _LOGITS + (1 + below % 2) * classes
        sums[row, 1] = _differentiate(planes, classes, upper, lower, share, free_weight)
        for x in range(width):
            seed, weight = seeds[row, x], seed_weights[row, x]
            if 0 <= seed < classes:
                sums[row, 0] += weight * (planes[_LOG_MASS, x] - logits[seed, row, x])
                planes[_LOGITS + seed, x] -= weight
        for k in range(classes):
            line, target = planes[_LOGITS + k], gradient[k, row]
            for x in range(width):
                target[x] = line[x]
