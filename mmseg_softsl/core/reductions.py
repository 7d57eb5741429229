"""How much the unlabelled pixels weigh against the scribbles. docs/loss.md has the formulas."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .options import require_choice, require_number
from .problem import FREE
from .scribbles import scribble_loss


class Totals(NamedTuple):
    """All that a `Reduction` needs of a batch. Those of several batches add up."""

    scribbled: Tensor  # pixels
    free: Tensor
    nll: Tensor  # Σ −ln σ[ȳ] on the scribbles, without weights

    @classmethod
    def counted(cls, seeds: Tensor, nll: Tensor) -> Totals:
        return cls((seeds >= 0).count_nonzero(), (seeds == FREE).count_nonzero(), nll)


@dataclass(frozen=True)
class Reduction:
    name: str
    max_ratio: float
    caution: float

    def __post_init__(self) -> None:
        require_choice('reduction', self.name, ('sum', 'mean', 'capped'))
        require_number('max_ratio', self.max_ratio, positive=True)
        require_number('caution', self.caution)

    def totals(self, logits: Tensor, seeds: Tensor) -> Totals:
        """With a zero for the scribbles' loss, unless this reduction reads it."""
        if self.name == 'capped' and self.caution:
            return Totals.counted(seeds, scribble_loss(logits.detach(), seeds, seeds >= 0))
        return Totals.counted(seeds, logits.new_zeros(()))

    def divisor(self, logits: Tensor, seeds: Tensor) -> Tensor:
        """What a sum over the unlabelled pixels is divided by."""
        return self.divisor_of(self.totals(logits, seeds))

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
