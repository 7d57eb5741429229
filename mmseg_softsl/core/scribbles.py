"""A batch's labels as the caller gave them, and the cross-entropy on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .inputs import seeds_among
from .problem import PADDING
from .transfers import constant


def class_sizes(seeds: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """Each class's scribbled pixels in each image (B×K), and at each pixel its class's count."""
    slots = seeds.flatten(1) - PADDING
    counts = torch.zeros(len(seeds), classes - PADDING, device=seeds.device)
    counts.scatter_add_(1, slots, counts.new_ones(()).expand(slots.shape))
    return counts[:, -PADDING:], counts.gather(1, slots).view(seeds.shape)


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


def scribble_losses(log_sigma: Tensor, seeds: Tensor) -> Tensor:
    return -log_sigma.gather(1, seeds.clamp_min(0)[:, None])[:, 0] * (seeds >= 0)


def scribble_term(log_sigma: Tensor, seeds: Tensor, weights: Tensor) -> Tensor:
    return (weights * scribble_losses(log_sigma, seeds)).sum()


def scribble_loss(
    logits: Tensor, seeds: Tensor, weights: Tensor, offsets: Tensor | None = None
) -> Tensor:
    """`scribble_term` from logits."""
    if logits.device.type == 'cpu':  # picking the few scribbles is cheap, but would stall a GPU
        picked = (seeds >= 0).nonzero(as_tuple=True)
        logits, seeds, weights = logits.movedim(1, -1)[picked], seeds[picked], weights[picked]
    if offsets is not None:
        logits = logits + offsets.view(-1, *[1] * (logits.ndim - 2))
    return scribble_term(logits.log_softmax(1), seeds, weights)


@dataclass
class Scribbles:
    """`seeds` and `weights` are computed on first use, as the Triton kernels need neither."""

    labels: Tensor
    classes: int
    ignore_index: int
    valid: Tensor | None = None  # false on padding
    class_weight: tuple[float, ...] | None = None
    weight: Tensor | None = None  # of each pixel; it leaves the mean's divisor alone
    balance: float = 0.0
    loss_weight: float = 1.0
    checked: bool = False  # whether the loss has looked for labels that are no class
    pooled_areas: Tensor | None = None  # only the retired rarity weights read this
    offsets: Tensor | None = None  # K, added to the logits in the scribble term alone

    @cached_property
    def seeds(self) -> Tensor:
        return seeds_among(self.labels, self.classes, self.ignore_index, self.valid)

    @property
    def balancing(self) -> Tensor | None:
        return balancing(self.seeds, self.classes, self.balance) if self.balance else None

    @cached_property
    def weights(self) -> Tensor:
        """Each pixel's factor in the scribble term."""
        listed = constant(self.class_weight, self.labels.device) if self.class_weight else None
        shares = seed_weights(self.seeds, listed, self.weight, self.balancing)
        return shares.mul_(self.loss_weight)
