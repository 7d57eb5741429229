"""The CPU kernel's twins of `pool` and `unary` in `likelihood.py`."""

from __future__ import annotations

import numpy as np

from ..problem import PADDING
from ..reference import NETWORK_WEIGHT, STRIDE
from ..scheme import TINY, Form
from .cpu_cache import cached
from .cpu_cells import add_softmax, add_up_cells, enlarged, interpolate_rows, prefetch_below
from .cpu_ring import GREY, Layout, Y, aligned, half_row, load_both, store_both
from .cpu_softmax import exponentiate, normalise
from .simd import WIDTH, compiled


@cached
def pool_moments(first: int, last: int, pitch: int, given: tuple, moments: np.ndarray) -> None:
    """Rows `first` to `last` of one image's cells.

    Args:
        pitch: Of the working rows, which must hold whole pairs of vectors.
        given: Logits (K×H×W), seeds and grey.
        moments: (2K + 3)×h×w, to write.
    """
    logits, seeds, grey = given
    classes, height, width = logits.shape
    planes = aligned((classes + 1) * pitch).reshape(-1, pitch)
    sums, kept = aligned(len(moments) * pitch).reshape(-1, pitch), aligned(pitch)
    for cell_row in range(first, last):
        sums[:] = 0
        for row in range(cell_row * STRIDE, min((cell_row + 1) * STRIDE, height)):
            line, intensity = seeds[row], grey[row]
            total, square, size = sums[-3], sums[-2], sums[-1]
            for x in range(width):
                kept[x] = line[x] != PADDING
                size[x] += kept[x]
            for x in range(width):
                total[x] += intensity[x]
                square[x] += intensity[x] * intensity[x]
            add_softmax(logits, row, kept, planes, sums)
            for k in range(classes):
                sigma, product = planes[k], sums[classes + k]
                for x in range(width):
                    product[x] += sigma[x] * intensity[x]
        for plane in range(len(moments)):
            add_up_cells(sums[plane], moments[plane, cell_row])


@compiled
def unary_row(
    ring: np.ndarray,
    layout: Layout,
    form: Form,
    row: int,
    logits: np.ndarray,
    fields: np.ndarray,
    cells: np.ndarray,
) -> None:
    """Replace the logits that lie in a row's planes for σ, and keep the network's own σ.

    `cells` is working memory for `interpolate_rows`.
    """
    classes, predicted, even = layout.classes, layout.predicted, half_row(layout, row, 0)
    interpolate_rows(fields, row, cells)
    for h in range(0, layout.span, WIDTH):
        at = even + h
        divisor = exponentiate(ring, layout, form, at, predicted)
        grey = load_both(ring, layout, at, GREY)
        scale = 1 / (enlarged(cells, 2 * classes, h) + TINY)
        for k in range(classes):
            prefetch_below(logits, k, row, 2 * h)
            prefetch_below(logits, k, row, 2 * h + WIDTH)
            normalise(ring, layout, form, at, predicted + k, divisor)
            line = enlarged(cells, k, h) * grey + enlarged(cells, classes + k, h)
            logit = load_both(ring, layout, at, Y + classes + k)
            store_both(ring, layout, at, Y + classes + k, NETWORK_WEIGHT * logit + scale * line)
