# mypy: disable-error-code="no-untyped-def, annotation-unchecked"
"""The twins of `pool` and `unary` in `likelihood.py`, as Triton kernels.

The arrays are as in `gpu_cells`, and float32:

    notes    B×2×n  ln Σ exp(logits), which is LOWEST on padding; the grey value
    moments  B×(2K + 3)×c
    slope, intercept  B×K×c
"""

import triton.language as tl

from .. import reference
from .gpu_cells import LEAST_LOGIT, STRIDE, corners, enlarged, over_cell
from .gpu_launch import kernel
from .gpu_sweep import LOWEST, PADDING, locate, log_sum_exp, read_seed

NETWORK_WEIGHT = tl.constexpr(reference.NETWORK_WEIGHT)


@kernel
def note_grey(
    logits_ptr, labels_ptr, valid_ptr, ignore_index, valid_stride, images_ptr,
    notes_ptr,  # to write
    classes, bands, size,
    PIXELS: tl.constexpr,  # of one program
):  # fmt: skip
    image, pixel, inside, at = locate(size, PIXELS)
    seed = read_seed(labels_ptr, valid_ptr, at, inside, classes, ignore_index, valid_stride)
    wanted, grey = seed != PADDING, tl.zeros([PIXELS], tl.float32)
    for band in range(bands):
        grey += tl.load(images_ptr + (image * bands + band) * size + pixel, mask=wanted, other=0.0)
    log_sum = log_sum_exp(logits_ptr + image * classes * size, pixel, wanted, classes, size)
    tl.store(notes_ptr + 2 * image * size + pixel, tl.where(wanted, log_sum, LOWEST), mask=inside)
    tl.store(notes_ptr + (2 * image + 1) * size + pixel, grey / bands, mask=inside)


@kernel
def pool_moments(
    logits_ptr, notes_ptr,
    moments_ptr,  # to write
    classes, size, width, cells, columns,
    THREADS: tl.constexpr,  # of one program; each takes one column of a cell's pixels
):  # fmt: skip
    """The first axis of the grid is each class and then the grey value; the third, the cells."""
    k, image = tl.program_id(0), tl.program_id(1).to(tl.int64)
    thread = tl.program_id(2) * THREADS + tl.arange(0, THREADS)
    cell = thread // STRIDE
    top, column = cell // columns * STRIDE, thread % (columns * STRIDE)
    notes_ptr += 2 * image * size
    zero = tl.zeros([THREADS], tl.float32)
    total, product, area = zero, zero, zero
    for down in range(STRIDE):
        pixel = (top + down) * width + column
        inside = (pixel < size) & (column < width)
        log_sum = tl.load(notes_ptr + pixel, mask=inside, other=LOWEST)
        wanted = log_sum > LOWEST
        grey = tl.load(notes_ptr + size + pixel, mask=wanted, other=0.0)
        value = grey
        if k < classes:
            own_ptr = logits_ptr + (image * classes + k) * size + pixel
            logit = tl.load(own_ptr, mask=wanted, other=0.0).to(tl.float32)
            value = tl.where(wanted, tl.exp(logit - log_sum), 0.0)
        total, product = total + value, product + value * grey
        area += tl.where(wanted, 1.0, 0.0)
    total, product, area = over_cell(total), over_cell(product), over_cell(area)
    stores = (cell < cells) & (thread % STRIDE == 0)
    moments_ptr += image * (2 * classes + 3) * cells
    if k < classes:
        tl.store(moments_ptr + k * cells + cell, total, mask=stores)
        tl.store(moments_ptr + (classes + k) * cells + cell, product, mask=stores)
    else:
        tl.store(moments_ptr + 2 * classes * cells + cell, total, mask=stores)
        tl.store(moments_ptr + (2 * classes + 1) * cells + cell, product, mask=stores)
        tl.store(moments_ptr + (2 * classes + 2) * cells + cell, area, mask=stores)


@kernel
def unary(
    logits_ptr, notes_ptr, moments_ptr, slope_ptr, intercept_ptr,
    unary_ptr,  # B×K×n float16, to write. Each pixel's greatest is 0, where float16 is finest
    classes, size, width, cells, columns,
    PIXELS: tl.constexpr,  # of one program
):  # fmt: skip
    image, pixel, inside, _ = locate(size, PIXELS)
    sizes_ptr = moments_ptr + (image * (2 * classes + 3) + 2 * classes + 2) * cells
    a, b, c, d, w_a, w_b, w_c, w_d = corners(sizes_ptr, pixel, width, cells, columns)
    grey = tl.load(notes_ptr + (2 * image + 1) * size + pixel, mask=inside, other=0.0)

    # The result is formed twice, as no thread could hold it: for its peak, and to store it.
    peak = tl.full([PIXELS], LOWEST, tl.float32)
    for stores in tl.static_range(2):
        for k in range(classes):
            plane = image * classes + k
            logit = tl.load(logits_ptr + plane * size + pixel, mask=inside, other=0.0)
            found = NETWORK_WEIGHT * logit.to(tl.float32)
            found += grey * enlarged(slope_ptr + plane * cells, a, b, c, d, w_a, w_b, w_c, w_d)
            found += enlarged(intercept_ptr + plane * cells, a, b, c, d, w_a, w_b, w_c, w_d)
            if stores:
                lowered = tl.maximum(found - peak, LEAST_LOGIT)
                tl.store(unary_ptr + plane * size + pixel, lowered, mask=inside)
            else:
                peak = tl.maximum(peak, found)
