"""The guard for all `strides` but 'corrected', whose own is `core.correction.guard_bias`."""

from __future__ import annotations

from functools import lru_cache

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.correction import REACH as REACH
from ..core.correction import votes as votes
from ..core.problem import pinned
from ..core.scribbles import class_sizes as class_sizes

KNOTS = 8  # along each side; so wide a Gaussian is a sum of a few fixed bumps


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


def shortfall(logits: Tensor, seeds: Tensor) -> Tensor:
    """B×K×H×W: what each class misses of its scribbles nearby, less what it takes of others'.

    It is zero for a network that fits its scribbles.
    """
    sigma = logits.softmax(1)
    return spread(pinned(sigma, seeds).sub_(sigma).mul_(votes(seeds, logits.shape[1])[:, None]))


def guarded(logits: Tensor, seeds: Tensor, strength: float) -> Tensor:
    return logits.add(shortfall(logits, seeds), alpha=strength)
