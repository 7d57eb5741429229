# mypy: disable-error-code="no-untyped-def, annotation-unchecked"
"""The twins of `correction.py` as Triton kernels.

The arrays are as in `gpu_cells`, and float32 unless noted:

    counts   B×K    each class's scribbles
    seeds    B×n    int32, a class, FREE or PADDING
    notes    B×2×n  ln Σ exp(logits); a scribble's vote
    sigma, misses, bias, change  B×K×c
    kept     B×c    bytes, 0 where a cell is all padding
    areas    B×K    `sigma` summed over the cells
"""

import triton
import triton.language as tl

from .. import correction
from .gpu_cells import LEAST_LOGIT, STRIDE, corners, enlarged, over_cell
from .gpu_launch import kernel
from .gpu_sweep import FLOOR, LOWEST, PADDING, TINY, locate, log_sum_exp, read_seed

GAIN, SMOOTHING = tl.constexpr(correction.GAIN), tl.constexpr(correction.SMOOTHING)
LIKENESS = tl.constexpr(correction.LIKENESS)
REACH = tl.constexpr(correction.REACH)


@kernel
def note_pixels(
    logits_ptr, labels_ptr, valid_ptr, ignore_index, valid_stride, counts_ptr,
    seeds_ptr, notes_ptr,  # to write
    classes, size,
    PIXELS: tl.constexpr,  # of one program
):  # fmt: skip
    image, pixel, inside, at = locate(size, PIXELS)
    seed = read_seed(labels_ptr, valid_ptr, at, inside, classes, ignore_index, valid_stride)
    counts_ptr += image * classes
    voters = tl.zeros([PIXELS], tl.float32)
    for k in range(classes):
        voters += tl.minimum(tl.load(counts_ptr + k), 1.0)
    own = tl.load(counts_ptr + seed, mask=seed >= 0, other=1.0)
    vote = tl.where(seed >= 0, 1 / (own * tl.sqrt(tl.maximum(voters, 1.0))), 0.0)
    logits_ptr += image * classes * size
    log_sum = log_sum_exp(logits_ptr, pixel, seed != PADDING, classes, size)
    tl.store(seeds_ptr + at, seed, mask=inside)
    tl.store(notes_ptr + 2 * image * size + pixel, log_sum, mask=inside)
    tl.store(notes_ptr + (2 * image + 1) * size + pixel, vote, mask=inside)


@kernel
def pool(
    logits_ptr, images_ptr, seeds_ptr, notes_ptr,
    sigma_ptr, misses_ptr, colours_ptr, kept_ptr,  # to write
    classes, bands, size, width, cells, columns,
    THREADS: tl.constexpr,  # of one program; each takes one column of a cell's pixels
):  # fmt: skip
    """The first axis of the grid is the plane, each class and then each band; the third, cells."""
    plane, image = tl.program_id(0), tl.program_id(1).to(tl.int64)
    thread = tl.program_id(2) * THREADS + tl.arange(0, THREADS)
    cell = thread // STRIDE
    top, column = cell // columns * STRIDE, thread % (columns * STRIDE)
    own, band = image * classes + plane, image * bands + plane - classes
    notes_ptr += 2 * image * size
    zero = tl.zeros([THREADS], tl.float32)
    total, miss, area = zero, zero, zero
    for down in range(STRIDE):
        pixel = (top + down) * width + column
        inside = (pixel < size) & (column < width)
        seed = tl.load(seeds_ptr + image * size + pixel, mask=inside, other=PADDING)
        wanted = seed != PADDING
        area += tl.where(wanted, 1.0, 0.0)
        if plane < classes:
            logit = tl.load(logits_ptr + own * size + pixel, mask=wanted, other=0.0)
            log_sum = tl.load(notes_ptr + pixel, mask=wanted, other=0.0)
            sigma = tl.where(wanted, tl.exp(logit.to(tl.float32) - log_sum), 0.0)
            vote = tl.load(notes_ptr + size + pixel, mask=seed >= 0, other=0.0)
            total += sigma
            miss += vote * (tl.where(seed == plane, 1.0, 0.0) - sigma)
        else:
            total += tl.load(images_ptr + band * size + pixel, mask=wanted, other=0.0)
    area, miss = over_cell(area), over_cell(miss)
    mean, stores = (
        over_cell(total) / tl.maximum(area, 1.0),
        (cell < cells) & (thread % STRIDE == 0),
    )
    if plane < classes:
        tl.store(sigma_ptr + own * cells + cell, mean, mask=stores)
        tl.store(misses_ptr + own * cells + cell, miss, mask=stores)
    else:
        tl.store(colours_ptr + band * cells + cell, mean, mask=stores)
    if plane == 0:
        tl.store(kept_ptr + image * cells + cell, tl.where(area > 0, 1, 0), mask=stores)


@triton.jit
def _blurred(line_ptr, inside, place, length, step, areas_ptr, classes):
    """Σ of a line of cells, `step` apart, under the guard's Gaussian round `place`."""
    area, total = tl.zeros(place.shape, tl.float32), tl.zeros(place.shape, tl.float32)
    for k in range(classes):  # each cell's σ adds up to 1, and padding's to 0
        area += tl.load(areas_ptr + k)
    scale = -0.5 / (REACH * REACH * tl.maximum(area, 1.0))
    for other in range(length):
        distance = (place - other).to(tl.float32)
        miss = tl.load(line_ptr + other * step, mask=inside, other=0.0)
        total += miss * tl.exp(scale * distance * distance)
    return total


@kernel
def blur_rows(
    misses_ptr, areas_ptr,
    blurred_ptr,  # to write
    classes, cells, columns,
    CELLS: tl.constexpr,  # of one program
):  # fmt: skip
    """The first axis of the grid is the class, and the third the cells."""
    image = tl.program_id(1).to(tl.int64)
    cell = tl.program_id(2) * CELLS + tl.arange(0, CELLS)
    inside, column = cell < cells, cell % columns
    at = (image * classes + tl.program_id(0)) * cells + cell
    total = _blurred(
        misses_ptr + at - column, inside, column, columns, 1, areas_ptr + image * classes, classes
    )
    tl.store(blurred_ptr + at, total, mask=inside)


@kernel
def pose_cells(
    blurred_ptr, areas_ptr, sigma_ptr,
    bias_ptr, cell_logits_ptr,  # to write
    strength, classes, cells, columns,
    CELLS: tl.constexpr,  # of one program
):  # fmt: skip
    """Blur along the columns, and form `correction.cell_logits`. The grid is `blur_rows`'s."""
    k, image = tl.program_id(0), tl.program_id(1).to(tl.int64)
    cell = tl.program_id(2) * CELLS + tl.arange(0, CELLS)
    inside, row, at = cell < cells, cell // columns, (image * classes + k) * cells + cell
    areas_ptr += image * classes
    bias = strength * _blurred(
        blurred_ptr + at - row * columns, inside, row, cells // columns, columns, areas_ptr, classes
    )
    sigma = tl.load(sigma_ptr + at, mask=inside, other=0.0)
    tl.store(bias_ptr + at, bias, mask=inside)
    tl.store(cell_logits_ptr + at, tl.log(sigma + FLOOR) + bias, mask=inside)


@triton.jit
def _guarded(sigma_ptr, bias_ptr, at, inside):
    sigma = tl.load(sigma_ptr + at, mask=inside, other=0.0)
    return tl.log(sigma + FLOOR) + tl.load(bias_ptr + at, mask=inside, other=0.0)


@kernel
def measure_change(
    sigma_ptr, bias_ptr,
    change_ptr,  # holds the cells' y, which it replaces
    classes, cells,
    CELLS: tl.constexpr,  # of one program
):  # fmt: skip
    cell = tl.program_id(0) * CELLS + tl.arange(0, CELLS)
    inside, first = cell < cells, tl.program_id(1).to(tl.int64) * classes * cells + cell
    peak, total = tl.full([CELLS], LOWEST, tl.float32), tl.zeros([CELLS], tl.float32)
    for k in range(classes):
        logit = _guarded(sigma_ptr, bias_ptr, first + k * cells, inside)
        higher = tl.maximum(peak, logit)
        peak, total = higher, total * tl.exp(peak - higher) + tl.exp(logit - higher)
    for k in range(classes):
        at = first + k * cells
        before = tl.exp(_guarded(sigma_ptr, bias_ptr, at, inside) - peak) / total
        y = tl.load(change_ptr + at, mask=inside, other=0.0)
        change = GAIN * tl.log((y + SMOOTHING) / (before + SMOOTHING))
        tl.store(change_ptr + at, change, mask=inside)


@kernel
def correct(
    logits_ptr, notes_ptr, sigma_ptr, bias_ptr, change_ptr, kept_ptr,
    corrected_ptr,  # B×K×n float16, to write. Each pixel's greatest is 0, where float16 is finest
    classes, size, width, cells, columns,
    PIXELS: tl.constexpr,  # of one program
):  # fmt: skip
    image = tl.program_id(1).to(tl.int64)
    pixel = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)
    inside = pixel < size
    a, b, c, d, w_a, w_b, w_c, w_d = corners(kept_ptr + image * cells, pixel, width, cells, columns)

    logits_ptr += image * classes * size
    log_sum = tl.load(notes_ptr + 2 * image * size + pixel, mask=inside, other=0.0)
    zero = tl.zeros([PIXELS], tl.float32)
    dot, square, cell_square = zero, zero, zero
    for k in range(classes):
        logit = tl.load(logits_ptr + k * size + pixel, mask=inside, other=0.0).to(tl.float32)
        sigma = tl.exp(tl.minimum(logit - log_sum, 0.0))
        cell = enlarged(sigma_ptr + (image * classes + k) * cells, a, b, c, d, w_a, w_b, w_c, w_d)
        dot, square = dot + sigma * cell, square + sigma * sigma
        cell_square += cell * cell
    squared_cosine = dot * dot / (square * cell_square + TINY)
    likeness = squared_cosine
    for _ in tl.static_range(LIKENESS - 1):
        likeness *= squared_cosine

    # The corrected logits are formed twice, as no thread could hold them: for their peak, to store.
    peak = tl.full([PIXELS], LOWEST, tl.float32)
    for stores in tl.static_range(2):
        for k in range(classes):
            plane = image * classes + k
            logit = tl.load(logits_ptr + k * size + pixel, mask=inside, other=0.0).to(tl.float32)
            logit += enlarged(bias_ptr + plane * cells, a, b, c, d, w_a, w_b, w_c, w_d)
            change = enlarged(change_ptr + plane * cells, a, b, c, d, w_a, w_b, w_c, w_d)
            logit += likeness * change
            if stores:
                lowered = tl.maximum(logit - peak, LEAST_LOGIT)
                tl.store(corrected_ptr + plane * size + pixel, lowered, mask=inside)
            else:
                peak = tl.maximum(peak, logit)
