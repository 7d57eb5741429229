"""The whole loss in the CPU kernels, from labels as they are given to the gradient."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .. import likelihood
from ..inputs import class_logits
from ..objective import Outcome
from ..plan import Plan, bandwidth_of
from ..problem import Level
from ..reductions import Reduction
from ..scribbles import Scribbles
from . import cpu


class KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, logits: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        ctx.save_for_backward(gradient)
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        (gradient,) = ctx.saved_tensors
        # Upstream is 1 unless the loss is scaled, and then no second array is needed.
        return gradient if upstream == 1 else gradient * upstream, None, None


def network_loss(
    logits: Tensor,
    scribbles: Scribbles,
    images: Tensor,
    plan: Plan,
    reduction: Reduction,
    strength: float,
) -> Outcome:
    """For a plan that `is_fused`. `strength` multiplies the coupling term."""
    scribbles.seeds, label_range = cpu.seeds_and_range(scribbles)
    logits = class_logits(logits)
    pixels = Level(logits.detach().contiguous(), scribbles.seeds, images.detach().to(logits))
    problem, fields, grey = plan.pose(pixels), None, None
    if plan.corrects:
        cells, totals = cpu.pool(pixels)
        fields = torch.cat(list(plan.solve_cells(cells, cpu.solve, cpu.guard_bias)), 1)
    else:
        totals = reduction.totals(logits, pixels.seeds)
    if plan.likelihood:
        grey = likelihood.grey_of(pixels)
        pooled, bandwidth = cpu.pool_likelihood(pixels, grey), bandwidth_of(problem)
        fields = likelihood.fit(*pooled, bandwidth, plan.ink_prior).fields
    free_weight = problem.eta * scribbles.loss_weight * strength / reduction.divisor_of(totals)
    scribble, coupling, energy, gradient = cpu.solve_and_differentiate(
        problem,
        plan.pixel_steps,
        scribbles.weights,
        float(free_weight),
        fields,
        scribbles.offsets,
        grey,
    )
    coupling = free_weight * coupling
    loss = KnownGradient.apply(logits, scribble + coupling, gradient)
    return Outcome(loss, scribble, coupling, energy / totals.free.clamp_min(1), label_range)
