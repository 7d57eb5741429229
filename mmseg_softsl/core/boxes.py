"""The two terms that boxes add to a loss. docs/weak_labels.md has the formulas."""

from __future__ import annotations

import torch
from torch import Tensor

# The log-weight of a class that is ruled out. It is finite, as the solvers need their logits to be.
RULED_OUT = -50.0


def log_weights(odds: Tensor) -> Tensor:
    """Of B×K×H×W odds, scaled so that each pixel's likeliest class has 0."""
    return (odds / odds.amax(1, keepdim=True)).log_().clamp_min_(RULED_OUT)


def allowed_loss(log_sigma: Tensor, log_weights: Tensor) -> Tensor:
    """−ln Σ w σ: the mean over the pixels at which the classes' weights differ."""
    informed = log_weights.amin(1) < 0
    losses = -(log_sigma + log_weights).logsumexp(1)
    return (losses * informed).sum() / informed.sum().clamp_min(1)


def tightness_loss(log_sigma: Tensor, entries: Tensor, owners: Tensor, bands: int) -> Tensor:
    """The mean over the bands of −ln σ at the pixel where each band's class is likeliest.

    Args:
        entries: Flat indices into `log_sigma`: each band's pixels, in the plane of its class.
        owners: The band of each.
    """
    values = log_sigma.flatten()[entries]
    best = values.new_full((bands,), -torch.inf).scatter_reduce(0, owners, values, 'amax')
    return -best.sum() / max(bands, 1)
