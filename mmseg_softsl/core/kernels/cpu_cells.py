"""What the CPU kernel's passes between pixels and cells share."""

from __future__ import annotations

import numpy as np

from ..reference import STRIDE
from ..scheme import LEAST_LOG
from .cpu_ring import Vector
from .cpu_softmax import peak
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
def prefetch_below(logits: np.ndarray, k: int, row: int, x: int) -> None:
    """A row of all classes is too many short streams for the processor to foresee.

    Callers spread these over their loops, as a burst would wait for main memory.
    """
    prefetch(logits, (k * logits.shape[1] + row + 1) * logits.shape[2] + x)


@compiled
def add_softmax(
    logits: np.ndarray, row: int, kept: np.ndarray, planes: np.ndarray, sums: np.ndarray
) -> None:
    """Put a row's σ, then ln Σ exp(logits), in `planes`. Add σ to `sums` where `kept` is 1."""
    _copy_row(logits, row, planes)
    classes, pitch = len(logits), planes.shape[1]
    for x in range(0, logits.shape[2], 2 * WIDTH):
        top, mass = peak(planes, x, WIDTH, classes, pitch), pair(0)
        for k in range(classes):
            prefetch_below(logits, k, row, x)
            power = exp(at_least(load_pair(planes, k * pitch + x, WIDTH) - top, LEAST_LOG))
            store_pair(planes, k * pitch + x, WIDTH, power)
            mass += power
        store_pair(planes, classes * pitch + x, WIDTH, top + log(mass))
        scale, wanted = 1 / mass, load_pair(kept, x, WIDTH)
        for k in range(classes):
            prefetch_below(logits, k, row, x + WIDTH)
            at = k * pitch + x
            sigma = if_less(0, wanted, load_pair(planes, at, WIDTH) * scale, 0)
            store_pair(planes, at, WIDTH, sigma)
            store_pair(sums, at, WIDTH, load_pair(sums, at, WIDTH) + sigma)


@compiled
def add_up_cells(line: np.ndarray, cells: np.ndarray) -> None:
    for cell in range(len(cells)):
        total = np.float32(0)
        for x in range(STRIDE):
            total += line[np.uintp(cell * STRIDE + x)]
        cells[cell] = total


@compiled
def interpolate_rows(fields: np.ndarray, row: int, cells: np.ndarray) -> None:
    """The cells at the height of a row of pixels, with the first and the last repeated.

    `cells` has a row for each field, with 1 + WIDTH to spare.
    """
    place = max((row + 0.5) / STRIDE - 0.5, 0.0)
    above, below = int(place), min(int(place) + 1, fields.shape[1] - 1)
    share, count = np.float32(place - above), fields.shape[2]
    for plane in range(len(fields)):
        upper, lower, line = fields[plane, above], fields[plane, below], cells[plane, 1:]
        for cell in range(count):
            line[cell] = upper[cell] + share * (lower[cell] - upper[cell])
        cells[plane, 0], line[count] = line[0], line[count - 1]


@inlined
def enlarged(cells: np.ndarray, plane: int, h: int) -> Vector:
    """One plane of `interpolate_rows` at the vector `h` of both halves of a row."""
    at = plane * cells.shape[1] + h // (STRIDE // 2)
    here, beyond = load(cells, at), load(cells, at + 1)
    left = _left_cells(here, here)
    return left + load_pair(_ALONG, 0, WIDTH) * (_left_cells(beyond, beyond) - left)
