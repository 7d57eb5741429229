"""What the classes' shares of the ink and of the predicted area say about their sizes.

This is step 1 of `reference.py`, with padding, and in few operations, as each is a launch on a GPU.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .correction import cell_sums
from .reference import BLOCK, GATE_OPENS, LEAST_GATE, STRIDE
from .scribbles import Scribbles, scribble_loss
from .transfers import constant

_TINY = 1e-9  # keeps a divisor from zero, as in a batch without scribbles
_ROUNDING = 1e-6  # more than the error of a share in float32


@torch.no_grad()
def count(logits: Tensor, scribbles: Scribbles) -> Tensor:
    """A batch's counts, which may be averaged with those of others. They are 2K + 3 values:

    each class's predicted area; each class's ink; the scribbles' summed loss; the pairs of pixels
    of one block that are predicted to share their class; and all pairs of pixels of one block.
    """
    classes, labels = scribbles.classes, scribbles.labels.long()
    precise = torch.promote_types(logits.dtype, torch.float32)
    sigma = logits[..., ::STRIDE, ::STRIDE].softmax(1, dtype=precise)
    # Unlabelled pixels are counted after the last class, where the loss then replaces them.
    slots = labels.clamp(0, classes).masked_fill_(labels == scribbles.ignore_index, classes)
    if scribbles.valid is not None:
        sigma = sigma.where(scribbles.valid[:, None, ::STRIDE, ::STRIDE], 0)
        slots = slots.where(scribbles.valid, classes)
    counts, slots = sigma.new_full((2 * classes + 3,), _TINY), slots.flatten()
    counts[classes:].scatter_add_(0, slots, constant((1,), logits.device, precise).expand_as(slots))
    if scribbles.nll is None:
        scribbles.nll = scribble_loss(logits.to(precise), scribbles.seeds, scribbles.seeds >= 0)
    # Without any scribble, this makes the fit 0 and not 1, so that there is no offset.
    torch.add(scribbles.nll.to(counts), _ROUNDING, out=counts[-3])

    blocks = cell_sums(sigma, BLOCK)
    counts[:classes] += blocks.sum((0, 2, 3))
    for place, sizes in (-2, blocks.flatten()), (-1, blocks.sum(1).flatten()):
        counts[place, None].addmv_(sizes[None], sizes)  # adds the sum of squares in one launch
    return counts


def _shares(counts: Tensor) -> Tensor:
    """2×K: each class's share of the area, and of the ink."""
    both = counts[:-3].view(2, -1)
    return both / both.sum(1, keepdim=True)


def offsets_of(counts: Tensor, ink_prior: float) -> Tensor:
    """K values that the scribble term adds to the logits. Only the background's is not zero."""
    areas, inks = _shares(counts)
    area, ink, classes = areas[0], inks[0], len(areas)
    lack = (area - ink).clamp_min_(0) / (area + ink)
    guess = torch.xlogy(counts[classes:-3], inks).sum()  # minus the loss of guessing by the shares
    fit = (counts[-3] / guess).add_(1).clamp_(0, 1)
    strengths = constant((-ink_prior, *[0] * (classes - 1)), counts.device, counts.dtype)
    return strengths * torch.stack([lack, area, areas[1:].max(), fit, fit]).prod()


def gate_of(counts: Tensor) -> Tensor:
    """The factor of the coupling term."""
    shares, (agreeing, pairs) = _shares(counts), counts[-2:]
    others = (1 + _ROUNDING) - shares
    other_area, other_ink = others.index_select(1, shares[0].argmax(0, keepdim=True))[:, 0]
    differing = shares[0].dot(others[0])  # the chance that any two pixels differ in class
    # Broadness, 1 − (pairs − agreeing) / (pairs · differing), times half of the excess ink.
    half_excess = other_ink / (other_ink + other_area)
    evidence = half_excess.addcmul(half_excess, (agreeing - pairs) / (pairs * differing))
    return evidence.mul_(2 / GATE_OPENS).sub_(1).clamp_max_(1).maximum(LEAST_GATE * other_ink)
