"""What the network descends: the scribble term, and its coupling to pseudo-labels held constant."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .guard import class_sizes
from .options import require_choice, require_number
from .problem import FREE, Problem
from .pyramid import Stage
from .terms import COUPLINGS


class Terms(NamedTuple):
    loss: Tensor
    scribble: Tensor  # Σ seed_weights · NLL
    coupling: Tensor  # Σ H over the unlabelled pixels
    energy: Tensor


def balancing(seeds: Tensor, classes: int, power: float) -> Tensor:
    """Weights under which, at a power of 1, all classes of an image count alike."""
    return class_sizes(seeds, classes)[1] ** -power


def seed_weights(
    seeds: Tensor, class_weight: Tensor | None, weight: Tensor | None, balance: Tensor | None = None
) -> Tensor:
    """Each pixel's share of the scribble term: a mean, as in mmseg with `avg_non_ignore=True`."""
    shares = (seeds >= 0).float()
    if balance is not None:
        shares *= balance
    if class_weight is not None:
        shares *= class_weight[seeds.clamp_min(0)]
    shares /= shares.sum().clamp_min(1e-12)
    return shares if weight is None else shares * weight


def scribble_loss(logits: Tensor, seeds: Tensor, weights: Tensor) -> Tensor:
    """`scribble_term` from logits."""
    if logits.device.type == 'cpu':  # picking the few scribbles is cheap, but would stall a GPU
        picked = (seeds >= 0).nonzero(as_tuple=True)
        logits, seeds, weights = logits.movedim(1, -1)[picked], seeds[picked], weights[picked]
    return scribble_term(logits.log_softmax(1), seeds, weights)


@torch.no_grad()
def misfit(logits: Tensor, seeds: Tensor) -> Tensor:
    """The mean −ln σ[ȳ] on the scribbles, without weights."""
    scribbled = seeds >= 0
    return scribble_loss(logits, seeds, scribbled) / scribbled.count_nonzero().clamp_min(1)


@dataclass(frozen=True)
class Reduction:
    """How much the unlabelled pixels weigh against the scribbles. See docs/loss.md."""

    name: str
    max_ratio: float
    caution: float

    def __post_init__(self) -> None:
        require_choice('reduction', self.name, ('sum', 'mean', 'capped'))
        require_number('max_ratio', self.max_ratio, positive=True)
        require_number('caution', self.caution)

    def divisor(self, logits: Tensor, seeds: Tensor) -> Tensor:
        """What a sum over the unlabelled pixels is divided by."""
        scribbled, free = (seeds >= 0).count_nonzero(), (seeds == FREE).count_nonzero()
        if self.name == 'mean':
            divisor = free
        elif self.name == 'sum':
            divisor = torch.where(scribbled > 0, scribbled, free)
        else:
            # A network that cannot yet fit its scribbles would only confirm its own mistakes.
            doubt = (self.caution * misfit(logits, seeds)).clamp_min(1 / self.max_ratio)
            divisor = torch.maximum(scribbled, free * doubt)
        return torch.where(divisor > 0, divisor, 1).float()


def scribble_losses(log_sigma: Tensor, seeds: Tensor) -> Tensor:
    return -log_sigma.gather(1, seeds.clamp_min(0)[:, None])[:, 0] * (seeds >= 0)


def scribble_term(log_sigma: Tensor, seeds: Tensor, weights: Tensor) -> Tensor:
    return (weights * scribble_losses(log_sigma, seeds)).sum()


def network_loss(
    logits: Tensor, problem: Problem, y: Tensor, weights: Tensor, free_weight: Tensor
) -> Terms:
    """The loss, given the solution of a problem on the pixels. See `staged_network_loss`."""
    return staged_network_loss(logits, problem.seeds, Stage(problem, 0, 1), y, weights, free_weight)


def staged_network_loss(
    logits: Tensor, seeds: Tensor, stage: Stage, y: Tensor, weights: Tensor, free_weight: Tensor
) -> Terms:
    """The loss, given the solution of the last stage, whose energy it reports.

    This is the reference. The CPU and GPU kernels hold fused twins of it, so change them with it.
    """
    problem = stage.problem
    with torch.no_grad():  # first, and on a copy, so that its arrays are freed before the next
        energy = replace(problem).energy(y).sum()
    log_sigma = logits.log_softmax(1)
    scribble = scribble_term(log_sigma, seeds, weights)
    labels = stage.on_pixels(y, seeds)
    coupling = (COUPLINGS[problem.coupling](log_sigma, labels) * (seeds == FREE)).sum()
    return Terms(scribble + free_weight * coupling, scribble, coupling, energy)
