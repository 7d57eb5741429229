"""The pairs of neighbouring pixels in a batch of images, with their affinities w."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .lattice import Lattice
from .terms import POTTS, dot

if TYPE_CHECKING:
    from numpy import ndarray

# Below exp(−40) an affinity changes no float32 sum, and its products would be slow denormals.
LEAST_EXPONENT = -40.0


def affinity(difference: Tensor, bandwidth: float | Tensor) -> Tensor:
    """exp(−‖difference‖² / (2·bandwidth²)), the bands being dimension 1."""
    exponent = difference.square().sum(1).div_(-2 * bandwidth**2)
    return exponent.clamp_min_(LEAST_EXPONENT).exp_()


class Graph(ABC):
    @abstractmethod
    def potts(self, y: Tensor, name: str) -> Tensor:
        """Σ w_ij P(y_i, y_j) of each image, every pair counted once."""

    @abstractmethod
    def degree(self) -> Tensor:
        """Σ_j w_ij, as B×H×W."""

    def edge_list(self) -> EdgeList:
        raise TypeError(f'A {type(self).__name__} has too many edges to list.')


@dataclass
class EdgeList(Graph):
    """Each pixel starts N edges. One that leads nowhere has weight 0."""

    targets: Tensor  # B×N×H×W, flat pixel indices
    weights: Tensor  # B×N×H×W

    def potts(self, y: Tensor, name: str) -> Tensor:
        flat = y.flatten(2)
        total = y.new_zeros(len(y))
        for target, weight in zip(self.targets.unbind(1), self.weights.unbind(1)):
            other = flat.gather(2, target.flatten(1)[:, None].expand_as(flat))
            total = total + (weight.flatten(1) * POTTS[name](flat, other)).sum(1)
        return total

    def degree(self) -> Tensor:
        outgoing = self.weights.sum(1)
        both = outgoing.flatten(1).scatter_add(1, self.targets.flatten(1), self.weights.flatten(1))
        return both.view_as(outgoing)

    def edge_list(self) -> EdgeList:
        return self

    def pairs(self, image: int) -> tuple[ndarray, ndarray, ndarray]:
        """The two ends and the weight of each edge of one image, for libraries on the CPU."""
        weights, second = self.weights[image].flatten(1).cpu(), self.targets[image].flatten(1).cpu()
        real = weights > 0
        return real.nonzero()[:, 1].numpy(), second[real].numpy(), weights[real].double().numpy()


def pair_slices(offset: tuple[int, int]) -> tuple[tuple, tuple]:
    """Index the first and the second pixel of all pairs that lie ``offset`` apart."""

    def span(shift: int) -> slice:
        return slice(max(-shift, 0), -shift if shift > 0 else None)

    down, right = offset
    return (..., span(down), span(right)), (..., span(-down), span(-right))


@dataclass
class GridGraph(Graph):
    """Each pixel is joined to those at fixed (row, column) offsets."""

    offsets: tuple[tuple[int, int], ...]
    images: Tensor
    valid: Tensor
    bandwidth: float | Tensor

    @cached_property
    def weights(self) -> Tensor:
        """B×N×H×W, held by a pair's first pixel. Lazy, because the CPU kernel finds its own."""
        images, valid = self.images, self.valid
        weights = images.new_zeros(len(images), len(self.offsets), *images.shape[2:])
        for offset, weight in zip(self.offsets, weights.unbind(1)):
            first, second = pair_slices(offset)
            strength = affinity(images[first] - images[second], self.bandwidth)
            weight[first] = strength * (valid[first] & valid[second])
        return weights

    def potts(self, y: Tensor, name: str) -> Tensor:
        total = y.new_zeros(len(y))
        for offset, weight in zip(self.offsets, self.weights.unbind(1)):
            first, second = pair_slices(offset)
            total = total + (weight[first] * POTTS[name](y[first], y[second])).sum((1, 2))
        return total

    def degree(self) -> Tensor:
        return self.edge_list().degree()

    def edge_list(self) -> EdgeList:
        height, width = self.weights.shape[2:]
        pixel = torch.arange(height * width, device=self.weights.device).view(height, width)
        targets = torch.stack([pixel + down * width + right for down, right in self.offsets])
        return EdgeList(targets.clamp(0, height * width - 1).expand_as(self.weights), self.weights)


class DenseGraph(Graph):
    """Every pair of an image, under a Gaussian of features. Sums over pairs are filterings."""

    potts_terms = ('bl', 'q')

    def __init__(self, features: Tensor, valid: Tensor) -> None:
        batch, _, height, width = features.shape
        image = torch.arange(batch, device=features.device).repeat_interleave(height * width)
        self.lattice = Lattice(features.movedim(1, -1).flatten(0, 2), image)
        self.valid = valid[:, None].to(features.dtype)
        self.mass = self._spread(self.valid)[:, 0]  # Σ_j w_ij with j = i included

    def _spread(self, y: Tensor) -> Tensor:
        pixels = (y * self.valid).movedim(1, -1)
        return (
            self.lattice.filter(pixels.flatten(0, 2)).view(pixels.shape).movedim(-1, 1) * self.valid
        )

    def potts(self, y: Tensor, name: str) -> Tensor:
        # yᵀWy with its gradient 2Wy from a single filtering, since W is symmetric.
        bond = dot(2 * y - y.detach(), self._spread(y.detach()))
        square = dot(y, y)
        cost = self.mass * square - bond
        if name == 'bl':  # 1 − p·q = ‖p − q‖²/2 + (1 − ‖p‖²)/2 + (1 − ‖q‖²)/2
            cost = cost + self.degree() * (1 - square)
        return cost.sum((1, 2)) / 2

    def degree(self) -> Tensor:
        return (self.mass - 1).clamp_min(0)
