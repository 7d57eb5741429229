"""As `retired.py`, for what needs torch. A function that takes `self` was a method."""

from __future__ import annotations

import copy
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core import backends
from ..core.inputs import check_images, check_label_range, label_range
from ..core.problem import FREE, Level, Problem
from ..core.scribbles import scribble_term
from ..core.terms import COUPLINGS
from ..models.losses.label_check import LabelCheck
from .pyramid import Stage, approach
from .weighting import Totals


class Terms(NamedTuple):
    loss: Tensor
    scribble: Tensor  # Σ seed_weights · NLL
    coupling: Tensor  # Σ H over the unlabelled pixels
    energy: Tensor


def check_labels(labels: Tensor, classes: int, ignore_index: int) -> None:
    least, most = label_range(labels, ignore_index).tolist()
    check_label_range(least, most, classes, ignore_index)


def explain_label_range(least: float, most: float, classes: int, ignore_index: int) -> None:
    LabelCheck().check(least, most, classes, ignore_index)


def for_dry_run(self: Any) -> Any:
    batch = copy.copy(self)
    batch.reports = defaultdict(list)
    return batch


def solver_approach(self: Any, logits: Tensor, seeds: Tensor, images: Tensor) -> Stage:
    check_images(images, logits)
    pixels = Level(logits.detach(), seeds, images)
    return approach(self.plan_for(*seeds.shape[1:]), pixels, self.solve)


def network_loss(
    logits: Tensor, problem: Problem, y: Tensor, weights: Tensor, free_weight: Tensor
) -> Terms:
    return staged_network_loss(logits, problem.seeds, Stage(problem, 0, 1), y, weights, free_weight)


def staged_network_loss(
    logits: Tensor, seeds: Tensor, stage: Stage, y: Tensor, weights: Tensor, free_weight: Tensor
) -> Terms:
    with torch.no_grad():
        energy = replace(stage.problem).energy(y).sum()
    log_sigma = logits.log_softmax(1)
    couplings = COUPLINGS[stage.problem.coupling](log_sigma, stage.on_pixels(y, seeds))
    scribble, coupling = (
        scribble_term(log_sigma, seeds, weights),
        (couplings * (seeds == FREE)).sum(),
    )
    return Terms(scribble + free_weight * coupling, scribble, coupling, energy)


def backend_for(self: Any, problem: Problem) -> str:
    return self.backend_of(problem.logits)


def misfit(logits: Tensor, seeds: Tensor) -> Tensor:
    totals = Totals.of(logits, seeds)
    return totals.nll / totals.scribbled.clamp_min(1)


def fused_network_loss(
    logits: Tensor, problem: Problem, sweeps: int, weights: Tensor, free_weight: Tensor
) -> Terms:
    return fused_staged_loss(logits, problem.seeds, Stage(problem, sweeps, 1), weights, free_weight)


def fused_staged_loss(
    logits: Tensor, seeds: Tensor, stage: Stage, weights: Tensor, free_weight: Tensor
) -> Terms:
    y = backends.load('numba').solve(stage.problem, stage.steps)
    return staged_network_loss(logits, seeds, stage, y, weights, free_weight)
