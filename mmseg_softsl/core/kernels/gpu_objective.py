"""The whole loss in the Triton kernels, from labels as they are given to the gradient."""

from __future__ import annotations

from functools import partial
from typing import Any, Callable, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..objective import Outcome
from ..plan import Plan
from ..reductions import Reduction
from ..scheme import CE, DOT, Form
from ..scribbles import Scribbles
from ..transfers import constant
from . import gpu, gpu_launch, gpu_loss
from .gpu import Level, Solution, blocks


class _Saved(NamedTuple):
    factors: Tensor
    offsets: Tensor
    seeds: Tensor
    notes: Tensor
    y: Tensor | None
    coupling: int


def _strided(weights: Tensor | None, device: torch.device) -> tuple[Tensor, int]:
    """Weights and their stride for a kernel. None becomes a single 1, with a stride of 0."""
    if weights is None:
        return constant((1,), device), 0
    return weights.detach().float().contiguous(), 1


def _evaluate(
    logits: Tensor,
    scribbles: Scribbles,
    images: Tensor | None,
    plan: Plan | None,
    reduction: Reduction,
    strength: float,
) -> tuple[Outcome, _Saved]:
    pixels = Level.of(logits, images, scribbles.labels, scribbles.valid, scribbles.ignore_index)
    (batch, classes, size, width), unread = pixels.sizes, constant((0,), logits.device)
    form = Form.of(plan.coupling, plan.model.potts) if plan else Form(DOT, False, CE)
    solution = gpu.solve_plan(pixels, plan) if plan else Solution(unread, unread)
    offsets = constant((0,) * classes, logits.device)
    if scribbles.offsets is not None:
        offsets = scribbles.offsets.float()

    weight = None if scribbles.weight is None else scribbles.weight.expand_as(pixels.labels)
    programs = blocks(size, gpu.THREADS)
    seeds, notes = pixels.empty(batch, size, dtype=torch.int32), pixels.empty(batch, 3, size)
    sums = pixels.empty(gpu_loss.SUMS.value, batch * programs)
    gpu_launch.launch(
        gpu_loss.add_up, (programs, batch), gpu.THREADS,
        pixels.logits, *pixels.seeding,
        constant(scribbles.class_weight or (1,) * classes, logits.device),
        *_strided(scribbles.balancing, logits.device), *_strided(weight, logits.device),
        offsets, solution.y, solution.bonds, seeds, notes, sums, classes, size, width,
        SOLVED=plan is not None,
        SIMILARITY=form.similarity, LOGARITHMIC=form.logarithmic, COUPLING=form.coupling,
        PIXELS=gpu.THREADS,
    )  # fmt: skip
    loss, factors, results = pixels.empty(), pixels.empty(2), pixels.empty(5)
    gpu_launch.launch(
        gpu_loss.finish, (1,), gpu.THREADS,
        sums, sums.shape[1], loss, factors, results,
        float(scribbles.loss_weight), float(strength), float(plan.model.eta if plan else 0),
        gpu_loss.REDUCTIONS.index(reduction.name), float(reduction.max_ratio),
        float(reduction.caution), BLOCK=8 * gpu.THREADS,
    )  # fmt: skip
    outcome = Outcome(loss, results[0], results[1], results[2], results[3:5])
    y = solution.y if plan else None
    return outcome, _Saved(factors, offsets, seeds, notes, y, form.coupling)


def _differentiate(logits: Tensor, saved: _Saved, upstream: Tensor) -> Tensor:
    (batch, classes, height, width), y = logits.shape, saved.y
    logits, size = gpu.readable(logits), height * width
    gradient = y if y is not None and y.dtype == logits.dtype else torch.empty_like(logits)
    gpu_launch.launch(
        gpu_loss.differentiate, (blocks(size, 2 * gpu.THREADS), batch), gpu.THREADS,
        logits, gradient, upstream, saved.factors, saved.offsets, saved.seeds, saved.notes,
        saved.notes if y is None else y, classes, size,
        SOLVED=y is not None, COUPLING=saved.coupling, PIXELS=2 * gpu.THREADS,
    )  # fmt: skip
    return gradient


class _Differentiable(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, logits: Tensor, evaluated: tuple[Outcome, _Saved], evaluate: Callable
    ) -> Tensor:
        ctx.save_for_backward(logits)
        ctx.saved, ctx.evaluate = evaluated[1], evaluate
        return evaluated[0].loss

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        (logits,) = ctx.saved_tensors
        # The gradient may overwrite y, so a graph that is kept for a second pass solves again.
        saved, ctx.saved = ctx.saved or ctx.evaluate(logits)[1], None
        return _differentiate(logits, saved, upstream), None, None


def network_loss(
    logits: Tensor,
    scribbles: Scribbles,
    images: Tensor | None,
    plan: Plan | None,
    reduction: Reduction,
    strength: float,
) -> Outcome:
    """Without a plan, the scribble term alone. `strength` multiplies the coupling term."""
    evaluate = partial(
        _evaluate,
        scribbles=scribbles,
        images=images,
        plan=plan,
        reduction=reduction,
        strength=strength,
    )
    evaluated = evaluate(logits)
    return evaluated[0]._replace(loss=_Differentiable.apply(logits, evaluated, evaluate))
