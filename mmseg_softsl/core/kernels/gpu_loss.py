# mypy: disable-error-code="no-untyped-def"
"""The loss and its gradient as Triton kernels: twins of `objective.portable_loss`.

Each reads the logits once. Between the two lie four values a pixel, and no array of classes:

    seeds  B×n    int32, a class, FREE or PADDING
    notes  B×3×n  float32: ln Σ exp(logits), with the offsets on a scribble;
                  the one sum over classes that the gradient of H needs;
                  a scribble's weight
    sums   SUMS×programs  float32, each program's part. Added in a fixed order, without atomics

In the warm-up nothing is SOLVED, and y is not read. The second axis of every grid is the image.
"""

import triton
import triton.language as tl

from .gpu_launch import kernel
from .gpu_sweep import (
    CCE,
    CE,
    EPS,
    FREE,
    LOWEST,
    PADDING,
    RCE,
    TINY,
    Q,
    locate,
    read_seed,
    similarity,
)

# The rows of `sums`.
SCRIBBLE, SHARES, MISFIT, SCRIBBLED, UNLABELLED, COUPLED, POTTS, LEAST, MOST, SUMS = (
    tl.constexpr(n) for n in range(10)
)
REDUCTIONS = ('sum', 'mean', 'capped')
BY_SCRIBBLES, BY_UNLABELLED = tl.constexpr(0), tl.constexpr(1)


@triton.jit
def _potts(dot, square, other_square, SIMILARITY: tl.constexpr, LOGARITHMIC: tl.constexpr):
    x = similarity(dot, square, other_square, SIMILARITY)
    return -tl.log(x) if LOGARITHMIC else 1 - x


@kernel
def add_up(
    logits_ptr, labels_ptr, valid_ptr, ignore_index, valid_stride,
    class_weight_ptr,  # K float32
    balance_ptr, balance_stride,  # B×n float32, or a single 1: counts towards the mean's divisor
    weight_ptr, weight_stride,  # the same, and does not count
    offsets_ptr,  # K float32, added to the logits of a scribble
    y_ptr, bonds_ptr,
    seeds_ptr, notes_ptr, sums_ptr,  # to write
    classes, size, width,
    SOLVED: tl.constexpr,
    SIMILARITY: tl.constexpr, LOGARITHMIC: tl.constexpr, COUPLING: tl.constexpr,  # a `Form`
    PIXELS: tl.constexpr,  # of one program
):  # fmt: skip
    image, pixel, inside, at = locate(size, PIXELS)
    seed = read_seed(labels_ptr, valid_ptr, at, inside, classes, ignore_index, valid_stride)
    wanted = seed != PADDING if SOLVED else seed >= 0
    logits_ptr += image * classes * size
    if SOLVED:
        w_r = tl.load(bonds_ptr + 2 * image * size + pixel, mask=inside, other=0.0)
        w_d = tl.load(bonds_ptr + (2 * image + 1) * size + pixel, mask=inside, other=0.0)

    # A softmax in one pass: what was summed in units of exp(peak) shrinks when the peak rises.
    zero, tiny = tl.zeros([PIXELS], tl.float32), tl.full([PIXELS], TINY, tl.float32)
    peak, total, product, sigma_square = tl.full([PIXELS], LOWEST, tl.float32), zero, zero, zero
    square, square_r, square_d, dot_r, dot_d = tiny, tiny, tiny, zero, zero
    offset_total = zero
    for k in range(classes):
        logit = tl.load(logits_ptr + k * size + pixel, mask=wanted, other=0.0).to(tl.float32)
        y = zero
        if SOLVED:
            own_ptr = y_ptr + (image * classes + k) * size + pixel
            y = tl.load(own_ptr, mask=wanted, other=0.0)
            q_r = tl.load(own_ptr + 1, mask=w_r > 0, other=0.0)
            q_d = tl.load(own_ptr + width, mask=w_d > 0, other=0.0)
            dot_r, square_r = dot_r + y * q_r, square_r + q_r * q_r
            dot_d, square_d = dot_d + y * q_d, square_d + q_d * q_d
        higher = tl.maximum(peak, logit)
        shrink, e = tl.exp(peak - higher), tl.exp(logit - higher)
        peak, total, square = higher, total * shrink + e, square + y * y
        offset_total = offset_total * shrink + e * tl.exp(tl.load(offsets_ptr + k))
        sigma_square = sigma_square * shrink * shrink + e * e
        if COUPLING == CE:
            product += y * logit
        else:
            product = product * shrink + e * (tl.log(tl.maximum(y, EPS)) if COUPLING == RCE else y)

    log_sum, mean = peak + tl.log(total), product / total
    coupling = log_sum - product
    if COUPLING == CCE:
        coupling = -tl.log(tl.maximum(mean, EPS))
    if COUPLING == RCE:
        coupling = -mean
    if COUPLING == Q:
        sigma_square /= total * total
        coupling, mean = square - 2 * mean + sigma_square, sigma_square - mean
    potts = zero
    if SOLVED:
        potts = w_r * _potts(dot_r, square, square_r, SIMILARITY, LOGARITHMIC)
        potts += w_d * _potts(dot_d, square, square_d, SIMILARITY, LOGARITHMIC)
    if not SOLVED:
        coupling = zero

    drawn = seed >= 0
    logit = tl.load(logits_ptr + seed * size + pixel, mask=drawn, other=0.0).to(tl.float32)
    misfit = tl.where(drawn, peak - logit + tl.log(total), 0.0)
    offset = tl.load(offsets_ptr + seed, mask=drawn, other=0.0)
    offset_misfit = tl.where(drawn, peak - logit + tl.log(offset_total) - offset, 0.0)
    log_sum = tl.where(drawn, peak + tl.log(offset_total), log_sum)
    share = tl.load(class_weight_ptr + seed, mask=drawn, other=0.0)
    share *= tl.load(balance_ptr + at * balance_stride, mask=drawn, other=0.0)
    weight = share * tl.load(weight_ptr + at * weight_stride, mask=drawn, other=0.0)
    coupling = tl.where(seed == FREE, coupling, 0.0)
    label = tl.load(labels_ptr + at, mask=inside, other=0)
    label = tl.where(label == ignore_index, 0, label).to(tl.float32)

    notes_ptr += 3 * image * size
    tl.store(seeds_ptr + at, seed, mask=inside)
    tl.store(notes_ptr + pixel, log_sum, mask=inside)
    tl.store(notes_ptr + size + pixel, mean, mask=inside)
    tl.store(notes_ptr + 2 * size + pixel, weight, mask=inside)
    programs = tl.num_programs(0) * tl.num_programs(1)
    sums_ptr += image * tl.num_programs(0) + tl.program_id(0)
    tl.store(sums_ptr + programs * SCRIBBLE, tl.sum(weight * offset_misfit, 0))
    tl.store(sums_ptr + programs * SHARES, tl.sum(share, 0))
    tl.store(sums_ptr + programs * MISFIT, tl.sum(misfit, 0))
    tl.store(sums_ptr + programs * SCRIBBLED, tl.sum(tl.where(drawn, 1.0, 0.0), 0))
    tl.store(sums_ptr + programs * UNLABELLED, tl.sum(tl.where(seed == FREE, 1.0, 0.0), 0))
    tl.store(sums_ptr + programs * COUPLED, tl.sum(coupling, 0))
    tl.store(sums_ptr + programs * POTTS, tl.sum(potts, 0))
    tl.store(sums_ptr + programs * LEAST, tl.min(label, 0))
    tl.store(sums_ptr + programs * MOST, tl.max(label, 0))


@triton.jit
def _gathered(sums_ptr, programs, ROW: tl.constexpr, BLOCK: tl.constexpr):
    """The sum of one row, or its extreme if it holds labels."""
    found = tl.zeros([BLOCK], tl.float32)
    for first in range(0, programs, BLOCK):
        program = first + tl.arange(0, BLOCK)
        part = tl.load(sums_ptr + programs * ROW + program, mask=program < programs, other=0.0)
        if ROW == LEAST:
            found = tl.minimum(found, part)
        elif ROW == MOST:
            found = tl.maximum(found, part)
        else:
            found += part
    if ROW == LEAST:
        result = tl.min(found, 0)
    elif ROW == MOST:
        result = tl.max(found, 0)
    else:
        result = tl.sum(found, 0)
    return result


@kernel
def finish(
    sums_ptr, programs,
    loss_ptr,  # one float32, to write
    factors_ptr,  # two, for `differentiate`: of a scribble's weight, and of an unlabelled pixel's H
    results_ptr,  # five: the scribble term, the coupling term, the energy a free pixel; least and
                  # greatest label
    loss_weight, strength, eta,
    reduction, max_ratio, caution,  # a `Reduction`, named by its REDUCTIONS index
    BLOCK: tl.constexpr,
):  # fmt: skip
    """One program turns the sums into the loss."""
    scribbled = _gathered(sums_ptr, programs, SCRIBBLED, BLOCK)
    free = _gathered(sums_ptr, programs, UNLABELLED, BLOCK)
    misfit = _gathered(sums_ptr, programs, MISFIT, BLOCK) / tl.maximum(scribbled, 1.0)
    share = tl.maximum(misfit * caution, 1 / max_ratio)
    divisor = tl.maximum(scribbled, free * share)
    if reduction == BY_SCRIBBLES:
        divisor = tl.where(scribbled > 0, scribbled, free)
    if reduction == BY_UNLABELLED:
        divisor = free
    free_weight = eta * loss_weight * strength / tl.where(divisor > 0, divisor, 1.0)
    seed_weight = loss_weight / tl.maximum(_gathered(sums_ptr, programs, SHARES, BLOCK), EPS)
    scribble = seed_weight * _gathered(sums_ptr, programs, SCRIBBLE, BLOCK)
    coupled = _gathered(sums_ptr, programs, COUPLED, BLOCK)
    coupling = free_weight * coupled
    energy = (eta * coupled + _gathered(sums_ptr, programs, POTTS, BLOCK)) / tl.maximum(free, 1.0)

    tl.store(loss_ptr, scribble + coupling)
    tl.store(factors_ptr, seed_weight)
    tl.store(factors_ptr + 1, free_weight)
    tl.store(results_ptr, scribble)
    tl.store(results_ptr + 1, coupling)
    tl.store(results_ptr + 2, energy)
    tl.store(results_ptr + 3, _gathered(sums_ptr, programs, LEAST, BLOCK))
    tl.store(results_ptr + 4, _gathered(sums_ptr, programs, MOST, BLOCK))


@kernel
def differentiate(
    logits_ptr,
    gradient_ptr,  # B×K×n in the type of the logits, to write. It may be y itself
    upstream_ptr,  # one float32, applied before rounding, so that a scaled loss does not underflow
    factors_ptr, offsets_ptr, seeds_ptr, notes_ptr, y_ptr, classes, size,
    SOLVED: tl.constexpr, COUPLING: tl.constexpr, PIXELS: tl.constexpr,
):  # fmt: skip
    image = tl.program_id(1).to(tl.int64)
    pixel = tl.program_id(0) * PIXELS + tl.arange(0, PIXELS)
    inside = pixel < size
    seed = tl.load(seeds_ptr + image * size + pixel, mask=inside, other=PADDING)
    wanted = seed != PADDING if SOLVED else seed >= 0
    notes_ptr += 3 * image * size
    log_sum = tl.load(notes_ptr + pixel, mask=wanted, other=0.0)
    mean = tl.load(notes_ptr + size + pixel, mask=wanted, other=0.0)
    weight = tl.load(notes_ptr + 2 * size + pixel, mask=seed >= 0, other=0.0)
    weight = tl.where(seed == FREE, tl.load(factors_ptr + 1), weight * tl.load(factors_ptr))
    weight *= tl.load(upstream_ptr)
    if COUPLING == CCE:  # below EPS the logarithm is clamped, and has no slope
        weight = tl.where((seed == FREE) & (mean < EPS), 0.0, weight)
        mean = 1 / tl.maximum(mean, EPS)

    for k in range(classes):
        plane = image * classes + k
        logit = tl.load(logits_ptr + plane * size + pixel, mask=wanted, other=0.0).to(tl.float32)
        logit += tl.where(seed >= 0, tl.load(offsets_ptr + k), 0.0)
        sigma, y = tl.exp(logit - log_sum), tl.zeros([PIXELS], tl.float32)
        if SOLVED:
            y = tl.load(y_ptr + plane * size + pixel, mask=wanted, other=0.0)
        slope = sigma - y
        if COUPLING == CCE:
            slope = sigma * (1 - y * mean)
        if COUPLING == RCE:
            slope = sigma * (mean - tl.log(tl.maximum(y, EPS)))
        if COUPLING == Q:
            slope = 2 * sigma * (sigma - y - mean)
        slope = tl.where(seed == FREE, slope, tl.where(seed == k, sigma - 1, sigma))
        tl.store(gradient_ptr + plane * size + pixel, weight * slope, mask=inside)
