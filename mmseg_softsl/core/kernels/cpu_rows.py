"""The CPU kernel: softmax, every sweep, the loss and its gradient in one pass down the image.

Half-sweep s trails the newest row by s + 1 rows, so only a short ring of rows is ever live, and it
stays in cache. Main memory sees one read of the logits and one write of the result.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..correction import STRIDE
from ..graphs import LEAST_EXPONENT
from ..problem import FREE, PADDING
from ..scheme import CCE, CE, FLOOR, LEAST_LOG, RCE, Form, Q
from ..terms import EPS
from .cpu_cache import cached
from .cpu_correction import correct_row
from .cpu_likelihood import unary_row
from .cpu_ring import (
    AGREEMENT,
    GREY,
    LOSS_WEIGHT,
    NLL,
    NORM,
    RIVAL,
    SEED,
    SIGMA_SQUARE,
    TRUST,
    WEIGHTS,
    Layout,
    Y,
    aligned,
    half_row,
    load_both,
    norm_of,
    read_line,
    sites_of,
    store_both,
    write_line,
)
from .cpu_softmax import exponentiate, normalise
from .cpu_sweep import NOTES, judge, measure_dots, move, plan, potts_energy, propose
from .simd import WIDTH, any_less, at_least, compiled, exp, if_less, log, pair, total

SCRIBBLE_SUM, COUPLING_SUM, POTTS_SUM, SUMS = range(4)
LABELS, GRADIENT = range(2)


class Task(NamedTuple):
    """What all images of a batch share."""

    form: Form
    eta: float
    lam: float
    free_weight: float  # of Σ H in the loss
    step_lengths: np.ndarray  # one a sweep
    odds: np.ndarray  # K float32: exp of the scribble term's offsets
    output: int  # LABELS or GRADIENT


class Image(NamedTuple):
    """One image's input, contiguous and float32 but for `seeds` and `valid`."""

    logits: np.ndarray  # K×H×W
    seeds: np.ndarray  # H×W: a class, FREE or PADDING
    bands: np.ndarray  # C×H×W intensities
    valid: np.ndarray  # H×W, false on padding
    bandwidth: float
    seed_weights: np.ndarray  # H×W, each pixel's share of the scribble term
    fields: np.ndarray  # those of a `Likelihood` or a `Correction`, stacked; or empty
    grey: np.ndarray  # H×W under a `Likelihood`, and else empty


@compiled
def _colour_gaps(
    line: np.ndarray, image: np.ndarray, valid: np.ndarray, row: int, down: int, right: int
) -> None:
    """The squared distance from each pixel of a row to a neighbour; infinite if it has none."""
    line[:] = np.inf
    if row + down < len(valid):
        here, there = valid[row], valid[row + down, right:]
        for x in range(len(there)):
            line[x] = np.float32(0 if here[x] & there[x] else np.inf)
        for band in range(len(image)):  # iterating would lose the layout, and so the vectors
            a, b = image[band, row], image[band, row + down, right:]
            for x in range(len(b)):
                line[x] += (a[x] - b[x]) * (a[x] - b[x])


@compiled
def _read_logits(ring: np.ndarray, layout: Layout, row: int, logits: np.ndarray) -> None:
    """Into σ's planes."""
    even, odd = half_row(layout, row, 0), half_row(layout, row, 1)
    for k in range(layout.classes):
        plane = (Y + layout.classes + k) * layout.pitch
        read_line(ring, even + plane, odd + plane, logits[k, row], layout.span, 0.0)


@compiled
def _write_classes(ring: np.ndarray, layout: Layout, row: int, first: int, out: np.ndarray) -> None:
    """From the plane `first` on."""
    even, odd = half_row(layout, row, 0), half_row(layout, row, 1)
    for k in range(layout.classes):
        plane = (first + k) * layout.pitch
        write_line(ring, even + plane, odd + plane, out[k, row])


@compiled
def _start(
    ring: np.ndarray, awake: np.ndarray, layout: Layout, form: Form, row: int, bandwidth: float
) -> None:
    """Turn colour gaps into weights, and the logits, which lie in σ's planes, into σ and y."""
    classes, even = layout.classes, half_row(layout, row, 0)
    for half in even, half_row(layout, row, 1):
        awake[half // WIDTH : (half + layout.span) // WIDTH] = -1
    for at in range(even, even + layout.span, WIDTH):
        for edge in WEIGHTS, WEIGHTS + 1:
            gap = load_both(ring, layout, at, edge)
            weight = exp(at_least(gap * (-0.5 / bandwidth**2), LEAST_EXPONENT))
            store_both(ring, layout, at, edge, if_less(gap, np.inf, weight, 0))
        seed = load_both(ring, layout, at, SEED)
        divisor = exponentiate(ring, layout, form, at, Y + classes)
        square, sigma_square, agreement = pair(0), pair(0), pair(0)
        for k in range(classes):
            sigma, kept = normalise(ring, layout, form, at, Y + classes + k, divisor)
            y = at_least(sigma, FLOOR)
            square += y * y
            sigma_square += sigma * sigma
            agreement += y * kept
            store_both(ring, layout, at, Y + k, y)
        if any_less(FREE, seed):  # a scribble never moves, so its agreement is not needed
            for k in range(classes):
                y = load_both(ring, layout, at, Y + k)
                pinned = if_less((seed - k) * (seed - k), 1, 1, 0)
                store_both(ring, layout, at, Y + k, if_less(seed, 0, y, pinned))
        store_both(ring, layout, at, NORM, norm_of(form, if_less(seed, 0, square, 1)))
        store_both(ring, layout, at, SIGMA_SQUARE, sigma_square)
        store_both(ring, layout, at, AGREEMENT, agreement)
        store_both(ring, layout, at, RIVAL, pair(0))
        store_both(ring, layout, at, TRUST, if_less(seed, 0, if_less(PADDING, seed, 1, 0), 0))


@compiled
def _differentiate(
    ring: np.ndarray, layout: Layout, task: Task, row: int, sums: np.ndarray
) -> None:
    """Add up the loss, and put its gradient in place of the network's own σ."""
    classes, predicted = layout.classes, layout.predicted
    form, even = task.form, half_row(layout, row, 0)
    scribble_sum, coupling_sum = pair(0), pair(0)
    for at in range(even, even + layout.span, WIDTH):
        seed = load_both(ring, layout, at, SEED)
        free = if_less(seed, 0, if_less(seed, FREE, 0, 1), 0)
        seed_weight = if_less(seed, 0, 0, load_both(ring, layout, at, LOSS_WEIGHT))
        # Offsets multiply σ by the odds. On a scribble y is one-hot, and picks its class's odds.
        mass, own = pair(1), pair(1)
        if any_less(FREE, seed):
            mass, own = pair(0), pair(0)
            for k in range(classes):
                sigma = load_both(ring, layout, at, predicted + k)
                sigma = exp(at_least(sigma, LEAST_LOG)) if form.coupling == CE else sigma
                mass += task.odds[k] * sigma
                own += task.odds[k] * load_both(ring, layout, at, Y + k)
            misfit = load_both(ring, layout, at, NLL) + log(mass, own)
            scribble_sum += if_less(seed, 0, 0, seed_weight * misfit)
        seed_scale = seed_weight / mass
        value = pair(0)
        for k in range(classes):
            y = load_both(ring, layout, at, Y + k)
            sigma = load_both(ring, layout, at, predicted + k)
            if form.coupling == Q:
                value += (y - sigma) * (y - sigma)
            else:
                value += sigma * (log(at_least(y, EPS)) if form.coupling == RCE else y)

        # With m = σ·∂H/∂σ in each class, the gradient in the logits is m − σ Σm.
        scale = free * task.free_weight
        if form.coupling == CCE:
            scale = if_less(value, EPS, 0, scale)  # the logarithm is clamped, and has no slope
            value = at_least(value, EPS)
            scale, moments, value = scale / value, 0 - scale, 0 - log(value)
        elif form.coupling == CE:
            moments, value = 0 - scale, 0 - value
        elif form.coupling == RCE:
            moments, value = 0 - scale * value, 0 - value
        else:
            moments = pair(0)
            for k in range(classes):
                sigma = load_both(ring, layout, at, predicted + k)
                moments += 2 * scale * sigma * (sigma - load_both(ring, layout, at, Y + k))
        for k in range(classes):
            y = load_both(ring, layout, at, Y + k)
            sigma = load_both(ring, layout, at, predicted + k)
            if form.coupling == CCE:
                moment = 0 - scale * sigma * y
            elif form.coupling == CE:
                moment, sigma = 0 - scale * y, exp(at_least(sigma, LEAST_LOG))
            elif form.coupling == RCE:
                moment = 0 - scale * sigma * log(at_least(y, EPS))
            else:
                moment = 2 * scale * sigma * (sigma - y)
            gradient = moment - sigma * (moments - seed_scale * task.odds[k]) - seed_weight * y
            store_both(ring, layout, at, predicted + k, gradient)
        coupling_sum += free * value
    sums[SCRIBBLE_SUM] += total(scribble_sum)
    sums[COUPLING_SUM] += total(coupling_sum)


@cached
def solve_band(
    ring: np.ndarray,
    awake: np.ndarray,
    layout: Layout,
    task: Task,
    given: Image,
    rows: tuple[int, int],
    out: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Write y, or the loss's gradient, for a band of one image's rows.

    Rows near the band are solved again as far as they can reach it, so the result is the same
    however an image is cut.

    Args:
        ring, awake: Working memory, laid out as `cpu_ring` and `cpu_active_classes` say.
        rows: The first row, and the one after the last.
        out: K×H×W.
        sums: H×SUMS, each row's part; zeros on entry.
    """
    form, eta, lam, _, step_lengths, _, output = task
    logits, seeds, image, valid, bandwidth, seed_weights, fields, grey = given
    first, last = rows
    classes, height, span, pitch, _, predicted = layout
    stages = 2 * len(step_lengths)
    notes, proposal = aligned(span * NOTES), aligned(span * classes)
    line = np.empty(logits.shape[2], np.float32)
    cells = np.zeros((len(fields), 2 * span // STRIDE + 1 + WIDTH), np.float32)
    for newest in range(max(first - stages, 0), last + stages):
        if newest < height:
            even, odd = half_row(layout, newest, 0), half_row(layout, newest, 1)
            for x in range(len(line)):
                line[x] = seeds[newest, x]
            read_line(ring, even + SEED * pitch, odd + SEED * pitch, line, span, PADDING * 1.0)
            for down in range(2):
                _colour_gaps(line, image, valid, newest, down, 1 - down)
                plane = (WEIGHTS + down) * pitch
                read_line(ring, even + plane, odd + plane, line, span, np.inf)
            _read_logits(ring, layout, newest, logits)
            if grey.size:
                read_line(ring, even + GREY * pitch, odd + GREY * pitch, grey[newest], span, 0.0)
                unary_row(ring, layout, form, newest, logits, fields, cells)
            elif fields.size:
                correct_row(ring, layout, form, newest, logits, fields, cells)
            _start(ring, awake, layout, form, newest, bandwidth)

        for stage in range(stages):
            row, reach = newest - 1 - stage, stages - 1 - stage
            if max(first - reach, 0) <= row < min(last + reach, height):
                sites = sites_of(layout, row, (row + stage) % 2)
                if stage == 0:
                    measure_dots(ring, layout, sites)
                plan(ring, notes, layout, form, sites, eta, lam, step_lengths[stage // 2])
                propose(ring, notes, proposal, awake, layout, form, sites)
                judge(ring, notes, proposal, layout, form, sites, eta)
                move(ring, notes, proposal, awake, layout, form, sites)
                if reach == 0:  # every edge touches one pixel of the last colour
                    sums[row, POTTS_SUM] = potts_energy(ring, layout, form, sites, lam)

        row = newest - stages
        if row >= first:
            even, odd = half_row(layout, row, 0), half_row(layout, row, 1)
            if output == GRADIENT:
                plane = LOSS_WEIGHT * pitch
                read_line(ring, even + plane, odd + plane, seed_weights[row], span, 0.0)
                _differentiate(ring, layout, task, row, sums[row])
            _write_classes(ring, layout, row, predicted if output == GRADIENT else Y, out)
