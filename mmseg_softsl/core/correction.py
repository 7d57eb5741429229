"""How a solve on coarse cells corrects the pixels' logits, before the sweeps at full size.

A sweep carries a label two pixels, and texture stops it. Cells reach further and average the
texture away, but cannot hold what is thinner than they are. So they hand on only what their solve
changed, and only to the pixels that they stand for. docs/loss.md has the formulas.

This is the reference. `kernels/cpu_correction.py` and `kernels/gpu_correction.py` are its twins.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .guard import REACH, votes
from .problem import FREE, PADDING
from .pyramid import SMOOTHING, Level
from .scheme import FLOOR, TINY
from .terms import dot

STRIDE = 8  # the side of a cell. It is fixed, so that padding a crop changes nothing
CONTEXT = 0.5  # over the number of classes: the power of a class's area, as a prior of the cells
GAIN = 0.5  # the share of a cell's change that reaches a pixel just like it
LIKENESS = 2  # the whole power of the squared cosine that says how like it a pixel is


class Cells(NamedTuple):
    """What a batch's pixels add up to. The last row and column of cells may hold fewer."""

    sigma: Tensor  # B×K×h×w, the mean prediction; 0 on padding
    misses: Tensor  # B×K×h×w, ȳ − σ on the scribbles, each times its vote
    images: Tensor  # B×C×h×w, the mean colour
    valid: Tensor  # B×1×h×w, 0 where all is padding and else 1

    @property
    def seeds(self) -> Tensor:
        """No cell is a scribble: a vessel's stroke says nothing of the rest of its cell."""
        return torch.where(self.valid[:, 0] > 0, FREE, PADDING)


class Correction(NamedTuple):
    """What the cells hand to the pixels. Each is 0 on padding."""

    sigma: Tensor  # that of `Cells`
    bias: Tensor  # the guard's, in logits
    change: Tensor  # the solve's, in logits
    valid: Tensor


def cell_sums(x: Tensor, stride: int = STRIDE) -> Tensor:
    window = min(stride, x.shape[2]), min(stride, x.shape[3])
    return F.avg_pool2d(x, window, ceil_mode=True, divisor_override=1)


def pool(pixels: Level, stride: int = STRIDE, counts: Tensor | None = None) -> Cells:
    """`counts` (B×K) are each class's scribbles in the whole image, if this is a part of it."""
    logits, seeds, images = pixels
    total = partial(cell_sums, stride=stride)
    valid = (seeds != PADDING)[:, None]
    sigma = logits.softmax(1).masked_fill_(~valid, 0)
    weights = votes(seeds, logits.shape[1], counts)[:, None].to(sigma)
    area = total(valid.to(sigma))
    divisor = area.clamp_min(1)
    mean = total(sigma) / divisor
    misses = sigma.mul_(-weights).scatter_add_(1, seeds.clamp_min(0)[:, None], weights)
    colours = total(torch.where(valid, images, 0).to(sigma)) / divisor
    return Cells(mean, total(misses), colours, area.clamp_max(1))


def _summable(x: Tensor) -> Tensor:
    """Padding changes the order of sums over cells, and ten sweeps can make much of a last bit."""
    return x.double() if x.device.type == 'cpu' else x


def guard_bias(cells: Cells, strength: float) -> Tensor:
    """The misses under a Gaussian, whose width follows the image's area without its padding."""
    variance = REACH**2 * _summable(cells.valid).sum((2, 3), keepdim=True).clamp_min(1)

    def gaussian(length: int) -> Tensor:
        places = torch.arange(length, device=variance.device, dtype=variance.dtype)
        return ((places[:, None] - places).square() / (-2 * variance)).exp()

    rows, columns = map(gaussian, cells.valid.shape[2:])
    return (rows @ _summable(cells.misses) @ columns).to(cells.misses) * (strength * cells.valid)


def _guarded(cells: Cells, bias: Tensor) -> Tensor:
    return (cells.sigma + FLOOR).log_() + bias


def cell_logits(cells: Cells, bias: Tensor) -> Tensor:
    """What the solve on the cells draws towards.

    A thin class has more of the ink than of the area, so the network leans its way where it is
    unsure. The prior undoes that. Among many classes it is faint, or it would cost the rare ones.
    """
    areas = _summable(cells.sigma).sum((2, 3), keepdim=True)
    prior = CONTEXT / cells.sigma.shape[1] * (areas + FLOOR).log()
    return _guarded(cells, bias) + prior.to(bias)


def correction_from(cells: Cells, bias: Tensor, y: Tensor) -> Correction:
    """Given the solution on the cells."""
    before = _guarded(cells, bias).softmax(1)
    change = ((y + SMOOTHING) / (before + SMOOTHING)).log() * (GAIN * cells.valid)
    return Correction(cells.sigma, bias, change, cells.valid)


def corrected(logits: Tensor, correction: Correction, stride: int = STRIDE) -> Tensor:
    """A pixel takes all of the bias, and the change as far as its σ is like that of its cells."""
    height, width = logits.shape[2:]

    def enlarged(x: Tensor) -> Tensor:
        return F.interpolate(x, scale_factor=stride, mode='bilinear')[..., :height, :width]

    def squared_cosine(p: Tensor, q: Tensor) -> Tensor:
        return dot(p, q).square() / (dot(p, p) * dot(q, q) + TINY)

    likeness = squared_cosine(logits.softmax(1), enlarged(correction.sigma)) ** LIKENESS
    shift = enlarged(correction.bias).addcmul_(enlarged(correction.change), likeness[:, None])
    return logits.addcdiv(shift, enlarged(correction.valid) + TINY)
