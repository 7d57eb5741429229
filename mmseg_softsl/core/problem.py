"""The pseudo-label sub-problem of one batch, and its energy."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .graphs import Graph
from .terms import COUPLINGS

# Inside `core`, labels are called `seeds`. A pixel without a class holds one of these.
FREE = -1  # unlabelled
PADDING = -2  # no part of the image


class Level(NamedTuple):
    """A batch on one grid: its pixels, or square cells of several pixels."""

    logits: Tensor
    seeds: Tensor
    images: Tensor


def pinned(y: Tensor, seeds: Tensor) -> Tensor:
    """Replace y by ȳ on the scribbles."""
    classes = torch.arange(y.shape[1], device=y.device).view(1, -1, 1, 1)
    return torch.where(seeds[:, None] >= 0, seeds[:, None] == classes, y)


@dataclass
class Problem:
    """Minimise η Σ_{i∉S} H(σ_i, y_i) + λ Σ_ij w_ij P(y_i, y_j) over y, with y = ȳ on S."""

    logits: Tensor  # B×K×H×W, without gradient
    seeds: Tensor  # B×H×W: a class, FREE or PADDING
    graph: Graph
    eta: float
    lam: float
    coupling: str
    potts: str

    @cached_property
    def log_sigma(self) -> Tensor:
        return self.logits.log_softmax(1)

    @cached_property
    def free(self) -> Tensor:
        return self.seeds == FREE

    def pin(self, y: Tensor) -> Tensor:
        return pinned(y, self.seeds)

    def start(self) -> Tensor:
        return self.pin(self.logits.softmax(1))

    def energy(self, y: Tensor) -> Tensor:
        """The energy of each image."""
        coupling = (COUPLINGS[self.coupling](self.log_sigma, y) * self.free).sum((1, 2))
        return self.eta * coupling + self.potts_energy(y)

    def potts_energy(self, y: Tensor) -> Tensor:
        return self.lam * self.graph.potts(y, self.potts)

    def energy_and_gradient(self, y: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            y = y.detach().requires_grad_()
            energy = self.energy(y)
            return energy.detach(), torch.autograd.grad(energy.sum(), y)[0]
