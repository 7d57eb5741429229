"""What the network descends: the scribble term, and its coupling to pseudo-labels held constant."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from . import weighting
from .options import require_choice, require_number
from .plan import Solution
from .problem import FREE, Problem
from .scribbles import Scribbles
from .terms import COUPLINGS


class Outcome(NamedTuple):
    """The loss, and what the log shows of it."""

    loss: Tensor
    scribble: Tensor
    coupling: Tensor  # as it enters the loss
    energy: Tensor  # the mean over the unlabelled pixels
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
    images: Tensor | int = 1
    crowding: Tensor | float = 0.0  # summed over the images
    areas: Tensor | float = 0.0  # K, in cells

    @classmethod
    def of(cls, logits: Tensor, seeds: Tensor) -> Totals:
        return cls.counted(seeds, scribble_loss(logits.detach(), seeds, seeds >= 0))

    @classmethod
    def counted(cls, seeds: Tensor, nll: Tensor) -> Totals:
        return cls((seeds >= 0).count_nonzero(), (seeds == FREE).count_nonzero(), nll)

    def with_cells(self, sigma: Tensor) -> Totals:
        """Given the cells' mean predictions."""
        areas = sigma.sum((2, 3))
        crowding = weighting.crowding(sigma, areas).sum()
        return self._replace(images=len(sigma), crowding=crowding, areas=areas.sum(0))


@dataclass(frozen=True)
class Reduction:
    """How much the unlabelled pixels weigh against the scribbles. See docs/loss.md."""

    name: str
    max_ratio: float
    caution: float
    # Only for 'capped', on a plan that corrects:
    crowding_weight: float = 0.0
    rarity: float = 0.0  # the power in `cell_weights`

    def __post_init__(self) -> None:
        require_choice('reduction', self.name, ('sum', 'mean', 'capped'))
        require_number('max_ratio', self.max_ratio, positive=True)
        require_number('caution', self.caution)

    def totals(self, logits: Tensor, seeds: Tensor) -> Totals:
        """With zeros for what this reduction does not read."""
        if self.name == 'capped' and self.caution:
            totals = Totals.of(logits, seeds)
        else:
            totals = Totals.counted(seeds, logits.new_zeros(()))
        if self.reads_cells:
            return totals.with_cells(weighting.cell_means(logits.detach(), seeds))
        return totals

    @property
    def reads_cells(self) -> bool:
        return bool(self.crowding_weight or self.rarity)

    def cell_weights(
        self, sigma: Tensor, areas: Tensor | float, scribbles: Scribbles
    ) -> Tensor | None:
        """Each cell's factor in Σ H, given this process's `Totals.areas`. None stands for 1."""
        if not self.rarity:
            return None
        whole = areas if scribbles.pooled_areas is None else scribbles.pooled_areas
        return weighting.cell_weights(sigma, torch.as_tensor(whole).to(sigma), self.rarity)

    def divisor(self, logits: Tensor, seeds: Tensor) -> Tensor:
        """What a sum over the unlabelled pixels is divided by."""
        return self.divisor_of(self.totals(logits, seeds))

    def divisor_of(self, totals: Totals) -> Tensor:
        scribbled, free, nll, images, crowding, _ = totals
        if self.name == 'mean':
            divisor = free
        elif self.name == 'sum':
            divisor = torch.where(scribbled > 0, scribbled, free)
        else:
            # A network that cannot yet fit its scribbles would only confirm its own mistakes.
            share = (self.caution * nll / scribbled.clamp_min(1)).clamp_min(1 / self.max_ratio)
            if self.crowding_weight:
                share = share.clamp_min((crowding * (self.crowding_weight / images)) ** 2)
            divisor = torch.maximum(scribbled, free * share)
        return torch.where(divisor > 0, divisor, 1).float()


def coupling_weight(
    problem: Problem, scribbles: Scribbles, reduction: Reduction, totals: Totals, strength: float
) -> Tensor:
    """The factor of Σ H in the loss."""
    return problem.eta * scribbles.loss_weight * strength / reduction.divisor_of(totals)


def scribble_losses(log_sigma: Tensor, seeds: Tensor) -> Tensor:
    return -log_sigma.gather(1, seeds.clamp_min(0)[:, None])[:, 0] * (seeds >= 0)


def scribble_term(log_sigma: Tensor, seeds: Tensor, weights: Tensor) -> Tensor:
    return (weights * scribble_losses(log_sigma, seeds)).sum()


def portable_loss(
    logits: Tensor, scribbles: Scribbles, solution: Solution, reduction: Reduction, strength: float
) -> Outcome:
    """The loss in torch operations, given the pseudo-labels. `strength` multiplies the coupling.

    `kernels/cpu_objective.py` and `kernels/gpu_objective.py` compute the same, and change with it.
    """
    (y, problem, cell_means, energy), seeds = solution, scribbles.seeds
    # This comes first, so that its temporary arrays are freed before those of the loss are made.
    potts = problem.potts_energy(y).sum() if energy is None else 0
    log_sigma = logits.log_softmax(1)
    couplings = COUPLINGS[problem.coupling](log_sigma, y) * (seeds == FREE)
    losses = scribble_losses(log_sigma, seeds)
    totals = Totals.counted(seeds, losses.detach().sum())
    if energy is None:  # the log shows the paper's energy, that is, without the correction
        energy = (potts + problem.eta * couplings.detach().sum()) / totals.free.clamp_min(1)
    if reduction.reads_cells and cell_means is not None:
        totals = totals.with_cells(cell_means)
        weights = reduction.cell_weights(cell_means, totals.areas, scribbles)
        if weights is not None:
            couplings = couplings * weighting.on_pixels(weights, *seeds.shape[1:])
    scribble = (scribbles.weights * losses).sum()
    coupling = couplings.sum() * coupling_weight(problem, scribbles, reduction, totals, strength)
    return Outcome(scribble + coupling, scribble, coupling, energy)
