"""The update of `solvers.sweep` on half a row: plan, propose, judge, move.

Each phase is its own short loop, so that the processor overlaps the long chains of divisions of
successive vectors. Dot products are kept from one update to the next.
"""

from __future__ import annotations

import numpy as np

from ..problem import PADDING
from ..scheme import (
    CCE,
    CE,
    COSINE,
    FLOOR,
    PROJECTION_STEPS,
    QUADRATIC,
    RCE,
    SLACK,
    TINY,
    Form,
    Q,
)
from ..terms import EPS
from .cpu_active_classes import ASLEEP, active_classes, may_sleep, pop
from .cpu_ring import (
    AGREEMENT,
    DOTS,
    NORM,
    RIVAL,
    SEED,
    SIGMA_SQUARE,
    TRUST,
    WEIGHTS,
    Layout,
    Sites,
    Vector,
    Y,
    norm_of,
)
from .simd import (
    WIDTH,
    add_products,
    any_less,
    at_least,
    compiled,
    fold,
    full,
    if_less,
    inlined,
    join,
    load,
    load4,
    log,
    quarters,
    sqrt,
    store,
    total,
)

# What the phases hand on for each vector of pixels, as offsets into its notes.
_BOND, _X, _PULLS, _NEW_DOTS = range(0, 16 * WIDTH, 4 * WIDTH)
_KEEP, _DRAW, _SHIFT, _BARRIER, _BAR, _MASS, _NEW_SQUARE, _NEW_AGREEMENT, _SCALE = range(
    16 * WIDTH, 25 * WIDTH, WIDTH
)
NOTES = 25


@inlined
def _around(ring: np.ndarray, sites: Sites, at: int) -> Vector:
    ahead = join(load(ring, sites.right + at), load(ring, sites.down + at))
    return join(ahead, join(load(ring, sites.left + at), load(ring, sites.up + at)))


@inlined
def _edges(ring: np.ndarray, sites: Sites, at: int, pitch: int) -> Vector:
    ahead = join(load(ring, sites.own + at), load(ring, sites.own + at + pitch))
    above = load(ring, sites.up + at + pitch) * (sites.up != sites.own)
    return join(ahead, join(load(ring, sites.left + at), above))


@inlined
def _set_edges(ring: np.ndarray, sites: Sites, at: int, pitch: int, values: Vector) -> None:
    right, down, left, up = quarters(values)
    store(ring, sites.up + at + pitch, up)  # first, because the top row stands in for its own above
    store(ring, sites.left + at, left)
    store(ring, sites.own + at, right)
    store(ring, sites.own + at + pitch, down)


@inlined
def _similarity(form: Form, dots: Vector, norm: Vector, norms: Vector) -> Vector:
    if form.similarity == COSINE:
        dots = dots * (norm * norms)
    elif form.similarity == QUADRATIC:
        dots = dots + at_least(1 - (norm + norms) * 0.5, 0)
    return at_least(dots, EPS)


@compiled
def measure_dots(ring: np.ndarray, layout: Layout, sites: Sites) -> None:
    pitch = layout.pitch
    for h in range(0, layout.span, WIDTH):
        dots = load(ring, sites.own + h + Y * pitch) * _around(ring, sites, h + Y * pitch)
        for k in range(1, layout.classes):
            at = h + (Y + k) * pitch
            dots += load(ring, sites.own + at) * _around(ring, sites, at)
        _set_edges(ring, sites, h + DOTS * pitch, pitch, dots)


@compiled
def plan(
    ring: np.ndarray,
    notes: np.ndarray,
    layout: Layout,
    form: Form,
    sites: Sites,
    eta: float,
    lam: float,
    step_length: float,
) -> None:
    """Find the coefficients of the step z = keep·y + draw·σ + Σ pulls·y_j − shift."""
    pitch = layout.pitch
    for h in range(0, layout.span, WIDTH):
        at, note = sites.own + h, h * NOTES
        weights = lam * _edges(ring, sites, h + WEIGHTS * pitch, pitch)
        dots = _edges(ring, sites, h + DOTS * pitch, pitch)
        norm, norms = load(ring, at + NORM * pitch), _around(ring, sites, h + NORM * pitch)
        agreement, trust = load(ring, at + AGREEMENT * pitch), load(ring, at + TRUST * pitch)
        square = norm if form.similarity == QUADRATIC else 1 / (norm * norm)
        x = _similarity(form, dots, norm, norms)
        base = fold(weights) + (2 * eta if form.coupling == Q else eta) + TINY

        pulls, drag, bend = weights, full(0), full(0)
        if form.logarithmic:
            inverse = 1 / x
            pulls = weights * inverse
            if form.similarity != COSINE and form.similarity != QUADRATIC:
                inverse = 1 / at_least(dots * (norm * norms), EPS)
            bend = fold(weights * (inverse * inverse - 1))
        if form.similarity == QUADRATIC:
            drag = fold(pulls)
        elif form.similarity == COSINE:
            drag = fold(pulls * x) * (norm * norm)
            pulls = pulls * (norm * norms)
        draw = full(0 if form.coupling == RCE else eta)
        if form.coupling == CCE:
            inverse_agreement = 1 / agreement
            draw = eta * inverse_agreement
            bend += draw * square * load(ring, at + SIGMA_SQUARE * pitch) * inverse_agreement - eta
        elif form.coupling == Q:
            draw, drag = 2 * draw, drag + 2 * eta

        step = step_length * trust / (base * 0.5 + sqrt(base * (base * 0.25 + at_least(bend, 0))))
        if form.similarity != QUADRATIC:
            step *= square
        shift = add_products(draw * agreement - drag * square, pulls, dots)
        store(notes, note + _BOND, weights)
        store(notes, note + _X, x)
        store(notes, note + _PULLS, step * pulls)
        store(notes, note + _KEEP, 1 - step * drag)
        store(notes, note + _DRAW, step * draw)
        store(notes, note + _SHIFT, step * (shift + eta if form.coupling == RCE else shift))
        store(notes, note + _BARRIER, step * eta)
        store(notes, note + _BAR, if_less(0, trust, -SLACK * base, np.inf))


@inlined
def _project(form: Form, z: Vector, barrier: Vector) -> tuple[Vector, Vector]:
    """The nearest allowed entry to z, and its derivative."""
    if form.coupling != RCE:
        return at_least(z, FLOOR), if_less(FLOOR, z, 1, 0)
    root = sqrt(z * z + 4 * barrier) + TINY
    entry = if_less(0, z, (root + z) * 0.5, 2 * barrier / (root - z))
    return at_least(entry, FLOOR), entry / root


@inlined
def _step(coefficients: tuple, y: Vector, sigma: Vector, around: Vector) -> Vector:
    """One class of z, from the coefficients that `plan` found."""
    keep, draw, pulls, shift = coefficients
    return add_products(keep * y - shift + draw * sigma, pulls, around)


@inlined
def _all_may_wake(notes: np.ndarray, form: Form, note: int, rival: Vector) -> bool:
    draw, shift = load(notes, note + _DRAW), load(notes, note + _SHIFT)
    return not may_sleep(form) or any_less(shift, draw * rival)


@compiled
def propose(
    ring: np.ndarray,
    notes: np.ndarray,
    proposal: np.ndarray,
    awake: np.ndarray,
    layout: Layout,
    form: Form,
    sites: Sites,
) -> None:
    """Take the step into `proposal`, not yet scaled to sum to one, and measure it."""
    classes, pitch = layout.classes, layout.pitch
    to_sigma = sites.own + classes * pitch
    for h in range(0, layout.span, WIDTH):
        note, first, out = h * NOTES, h + Y * pitch, h * classes
        pulls, keep = load4(notes, note + _PULLS), load(notes, note + _KEEP)
        draw, shift = load(notes, note + _DRAW), load(notes, note + _SHIFT)
        barrier = load(notes, note + _BARRIER)
        everyone = _all_may_wake(notes, form, note, load(ring, sites.own + h + RIVAL * pitch))
        if form.similarity != COSINE:
            for k in range(classes):
                at = first + k * pitch
                sigma, around = load(ring, to_sigma + at), _around(ring, sites, at)
                z = _step((keep, draw, pulls, shift), load(ring, sites.own + at), sigma, around)
                store(proposal, out + k * WIDTH, z)
            lowered = full(0)
            for _ in range(PROJECTION_STEPS):
                excess, slope = full(-1), full(0)
                for k in range(classes):
                    z = load(proposal, out + k * WIDTH) - lowered
                    v, rate = _project(form, z, barrier * load(ring, to_sigma + first + k * pitch))
                    excess, slope = excess + v, slope + rate
                lowered += excess / slope
            shift += lowered

        dots, agreement, square, mass = 0 * pulls, full(0), full(0), full(0)
        for word in range(awake.shape[1]):
            waiting = active_classes(awake, sites, h, word, classes, everyone)
            while waiting:
                k, waiting = pop(waiting, word)
                at = first + k * pitch
                sigma, around = load(ring, to_sigma + at), _around(ring, sites, at)
                z = _step((keep, draw, pulls, shift), load(ring, sites.own + at), sigma, around)
                v = _project(form, z, barrier * sigma)[0]
                store(proposal, out + k * WIDTH, v)
                dots, agreement = dots + v * around, agreement + v * sigma
                square, mass = square + v * v, mass + v
        store(notes, note + _NEW_DOTS, dots)
        store(notes, note + _NEW_AGREEMENT, agreement)
        store(notes, note + _NEW_SQUARE, square)
        store(notes, note + _MASS, mass)


@compiled
def judge(
    ring: np.ndarray,
    notes: np.ndarray,
    proposal: np.ndarray,
    layout: Layout,
    form: Form,
    sites: Sites,
    eta: float,
) -> None:
    """The safeguard: accept a pixel's step only if its energy does not rise."""
    classes, pitch = layout.classes, layout.pitch
    for h in range(0, layout.span, WIDTH):
        at, note = sites.own + h, h * NOTES
        norm, agreement = load(ring, at + NORM * pitch), load(ring, at + AGREEMENT * pitch)
        scale = 1 / load(notes, note + _MASS)
        new_dots = scale * load4(notes, note + _NEW_DOTS)
        new_agreement = scale * load(notes, note + _NEW_AGREEMENT)
        new_square = scale * scale * load(notes, note + _NEW_SQUARE)
        new_norm = norm_of(form, new_square)
        x = load4(notes, note + _X)
        new_x = _similarity(form, new_dots, new_norm, _around(ring, sites, h + NORM * pitch))

        if form.coupling == CCE:
            gain = log(new_agreement, agreement)
        elif form.coupling == CE:
            gain = new_agreement - agreement
        elif form.coupling == Q:
            square = norm if form.similarity == QUADRATIC else 1 / (norm * norm)
            gain = 2 * (new_agreement - agreement) - (new_square - square)
        else:
            gain = full(0)
            for k in range(classes):
                y = at_least(load(ring, at + (Y + k) * pitch), EPS)
                v = scale * load(proposal, h * classes + k * WIDTH)
                gain += load(ring, at + (Y + classes + k) * pitch) * log(v, y)
        bond_gains = log(new_x, x) if form.logarithmic else new_x - x
        gain = add_products(eta * gain, load4(notes, note + _BOND), bond_gains)

        bar, trust = load(notes, note + _BAR), load(ring, at + TRUST * pitch)
        dots = if_less(bar, gain, new_dots, _edges(ring, sites, h + DOTS * pitch, pitch))
        _set_edges(ring, sites, h + DOTS * pitch, pitch, dots)
        store(ring, at + NORM * pitch, if_less(bar, gain, new_norm, norm))
        store(ring, at + AGREEMENT * pitch, if_less(bar, gain, new_agreement, agreement))
        doubled = if_less(trust, 0.5, 2 * trust, 1)
        store(ring, at + TRUST * pitch, if_less(bar, gain, doubled, 0.5 * trust))
        store(notes, note + _SCALE, if_less(bar, gain, scale, 0))


@compiled
def move(
    ring: np.ndarray,
    notes: np.ndarray,
    proposal: np.ndarray,
    awake: np.ndarray,
    layout: Layout,
    form: Form,
    sites: Sites,
) -> None:
    """Take the accepted steps, and note which classes are still awake."""
    classes, pitch = layout.classes, layout.pitch
    for h in range(0, layout.span, WIDTH):
        own, scale = sites.own + h, load(notes, h * NOTES + _SCALE)
        # Arithmetic, because a choice would compile to a masked store, which is slow on AMD.
        stay = if_less(0, scale, 0, 1)
        level = if_less(PADDING, load(ring, own + SEED * pitch), ASLEEP, np.inf)
        rival = load(ring, own + RIVAL * pitch)
        everyone = _all_may_wake(notes, form, h * NOTES, rival)
        rival *= not everyone
        for word in range(awake.shape[1]):
            waiting, risen = active_classes(awake, sites, h, word, classes, everyone), 0
            while waiting:
                bit = waiting & -waiting
                k, waiting = pop(waiting, word)
                at = own + (Y + k) * pitch
                y = stay * load(ring, at) + scale * load(proposal, h * classes + k * WIDTH)
                store(ring, at, y)
                if may_sleep(form):
                    risen |= bit * any_less(level, y)
                    rival = at_least(rival, if_less(level, y, 0, load(ring, at + classes * pitch)))
            awake[own // WIDTH, word] = risen
        store(ring, own + RIVAL * pitch, rival)


@compiled
def potts_energy(ring: np.ndarray, layout: Layout, form: Form, sites: Sites, lam: float) -> float:
    """The energy of the edges that touch half a row."""
    pitch = layout.pitch
    energy = full(0)
    for h in range(0, layout.span, WIDTH):
        dots = _edges(ring, sites, h + DOTS * pitch, pitch)
        norms = _around(ring, sites, h + NORM * pitch)
        x = _similarity(form, dots, load(ring, sites.own + h + NORM * pitch), norms)
        costs = 0 - log(x) if form.logarithmic else 1 - x
        energy = add_products(energy, _edges(ring, sites, h + WEIGHTS * pitch, pitch), costs)
    return lam * total(energy)
