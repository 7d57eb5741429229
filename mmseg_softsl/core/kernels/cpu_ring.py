"""The CPU kernel's working memory: a short ring of image rows.

A row is kept as two halves, its even and its odd columns. Each is a stack of planes: the ones
named below, then y (K planes), then σ (K planes; ln σ under the standard coupling). Under a
likelihood or a correction that σ is theirs, and the network's own follows in K more. The value for
column x of a row lies at `half_row(layout, row, x % 2) + plane · pitch + x // 2`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..scheme import QUADRATIC, Form
from .simd import (
    WIDTH,
    allocating,
    compiled,
    evens,
    inlined,
    interleave,
    load,
    load_pair,
    odds,
    sqrt,
    store,
    store_pair,
)

# A pixel holds its edges to the right and downwards: two planes each for WEIGHTS and DOTS (y·y_j).
WEIGHTS, DOTS = 0, 2
SEED = 4  # a class, FREE or PADDING
LOSS_WEIGHT = 5  # a scribble's share of the scribble term; elsewhere the cell's weight
GREY = LOSS_WEIGHT  # the intensity, until the row is started
TRUST = 6  # the share of a full step that it takes; zero where y is fixed
NORM = 7  # see `norm_of`
AGREEMENT = 8  # σ·y
RIVAL = 9  # see `cpu_active_classes`
SIGMA_SQUARE = 10  # ‖σ‖²
NLL = 11  # −ln σ of the scribbled class; stale where there is none
Y = 12
MARGIN = WIDTH  # zeros between planes, which the first and last pixels see as neighbours

Vector = Any  # a `FloatVector`: 2·WIDTH wide for a pair, and 4·WIDTH for an entry a neighbour


class Layout(NamedTuple):
    classes: int
    height: int
    span: int  # pixels in half a row, rounded up to whole vectors
    pitch: int  # distance between planes
    slots: int  # rows in the ring
    predicted: int  # the first plane of the network's own σ, which ends the stack


class Sites(NamedTuple):
    """Where in the ring half a row and its neighbours begin."""

    own: int
    right: int
    down: int
    left: int
    up: int


def pitch_for(length: int) -> int:
    """An odd number of cache lines between planes spreads them over the cache's sets."""
    return (-(-length // 16) | 1) * 16


@allocating
def aligned(size: int) -> np.ndarray:
    """Zeros that start on a cache line."""
    raw = np.zeros(size + 16, np.float32)
    return raw[-np.int64(raw.ctypes.data) % 64 // 4 :][:size]


@inlined
def half_size(layout: Layout) -> int:
    return (layout.predicted + layout.classes) * layout.pitch


@inlined
def half_row(layout: Layout, row: int, parity: int) -> int:
    return (row % layout.slots * 2 + parity) * half_size(layout) + MARGIN


@inlined
def load_both(ring: np.ndarray, layout: Layout, at: int, plane: int) -> Vector:
    """A vector of a row's even half, and the same of its odd half, as a pair."""
    return load_pair(ring, at + plane * layout.pitch, half_size(layout))


@inlined
def store_both(ring: np.ndarray, layout: Layout, at: int, plane: int, lanes: Vector) -> None:
    store_pair(ring, at + plane * layout.pitch, half_size(layout), lanes)


@inlined
def sites_of(layout: Layout, row: int, parity: int) -> Sites:
    right = half_row(layout, row, 1 - parity) + parity
    # Beyond the image the weight is zero, so the row itself can stand in.
    down = half_row(layout, min(row + 1, layout.height - 1), parity)
    up = half_row(layout, max(row - 1, 0), parity)
    return Sites(half_row(layout, row, parity), right, down, right - 1, up)


@inlined
def norm_of(form: Form, square: Vector) -> Vector:
    """What the similarity needs of ‖y‖², kept so that neighbours need not work it out."""
    return square if form.similarity == QUADRATIC else 1 / sqrt(square)


@compiled
def read_line(
    ring: np.ndarray, even: int, odd: int, line: np.ndarray, span: int, fill: float
) -> None:
    whole = len(line) // (2 * WIDTH) * WIDTH
    for h in range(0, whole, WIDTH):
        a, b = load(line, 2 * h), load(line, 2 * h + WIDTH)
        store(ring, even + h, evens(a, b))
        store(ring, odd + h, odds(a, b))
    for x in range(2 * whole, 2 * span):
        ring[(odd if x % 2 else even) + x // 2] = line[x] if x < len(line) else fill


@compiled
def write_line(ring: np.ndarray, even: int, odd: int, line: np.ndarray) -> None:
    whole = len(line) // (2 * WIDTH) * WIDTH
    for h in range(0, whole, WIDTH):
        store(line, 2 * h, interleave(load(ring, even + h), load(ring, odd + h)))
    for x in range(2 * whole, len(line)):
        line[x] = ring[(odd if x % 2 else even) + x // 2]
