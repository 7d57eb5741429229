"""The checkerboard sweep in portable torch, and the reference for the compiled kernels.

Pixels on squares of one colour never touch, so each takes its own projected step and keeps it
only if its share of the energy does not rise. docs/solver.md derives the step.
"""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..graphs import GridGraph
from ..problem import FREE, PADDING, Problem, pinned
from ..scheme import (
    CCE,
    CE,
    COSINE,
    DOT,
    FLOOR,
    LEAST_LOG,
    PROJECTION_STEPS,
    QUADRATIC,
    RCE,
    SLACK,
    TINY,
    Form,
    Q,
    step_lengths,
)
from ..terms import EPS, safe_log
from .board import Board

# Up to so many pixels, an operation takes longer to start than to run. The limit for a GPU covers
# the cells of a 768×768 crop.
_SMALL_ON_CPU, _SMALL_ON_GPU = 32 * 32, 192 * 192


class Sweeper:
    """A problem laid out on a `Board`."""

    def __init__(self, problem: Problem) -> None:
        graph = cast(GridGraph, problem.graph)
        self.form = Form.of(problem.coupling, problem.potts)
        self.eta = problem.eta
        self.board = board = Board(graph)
        fill, seeds = 1 / problem.logits.shape[1], board.pack(problem.seeds[:, None], PADDING)
        sigma = board.pack(problem.logits.softmax(1).clamp_min_(math.exp(LEAST_LOG)), fill)
        start = sigma.clamp_min(FLOOR).flatten(0, 1)[:, :, None]  # as images of one row
        self.y = pinned(start, seeds.flatten(0, 1)).view_as(sigma)
        anchor = board.pack(problem.log_sigma, fill) if self.form.coupling == CE else sigma
        self.sigma = anchor[..., board.inner]
        self.weights = board.pack_weights(graph.weights * problem.lam)
        # The share of a full step that each pixel takes; zero where y is fixed.
        self.trust = (seeds[..., board.inner] == FREE).to(sigma.dtype)

    def update(self, colour: int, step_length: float) -> None:
        raise NotImplementedError

    def run(self, sweeps: int) -> Tensor:
        for step_length in step_lengths(sweeps):
            for colour in range(self.board.colours):
                self.update(colour, step_length)
        return self.board.unpack(self.y)


class _Fit(NamedTuple):
    """All that a pixel's energy and its gradient depend on."""

    square: Tensor  # ‖y‖²
    agreement: Tensor  # σ·y
    dots: Tensor  # y·y_j for each neighbour
    norms: Tensor | None  # 1 / (‖y‖ ‖y_j‖), if the similarity needed them
    x: Tensor  # the similarity to each neighbour
    reward: Tensor  # minus the energy


def _sum(x: Tensor) -> Tensor:
    return x.sum(1, keepdim=True)


def _adapt(trust: Tensor, accepted: Tensor) -> None:
    """Double it after a step that was kept, up to 1, and else halve it."""
    trust.addcmul_(trust, accepted, value=3).div_(2).clamp_max_(1)


class TorchSweeper(Sweeper):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.squares = self.y.square().sum(2, keepdim=True)
        self.sigma_squares = self.sigma.square().sum(2, keepdim=True)
        unary = self.eta * (2 if self.form.coupling == Q else 1)
        self.bases = self.weights.sum(2, keepdim=True) + (unary + TINY)
        # Reused, because fresh arrays of this size cost more than the arithmetic on them.
        self.proposal, self.product = (
            torch.empty_like(self.sigma[0]),
            torch.empty_like(self.sigma[0]),
        )
        # An edge's y·y_j is held by the end that moved last, and the first colour is next to move.
        board = self.board
        self.dots = self.y.new_ones(*self.weights.shape[:3], self.y.shape[3])
        for colour in range(1, board.colours):
            y = self.y[colour, ..., board.inner]
            self.dots[colour, ..., board.inner] = self._neighbour_dots(colour, y)

    def _dot(self, p: Tensor, q: Tensor) -> Tensor:
        return _sum(torch.mul(p, q, out=self.product))

    def _neighbour_dots(self, colour: int, y: Tensor) -> Tensor:
        return torch.cat([self._dot(y, q) for q in self.board.neighbours(self.y, colour)], 1)

    def _fit(self, colour: int, y: Tensor, square: Tensor, squares: Tensor, dots: Tensor) -> _Fit:
        form, sigma, x, norms = self.form, self.sigma[colour], dots, None
        if form.similarity == COSINE:
            norms = (square * squares).rsqrt_()
            x = dots * norms
        elif form.similarity == QUADRATIC:
            x = dots + (1 - (square + squares) / 2).clamp_min_(0)
        x = x.clamp_min(EPS)
        agreement = self._dot(y, sigma)
        if form.coupling == CCE:
            reward = agreement.log()
        elif form.coupling == CE:
            reward = agreement
        elif form.coupling == Q:
            reward = 2 * agreement - square
        else:
            reward = self._dot(sigma, safe_log(y))
        bond = _sum(self.weights[colour] * (x.log() if form.logarithmic else x))
        return _Fit(square, agreement, dots, norms, x, bond.add_(reward, alpha=self.eta))

    def _propose(
        self, colour: int, y: Tensor, fit: _Fit, squares: Tensor, length: Tensor
    ) -> Tensor:
        form, eta = self.form, self.eta
        weights, sigma, base = self.weights[colour], self.sigma[colour], self.bases[colour]

        # Minus the gradient is Σ pulls·y_j + draw·σ − drag·y; `bend` is the logarithms' curvature.
        pulls = weights
        drag: Tensor | float = 0.0
        draw: Tensor | float = 0.0 if form.coupling == RCE else eta
        norms = (fit.square * squares).rsqrt_() if fit.norms is None else fit.norms
        if form.logarithmic:
            pulls = weights / fit.x
            closeness = (fit.dots * norms).clamp_min_(EPS) if form.similarity == DOT else fit.x
            bend = _sum(weights / closeness.square() - weights)
        else:
            bend = torch.zeros_like(base)
        if form.similarity == QUADRATIC:
            drag = _sum(pulls)
        elif form.similarity == COSINE:
            drag, pulls = _sum(pulls * fit.x) / fit.square, pulls * norms
        if form.coupling == CCE:
            draw = eta / fit.agreement
            bend.addcdiv_(draw * fit.square * self.sigma_squares[colour], fit.agreement).sub_(eta)
        elif form.coupling == Q:
            draw, drag = 2 * eta, drag + 2 * eta

        root = bend.clamp_min_(0).add_(base, alpha=1 / 4).mul_(base).sqrt_()
        step = length / root.add_(base, alpha=1 / 2)
        if form.similarity != QUADRATIC:
            step *= fit.square
        shift = drag * fit.square - _sum(pulls * fit.dots) - draw * fit.agreement
        if form.coupling == RCE:
            shift -= eta
        z = torch.addcmul(step * shift, y, 1 - step * drag, out=self.proposal)
        z.addcmul_(sigma, step * draw)
        for pull, q in zip((step * pulls).split(1, 1), self.board.neighbours(self.y, colour)):
            z.addcmul_(q, pull)
        return self._project(z, step * eta * sigma if form.coupling == RCE else None)

    def _project(self, z: Tensor, barrier: Tensor | None) -> Tensor:
        """Move z onto the simplex: Newton steps on a common shift, then a rescaling."""
        # A cosine ignores scale, so the rescaling alone is the right projection for it.
        for _ in range(0 if self.form.similarity == COSINE else PROJECTION_STEPS):
            if barrier is None:
                v, slope = z.clamp_min(FLOOR), z > FLOOR
            else:
                v, slope = _above_barrier(z, barrier)
            z -= (_sum(v) - 1) / _sum(slope)
        v = z.clamp_min_(FLOOR) if barrier is None else _above_barrier(z, barrier)[0]
        return v.div_(_sum(v))

    def update(self, colour: int, step_length: float) -> None:
        y, square = (
            self.y[colour, ..., self.board.inner],
            self.squares[colour, ..., self.board.inner],
        )
        squares = torch.cat(self.board.neighbours(self.squares, colour), 1)
        trust = self.trust[colour]
        old = self._fit(colour, y, square, squares, self.board.mirrored(self.dots, colour))
        v = self._propose(colour, y, old, squares, step_length * trust)
        new = self._fit(colour, v, self._dot(v, v), squares, self._neighbour_dots(colour, v))
        accept = (new.reward > old.reward.sub(self.bases[colour], alpha=SLACK)) & (trust > 0)
        torch.where(accept, v, y, out=y)
        torch.where(accept, new.square, square, out=square)
        torch.where(accept, new.dots, old.dots, out=self.dots[colour, ..., self.board.inner])
        _adapt(trust, accept)


def _above_barrier(z: Tensor, barrier: Tensor) -> tuple[Tensor, Tensor]:
    """The v that minimises (v − z)²/2 − barrier·ln v, and its derivative in z."""
    root = (z * z + 4 * barrier).sqrt_() + TINY
    v = torch.where(z > 0, (root + z) / 2, 2 * barrier / (root - z))
    return v.clamp_min(FLOOR), v / root


class StackedSweeper(Sweeper):
    """The same update for H_CCE + P_CD in a quarter of the operations, and twice the memory.

    On the board y is scaled to unit length, u. A pixel's energy is then −Σ W_r ln(S_r·u) over the
    rows r of one stack: its neighbours, σ, and a constant row that stands for the rescaling to y.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.y /= _length(self.y)
        sigma, bonds = self.sigma, self.weights.movedim(2, 1)[:, :, :, None]
        colours, neighbours = bonds.shape[:2]
        # Row 0 is u itself, which draws against the neighbours and takes no part in the energy.
        self.stack = sigma.new_full((colours, neighbours + 3, *sigma.shape[1:]), FLOOR)
        self.stack[:, -2] = sigma / _length(sigma)
        degree = bonds.sum(1, keepdim=True)
        eta = torch.full_like(degree, self.eta)
        self.row_weights = torch.cat([-degree, bonds, eta, -eta], 1) / (degree + (self.eta + TINY))
        self.least_gain = torch.full_like(self.trust, math.inf).masked_fill_(self.trust > 0, -SLACK)
        # c₀²/4 + c₀R is Σ W/x² − 3/4 here, and each of those rows carries a part of the constant.
        self.offset = sigma.new_full((), -0.75 / (neighbours + 1))
        self.accepted = torch.empty_like(self.trust, dtype=torch.bool)

    def update(self, colour: int, step_length: float) -> None:
        u = self.y[colour, ..., self.board.inner]
        stack, weights = self.stack[colour], self.row_weights[colour]
        torch.stack([u, *self.board.neighbours(self.y, colour)], out=stack[:-2])
        dots = (stack * u).sum(2, keepdim=True)
        pulls = weights / dots
        curvature = self.offset.addcdiv(pulls[1:-1], dots[1:-1]).sum(0).sqrt_().add_(0.5)
        z = u.addcmul((pulls * stack).sum(0), self.trust[colour] / curvature, value=step_length)
        v = torch.maximum(z, dots[-1], out=z)  # the last row's product is the floor at u's scale
        v /= _length(v)
        gain = weights[1:].xlogy((stack[1:] * v).sum(2, keepdim=True).div_(dots[1:])).sum(0)
        torch.where(torch.gt(gain, self.least_gain[colour], out=self.accepted[colour]), v, u, out=u)
        if colour == self.board.colours - 1:
            _adapt(self.trust, self.accepted)

    def run(self, sweeps: int) -> Tensor:
        u = super().run(sweeps)
        return u.div_(_sum(u))


def _length(x: Tensor) -> Tensor:
    """Over the classes of a packed array."""
    return torch.linalg.vector_norm(x, dim=-2, keepdim=True)


def solve(problem: Problem, sweeps: int) -> Tensor:
    on_cpu = problem.logits.device.type == 'cpu'
    small = problem.logits.shape[2:].numel() <= (_SMALL_ON_CPU if on_cpu else _SMALL_ON_GPU)
    stacked = small and (problem.coupling, problem.potts) == ('cce', 'cd')
    return (StackedSweeper if stacked else TorchSweeper)(problem).run(sweeps)
