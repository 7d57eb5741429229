"""What the network descends: the scribble term, and its coupling to pseudo-labels held constant."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .options import require_choice, require_number
from .problem import FREE, Problem
from .pyramid import Stage
from .scribbles import Scribbles
from .terms import COUPLINGS


class Terms(NamedTuple):
    loss: Tensor
    scribble: Tensor  # Σ seed_weights · NLL
    coupling: Tensor  # Σ H over the unlabelled pixels
    energy: Tensor


class Outcome(NamedTuple):
    """The loss, and what the log shows of it."""

    loss: Tensor
    scribble: Tensor
    coupling: Tensor  # as it enters the loss
    energy: Tensor  # for each unlabelled pixel or cell
    label_range: Tensor | None = None  # from kernels that take labels unchecked


def scribble_loss(logits: Tensor, seeds: Tensor, weights: Tensor) -> Tensor:
    """`scribble_term` from logits."""
    if logits.device.type == 'cpu':  # picking the few scribbles is cheap, but would stall a GPU
        picked = (seeds >= 0).nonzero(as_tuple=True)
        logits, seeds, weights = logits.movedim(1, -1)[picked], seeds[picked], weights[picked]
    return scribble_term(logits.log_softmax(1), seeds, weights)


class Totals(NamedTuple):
    """All that a `Reduction` needs of a batch. Those of several batches add up."""

    scribbled: Tensor  # pixels
    free: Tensor
    nll: Tensor  # Σ −ln σ[ȳ] on the scribbles, without weights

    @classmethod
    def of(cls, logits: Tensor, seeds: Tensor) -> Totals:
        scribbled = seeds >= 0
        nll = scribble_loss(logits.detach(), seeds, scribbled)
        return cls(scribbled.count_nonzero(), (seeds == FREE).count_nonzero(), nll)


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
        return self.divisor_of(Totals.of(logits, seeds))

    def divisor_of(self, totals: Totals) -> Tensor:
        scribbled, free, nll = totals
        if self.name == 'mean':
            divisor = free
        elif self.name == 'sum':
            divisor = torch.where(scribbled > 0, scribbled, free)
        else:
            # A network that cannot yet fit its scribbles would only confirm its own mistakes.
            share = (self.caution * nll / scribbled.clamp_min(1)).clamp_min(1 / self.max_ratio)
            divisor = torch.maximum(scribbled, free * share)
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

    This is the reference. `cpu_objective` and `gpu_objective` hold its twins, to change with it.
    """
    problem = stage.problem
    with torch.no_grad():  # first, and on a copy, so that its arrays are freed before the next
        energy = replace(problem).energy(y).sum()
    log_sigma = logits.log_softmax(1)
    scribble = scribble_term(log_sigma, seeds, weights)
    labels = stage.on_pixels(y, seeds)
    coupling = (COUPLINGS[problem.coupling](log_sigma, labels) * (seeds == FREE)).sum()
    return Terms(scribble + free_weight * coupling, scribble, coupling, energy)


def unfused_loss(
    logits: Tensor,
    scribbles: Scribbles,
    stage: Stage,
    y: Tensor,
    reduction: Reduction,
    strength: float,
) -> Outcome:
    """`strength` multiplies the coupling term."""
    problem, seeds = stage.problem, scribbles.seeds
    if stage.stride == 1:  # the energy is the paper's, whatever logits the solve drew towards
        stage = stage._replace(problem=replace(problem, logits=logits.detach()))
    free_weight = problem.eta * scribbles.loss_weight * strength / reduction.divisor(logits, seeds)
    terms = staged_network_loss(logits, seeds, stage, y, scribbles.weights, free_weight)
    energy = terms.energy / problem.free.count_nonzero().clamp_min(1)
    return Outcome(terms.loss, terms.scribble, free_weight * terms.coupling, energy)
