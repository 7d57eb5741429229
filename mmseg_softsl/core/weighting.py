"""What the cells' mean predictions say about the weight of the unlabelled pixels.

docs/loss.md has the formulas. `kernels/gpu_correction.py` has the twin of `crowding`.
"""

from __future__ import annotations

from torch import Tensor

from .correction import STRIDE, cell_sums
from .problem import PADDING

RAREST = 0.002  # added to each class's share of the area, so that no weight is unbounded


def cell_means(logits: Tensor, seeds: Tensor) -> Tensor:
    """`Cells.sigma`, without the work for the other fields."""
    sums = cell_sums(logits.softmax(1).masked_fill_(seeds[:, None] == PADDING, 0))
    return sums / sums.sum(1, keepdim=True).clamp_min(0.5)


def crowding(sigma: Tensor, areas: Tensor) -> Tensor:
    """How full of outlines each image is, from 0 to ¼. `areas` (B×K) are the sums of `sigma`.

    Self-labeling pulls each outline towards the commoner class, and among many of them the
    scribbles cannot pull back. Crowding needs cells that mix classes and that differ from each
    other. Lines much finer than a cell, which the pull rightly narrows, give only the first.
    """
    cells = areas.sum(1).clamp_min(0.5)
    # The chance that two pixels are of one class: two of a cell, and two of the image.
    near = sigma.square().sum((1, 2, 3)) / cells
    anywhere = (areas / cells[:, None]).square().sum(1)
    return (1 - near) * (near - anywhere)


def cell_weights(sigma: Tensor, areas: Tensor, power: float) -> Tensor:
    """B×h×w, higher where the classes are rare, and 1 on average. `areas` (K) are the batch's."""
    total = areas.sum().clamp_min(0.5)
    weights = areas.add(total, alpha=RAREST).pow_(-power)
    weights *= total / weights.dot(areas).clamp_min(RAREST)
    return (sigma * weights[:, None, None]).sum(1)


def on_pixels(weights: Tensor, height: int, width: int) -> Tensor:
    """Each pixel takes its cell's."""
    batch, rows, columns = weights.shape
    repeated = weights[:, :, None, :, None].expand(-1, -1, STRIDE, -1, STRIDE)
    return repeated.reshape(batch, rows * STRIDE, columns * STRIDE)[:, :height, :width]
