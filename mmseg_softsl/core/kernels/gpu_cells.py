# mypy: disable-error-code="no-untyped-def, annotation-unchecked"
"""What the Triton kernels between pixels and cells share.

Logits, images and labels are as in `gpu_sweep`, with n = `size` pixels in rows of `width`. An image
has c = `cells` cells, in rows of `columns`. The second axis of every grid is the image.
"""

import triton
import triton.language as tl

from .. import reference
from .gpu_launch import kernel
from .gpu_sweep import TINY, read_seed

STRIDE = tl.constexpr(reference.STRIDE)
LEAST_LOGIT = tl.constexpr(-1e4)  # below a pixel's greatest, so that float16 holds it


@kernel
def count_scribbles(
    labels_ptr, valid_ptr, ignore_index, valid_stride, counts_ptr, classes, size,
    PIXELS: tl.constexpr,  # read at a time
):  # fmt: skip
    """One program a class."""
    k, image = tl.program_id(0), tl.program_id(1).to(tl.int64)
    count = tl.zeros([PIXELS], tl.float32)
    for first in range(0, size, PIXELS):
        pixel = first + tl.arange(0, PIXELS)
        inside, at = pixel < size, image * size + pixel
        seed = read_seed(labels_ptr, valid_ptr, at, inside, classes, ignore_index, valid_stride)
        count += tl.where(seed == k, 1.0, 0.0)
    tl.store(counts_ptr + image * classes + k, tl.sum(count, 0))


@triton.jit
def over_cell(share):
    """Add up the shares of the threads that serve one cell, and hand each of them the sum."""
    CELLS: tl.constexpr = share.shape[0] // STRIDE
    total = tl.sum(tl.reshape(share, [CELLS, STRIDE]), 1)
    return tl.reshape(tl.broadcast_to(total[:, None], [CELLS, STRIDE]), [CELLS * STRIDE])


@triton.jit
def _between(position, count):
    """The two cells whose centres enclose a row or column, and the share of the second."""
    halves = tl.maximum(2 * position + 1 - STRIDE, 0)
    first = tl.minimum(halves // (2 * STRIDE), count - 1)
    share = (halves % (2 * STRIDE)).to(tl.float32) / (2 * STRIDE)
    return first, tl.minimum(first + 1, count - 1), share


@triton.jit
def corners(kept_ptr, pixel, width, cells, columns):
    """The four cells round a pixel, and their weights. Those with 0 in `kept` are left out."""
    above, below, down = _between(pixel // width, cells // columns)
    left, right, across = _between(pixel % width, columns)
    a, b = above * columns + left, above * columns + right
    c, d = below * columns + left, below * columns + right
    w_a = tl.where(tl.load(kept_ptr + a) > 0, (1 - down) * (1 - across), 0.0)
    w_b = tl.where(tl.load(kept_ptr + b) > 0, (1 - down) * across, 0.0)
    w_c = tl.where(tl.load(kept_ptr + c) > 0, down * (1 - across), 0.0)
    w_d = tl.where(tl.load(kept_ptr + d) > 0, down * across, 0.0)
    scale = 1 / (w_a + w_b + w_c + w_d + TINY)
    return a, b, c, d, w_a * scale, w_b * scale, w_c * scale, w_d * scale


@triton.jit
def enlarged(plane_ptr, a, b, c, d, w_a, w_b, w_c, w_d):
    upper = w_a * tl.load(plane_ptr + a) + w_b * tl.load(plane_ptr + b)
    return upper + w_c * tl.load(plane_ptr + c) + w_d * tl.load(plane_ptr + d)
