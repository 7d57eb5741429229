"""Keeps self-labeling from confirming a prediction that its own scribbles deny."""

from __future__ import annotations

from functools import lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor

from .problem import PADDING, pinned

REACH = 0.25  # the standard deviation of a scribble's influence, as a share of the image's side
KNOTS = 8  # along each side; so wide a Gaussian is a sum of a few fixed bumps


def class_sizes(seeds: Tensor, classes: int) -> tuple[Tensor, Tensor]:
    """How many pixels each class has scribbled in each image (B×K), and each pixel's own class."""
    slots = seeds.flatten(1) - PADDING
    counts = torch.zeros(len(seeds), classes - PADDING, device=seeds.device)
    counts.scatter_add_(1, slots, counts.new_ones(()).expand(slots.shape))
    return counts[:, -PADDING:], counts.gather(1, slots).view(seeds.shape)


@lru_cache(maxsize=16)
def bumps(length: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A length×KNOTS matrix A, such that A Aᵀ is a Gaussian of the distance, 1 at its peak."""
    with torch.inference_mode(False):
        places = (torch.arange(length, device=device, dtype=dtype) + 0.5) / length
        knots = torch.linspace(-REACH, 1 + REACH, KNOTS, device=device, dtype=dtype)
        return F.normalize(((places[:, None] - knots) / REACH).square().neg().exp())


def spread(misses: Tensor) -> Tensor:
    """Each class's plane under that Gaussian."""
    rows, columns = (bumps(n, misses.device, misses.dtype) for n in misses.shape[2:])
    return rows @ (rows.T @ (misses @ columns)) @ columns.T


def votes(seeds: Tensor, classes: int, counts: Tensor | None = None) -> Tensor:
    """How much each scribbled pixel's error counts. `counts` are those of `class_sizes`.

    Each class of an image has one vote, however long its strokes. The votes are divided by the root
    of their number, or the many thin classes of a street would wear down the building behind them.
    """
    counts = class_sizes(seeds, classes)[0] if counts is None else counts
    voters = counts.clamp_max(1).sum(1, keepdim=True).clamp_min(1)
    shares = F.pad(1 / (counts.clamp_min(1) * voters.sqrt()), (-PADDING, 0))
    return shares.gather(1, seeds.flatten(1) - PADDING).view(seeds.shape)


def shortfall(logits: Tensor, seeds: Tensor) -> Tensor:
    """B×K×H×W: what each class misses of its scribbles nearby, less what it takes of others'.

    It is zero for a network that fits its scribbles.
    """
    sigma = logits.softmax(1)
    return spread(pinned(sigma, seeds).sub_(sigma).mul_(votes(seeds, logits.shape[1])[:, None]))


def guarded(logits: Tensor, seeds: Tensor, strength: float) -> Tensor:
    return logits.add(shortfall(logits, seeds), alpha=strength)
