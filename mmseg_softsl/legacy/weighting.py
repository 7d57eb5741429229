"""The crowding and rarity weights of release 0.3, and the reduction that applied them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..core import reductions
from ..core.correction import STRIDE, cell_sums
from ..core.objective import Outcome, portable_loss
from ..core.problem import FREE, PADDING, Problem
from ..core.scribbles import Scribbles, scribble_loss
from ..core.terms import COUPLINGS
from .pyramid import Stage

CONTEXT = 0.5  # the cells' prior of a class was its area to the power CONTEXT / K
RAREST = 0.002  # added to each class's share of the area, so that no weight is unbounded


def cell_means(logits: Tensor, seeds: Tensor) -> Tensor:
    """`Cells.sigma`, without the work for the other fields."""
    sums = cell_sums(logits.softmax(1).masked_fill_(seeds[:, None] == PADDING, 0))
    return sums / sums.sum(1, keepdim=True).clamp_min(0.5)


def crowding(sigma: Tensor, areas: Tensor) -> Tensor:
    """How full of outlines each image is, from 0 to ¼. `areas` (B×K) are the sums of `sigma`.

    Self-labeling pulls each outline towards the commoner class, and among many of them the
    scribbles cannot pull back. Crowding needs cells that mix classes and that differ from each
    other. Lines much finer than a cell, which the pull rightly narrows, give only the first.
    """
    cells = areas.sum(1).clamp_min(0.5)
    # The chance that two pixels are of one class: two of a cell, and two of the image.
    near = sigma.square().sum((1, 2, 3)) / cells
    anywhere = (areas / cells[:, None]).square().sum(1)
    return (1 - near) * (near - anywhere)


def cell_weights(sigma: Tensor, areas: Tensor, power: float) -> Tensor:
    """B×h×w, higher where the classes are rare, and 1 on average. `areas` (K) are the batch's."""
    total = areas.sum().clamp_min(0.5)
    weights = areas.add(total, alpha=RAREST).pow_(-power)
    weights *= total / weights.dot(areas).clamp_min(RAREST)
    return (sigma * weights[:, None, None]).sum(1)


def on_pixels(weights: Tensor, height: int, width: int) -> Tensor:
    """Each pixel takes its cell's."""
    batch, rows, columns = weights.shape
    repeated = weights[:, :, None, :, None].expand(-1, -1, STRIDE, -1, STRIDE)
    return repeated.reshape(batch, rows * STRIDE, columns * STRIDE)[:, :height, :width]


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
        crowded = crowding(sigma, areas).sum()
        return self._replace(images=len(sigma), crowding=crowded, areas=areas.sum(0))


@dataclass(frozen=True)
class Reduction(reductions.Reduction):
    """How much the unlabelled pixels weigh against the scribbles. See docs/loss.md."""

    # Only for 'capped', on a plan that corrects:
    crowding_weight: float = 0.0
    rarity: float = 0.0  # the power in `cell_weights`

    def totals(self, logits: Tensor, seeds: Tensor) -> Totals:  # type: ignore[override]
        """With zeros for what this reduction does not read."""
        if self.name == 'capped' and self.caution:
            totals = Totals.of(logits, seeds)
        else:
            totals = Totals.counted(seeds, logits.new_zeros(()))
        if self.reads_cells:
            return totals.with_cells(cell_means(logits.detach(), seeds))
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
        return cell_weights(sigma, torch.as_tensor(whole).to(sigma), self.rarity)

    def divisor_of(self, totals: Totals) -> Tensor:  # type: ignore[override]
        divisor = super().divisor_of(reductions.Totals(*totals[:3]))
        if self.name != 'capped' or not self.crowding_weight:
            return divisor
        share = (totals.crowding * (self.crowding_weight / totals.images)) ** 2
        return torch.maximum(divisor, totals.free * share).float()


def coupling_weight(
    problem: Problem, scribbles: Scribbles, reduction: Reduction, totals: Totals, strength: float
) -> Tensor:
    """The factor of Σ H in the loss."""
    return problem.eta * scribbles.loss_weight * strength / reduction.divisor_of(totals)


def unfused_loss(
    logits: Tensor,
    scribbles: Scribbles,
    stage: Stage,
    y: Tensor,
    reduction: Reduction,
    strength: float,
) -> Outcome:
    seeds, totals = scribbles.seeds, reduction.totals(logits, scribbles.seeds)
    solution = stage.solution(y, seeds)
    plain = portable_loss(logits, scribbles, solution, reductions.Reduction('sum', 1, 0), 0)
    couplings = COUPLINGS[stage.problem.coupling](logits.log_softmax(1), solution.y)
    weights = reduction.cell_weights(cell_means(logits.detach(), seeds), totals.areas, scribbles)
    if weights is not None:
        couplings = couplings * on_pixels(weights, *seeds.shape[1:])
    weight = coupling_weight(stage.problem, scribbles, reduction, totals, strength)
    coupling = weight * (couplings * (seeds == FREE)).sum()
    return plain._replace(loss=plain.scribble + coupling, coupling=coupling)
