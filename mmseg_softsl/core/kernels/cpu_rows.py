"""The CPU kernel: softmax, every sweep, the loss and its gradient in one pass down the image.

Half-sweep s trails the newest row by s + 1 rows, so only a short ring of rows is ever live, and it
stays in cache. Main memory sees one read of the logits and one write of the result.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..graphs import LEAST_EXPONENT
from ..problem import FREE, PADDING
from ..scheme import CCE, CE, FLOOR, LEAST_LOG, RCE, Form, Q
from ..terms import EPS
from .cpu_cache import cached
from .cpu_correction import correct_row, working_rows
from .cpu_ring import (
    AGREEMENT,
    NLL,
    NORM,
    RIVAL,
    SEED,
    SEED_WEIGHT,
    SIGMA_SQUARE,
    TRUST,
    WEIGHTS,
    Layout,
    Vector,
    Y,
    aligned,
    half_row,
    norm_of,
    read_line,
    sites_of,
    write_line,
)
from .cpu_sweep import NOTES, judge, measure_dots, move, plan, potts_energy, propose
from .simd import WIDTH, at_least, compiled, exp, full, if_less, inlined, load, log, store, total

SCRIBBLE_SUM, COUPLING_SUM, POTTS_SUM = range(3)
LABELS, GRADIENT = range(2)


class Task(NamedTuple):
    """What all images of a batch share."""

    form: Form
    eta: float
    lam: float
    free_weight: float  # of Σ H in the loss
    step_lengths: np.ndarray  # one a sweep
    output: int  # LABELS or GRADIENT


class Image(NamedTuple):
    """One image's input, contiguous and float32 but for `valid`."""

    logits: np.ndarray  # K×H×W
    seeds: np.ndarray  # H×W: a class, FREE or PADDING
    bands: np.ndarray  # C×H×W intensities
    valid: np.ndarray  # H×W, false on padding
    bandwidth: float
    seed_weights: np.ndarray  # H×W, each pixel's share of the scribble term
    correction: np.ndarray  # the fields of a `Correction` as (3K + 1)×h×w; empty if there is none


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
        for band in image:
            a, b = band[row], band[row + down, right:]
            for x in range(len(b)):
                line[x] += (a[x] - b[x]) * (a[x] - b[x])


@compiled
def _read_logits(ring: np.ndarray, layout: Layout, row: int, logits: np.ndarray, at: int) -> None:
    """Put row `at` of some logits into σ's planes."""
    even, odd = half_row(layout, row, 0), half_row(layout, row, 1)
    for k in range(layout.classes):
        plane = (Y + layout.classes + k) * layout.pitch
        line = logits[k, at][: 2 * layout.span]  # a corrected row is longer than the ring's
        read_line(ring, even + plane, odd + plane, line, layout.span, 0.0)


@inlined
def _softmax(ring: np.ndarray, layout: Layout, form: Form, at: int) -> Vector:
    """Turn a vector of logits into σ, or ln σ under H_CE, but for its sum, which is returned."""
    classes, pitch = layout.classes, layout.pitch
    sigmas, seed = at + (Y + classes) * pitch, load(ring, at + SEED * pitch)
    top = load(ring, sigmas)
    for k in range(1, classes):
        top = at_least(top, load(ring, sigmas + k * pitch))
    mass, seed_logit = full(0), full(0)
    for k in range(classes):
        logit = load(ring, sigmas + k * pitch) - top
        seed_logit = if_less(seed, k, seed_logit, logit)
        power = exp(at_least(logit, LEAST_LOG))
        store(ring, sigmas + k * pitch, logit if form.coupling == CE else power)
        mass += power
    store(ring, at + NLL * pitch, log(mass) - seed_logit)
    return mass


@inlined
def _normalised(ring: np.ndarray, form: Form, at: int, scale: Vector, log_mass: Vector) -> Vector:
    sigma = load(ring, at) - log_mass if form.coupling == CE else load(ring, at) * scale
    store(ring, at, sigma)
    return sigma


@compiled
def _start(
    ring: np.ndarray, awake: np.ndarray, layout: Layout, form: Form, half: int, bandwidth: float
) -> None:
    """Turn colour gaps into weights, and the logits, which lie in σ's planes, into σ and y."""
    classes, pitch = layout.classes, layout.pitch
    awake[half // WIDTH : (half + layout.span) // WIDTH] = -1
    for at in range(half, half + layout.span, WIDTH):
        for edge in at + WEIGHTS * pitch, at + (WEIGHTS + 1) * pitch:
            gap = load(ring, edge)
            weight = exp(at_least(gap * (-0.5 / bandwidth**2), LEAST_EXPONENT))
            store(ring, edge, if_less(gap, np.inf, weight, 0))
        seed, mass = load(ring, at + SEED * pitch), _softmax(ring, layout, form, at)
        scale, log_mass = 1 / mass, log(mass)
        square, sigma_square, agreement = full(0), full(0), full(0)
        for k in range(classes):
            sigma = kept = _normalised(ring, form, at + (Y + classes + k) * pitch, scale, log_mass)
            if form.coupling == CE:
                sigma = exp(at_least(kept, LEAST_LOG))
            y = if_less(seed, 0, at_least(sigma, FLOOR), if_less((seed - k) * (seed - k), 1, 1, 0))
            square += y * y
            sigma_square += sigma * sigma
            agreement += y * kept
            store(ring, at + (Y + k) * pitch, y)
        store(ring, at + NORM * pitch, norm_of(form, square))
        store(ring, at + SIGMA_SQUARE * pitch, sigma_square)
        store(ring, at + AGREEMENT * pitch, agreement)
        store(ring, at + RIVAL * pitch, full(0))
        store(ring, at + TRUST * pitch, if_less(seed, 0, if_less(PADDING, seed, 1, 0), 0))


@compiled
def _replace_sigma(ring: np.ndarray, layout: Layout, form: Form, half: int) -> None:
    """Turn other logits, which lie in σ's planes, into σ, and measure y against that."""
    classes, pitch = layout.classes, layout.pitch
    for at in range(half, half + layout.span, WIDTH):
        mass, agreement = _softmax(ring, layout, form, at), full(0)
        scale, log_mass = 1 / mass, log(mass)
        for k in range(classes):
            sigma = _normalised(ring, form, at + (Y + classes + k) * pitch, scale, log_mass)
            agreement += sigma * load(ring, at + (Y + k) * pitch)
        store(ring, at + AGREEMENT * pitch, agreement)


@compiled
def _differentiate(
    ring: np.ndarray, layout: Layout, form: Form, half: int, free_weight: float, sums: np.ndarray
) -> None:
    """Add up the loss, and put its gradient in σ's planes."""
    classes, pitch = layout.classes, layout.pitch
    scribble_sum, coupling_sum = full(0), full(0)
    for at in range(half, half + layout.span, WIDTH):
        ys, sigmas = at + Y * pitch, at + (Y + classes) * pitch
        seed = load(ring, at + SEED * pitch)
        free = if_less(seed, 0, if_less(seed, FREE, 0, 1), 0)
        seed_weight = load(ring, at + SEED_WEIGHT * pitch)
        value = load(ring, at + AGREEMENT * pitch)
        if form.coupling == Q or form.coupling == RCE:
            value = full(0)
            for k in range(classes):
                y, sigma = load(ring, ys + k * pitch), load(ring, sigmas + k * pitch)
                if form.coupling == Q:
                    value += (y - sigma) * (y - sigma)
                else:
                    value += sigma * log(at_least(y, EPS))

        # With m = σ·∂H/∂σ in each class, the gradient in the logits is m − σ Σm.
        scale = free * free_weight
        if form.coupling == CCE:
            scale = if_less(value, EPS, 0, scale)  # the logarithm is clamped, and has no slope
            value = at_least(value, EPS)
            scale, moments, value = scale / value, 0 - scale, 0 - log(value)
        elif form.coupling == CE:
            moments, value = 0 - scale, 0 - value
        elif form.coupling == RCE:
            moments, value = 0 - scale * value, 0 - value
        else:
            moments = full(0)
            for k in range(classes):
                sigma = load(ring, sigmas + k * pitch)
                moments += 2 * scale * sigma * (sigma - load(ring, ys + k * pitch))
        for k in range(classes):
            y, sigma = load(ring, ys + k * pitch), load(ring, sigmas + k * pitch)
            if form.coupling == CCE:
                moment = 0 - scale * sigma * y
            elif form.coupling == CE:
                moment, sigma = 0 - scale * y, exp(at_least(sigma, LEAST_LOG))
            elif form.coupling == RCE:
                moment = 0 - scale * sigma * log(at_least(y, EPS))
            else:
                moment = 2 * scale * sigma * (sigma - y)
            store(ring, sigmas + k * pitch, moment - sigma * moments + seed_weight * (sigma - y))
        scribble_sum += seed_weight * load(ring, at + NLL * pitch)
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
        sums: H×3, each row's SCRIBBLE_SUM, COUPLING_SUM and POTTS_SUM; zeros on entry.
    """
    form, eta, lam, free_weight, step_lengths, output = task
    logits, seeds, image, valid, bandwidth, seed_weights, correction = given
    first, last = rows
    classes, height, span, pitch, _ = layout
    stages = 2 * len(step_lengths)
    notes, proposal = aligned(span * NOTES), aligned(span * classes)
    line = np.empty(logits.shape[2], np.float32)
    corrected, widened, held = working_rows(classes, 2 * span)
    for newest in range(max(first - stages, 0), last + stages):
        if newest < height:
            even, odd = half_row(layout, newest, 0), half_row(layout, newest, 1)
            read_line(
                ring, even + SEED * pitch, odd + SEED * pitch, seeds[newest], span, PADDING * 1.0
            )
            for down in range(2):
                _colour_gaps(line, image, valid, newest, down, 1 - down)
                plane = (WEIGHTS + down) * pitch
                read_line(ring, even + plane, odd + plane, line, span, np.inf)
            if correction.size:
                correct_row(logits, newest, correction, corrected, widened, held)
                _read_logits(ring, layout, newest, corrected, 0)
            else:
                _read_logits(ring, layout, newest, logits, newest)
            _start(ring, awake, layout, form, even, bandwidth)
            _start(ring, awake, layout, form, odd, bandwidth)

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
                if correction.size:  # the loss couples y to the network's own prediction
                    _read_logits(ring, layout, row, logits, row)
                    _replace_sigma(ring, layout, form, even)
                    _replace_sigma(ring, layout, form, odd)
                plane = SEED_WEIGHT * pitch
                read_line(ring, even + plane, odd + plane, seed_weights[row], span, 0.0)
                _differentiate(ring, layout, form, even, free_weight, sums[row])
                _differentiate(ring, layout, form, odd, free_weight, sums[row])
            for k in range(classes):
                plane = (Y + classes * (output == GRADIENT) + k) * pitch
                write_line(ring, even + plane, odd + plane, out[k, row])
