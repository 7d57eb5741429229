"""How a solve on coarse cells corrects the pixels' logits, before the sweeps at full size.

One sweep moves a label by two pixels, and stops at any texture. A solve on cells of 8×8 pixels
reaches further and averages the texture away, but it cannot represent anything thinner than a cell.
So only the change that it makes is added to the pixels' logits, and only where a pixel's prediction
resembles its cell's.

It serves `label`, and the loss under `shrink`. Its parts can be used tile by tile, and
`kernels/cpu_correction.py` and `kernels/gpu_correction.py` compute the same.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .problem import FREE, PADDING, Level
from .reference import STRIDE
from .scheme import FLOOR, TINY
from .scribbles import class_sizes
from .terms import dot

GUARD = 7.0  # how strongly errors on the scribbles shift the logits nearby
REACH = 0.25  # the standard deviation of that shift's Gaussian, as a share of the image's side
SMOOTHING = 1e-4  # added to both sides of the change's ratio, which bounds its logarithm
GAIN = 0.5  # the share of a cell's change that goes to a pixel with the same prediction
LIKENESS = 2  # an integer: other pixels get that share times cos(σ, the cell's σ)^(2·LIKENESS)


class Cells(NamedTuple):
    """A batch pooled into cells. Those of the last row and column may hold fewer pixels."""

    sigma: Tensor  # B×K×h×w, the mean prediction; 0 on padding
    misses: Tensor  # B×K×h×w, the sum of ȳ − σ over the scribbles, weighted by `votes`
    images: Tensor  # B×C×h×w, the mean colour
    valid: Tensor  # B×1×h×w, 0 where all is padding and else 1

    @property
    def seeds(self) -> Tensor:
        """No cell is fixed to a class, since a stroke on a thin object covers little of a cell."""
        return torch.where(self.valid[:, 0] > 0, FREE, PADDING)


class Correction(NamedTuple):
    """The fields on the cells from which the pixels are corrected. Each is 0 on padding."""

    sigma: Tensor  # that of `Cells`
    bias: Tensor  # the guard's, in logits
    change: Tensor  # the solve's, in logits
    valid: Tensor


def cell_sums(x: Tensor, stride: int = STRIDE) -> Tensor:
    window = min(stride, x.shape[2]), min(stride, x.shape[3])
    return F.avg_pool2d(x, window, ceil_mode=True, divisor_override=1)


def enlarged(cells: Tensor, pixels: Tensor, stride: int = STRIDE) -> Tensor:
    """Interpolated bilinearly to the size of `pixels`."""
    height, width = pixels.shape[2:]
    return F.interpolate(cells, scale_factor=stride, mode='bilinear')[..., :height, :width]


def votes(seeds: Tensor, classes: int, counts: Tensor | None = None) -> Tensor:
    """The weight of each scribbled pixel's error in the guard: 1 / (n √m).

    n is the number of scribbled pixels of its class in the image, so that a class counts the same
    however long its strokes are. m is the number of scribbled classes. Without it, the errors of
    many small classes would add up to a large bias against the one class that surrounds them.
    `counts` (B×K) gives n, if `seeds` is only a part of the image.
    """
    counts = class_sizes(seeds, classes)[0] if counts is None else counts
    voters = counts.clamp_max(1).sum(1, keepdim=True).clamp_min(1)
    shares = F.pad(1 / (counts.clamp_min(1) * voters.sqrt()), (-PADDING, 0))
    return shares.gather(1, seeds.flatten(1) - PADDING).view(seeds.shape)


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
    """In float64 on a CPU: padding reorders the sums, and the sweeps amplify rounding errors."""
    return x.double() if x.device.type == 'cpu' else x


def guard_bias(cells: Cells, strength: float) -> Tensor:
    """A bias of the logits towards the classes that the network misses on nearby scribbles.

    It keeps self-labeling from confirming those errors. It is the misses, blurred by a Gaussian
    whose width follows the image's size without padding.
    """
    variance = REACH**2 * _summable(cells.valid).sum((2, 3), keepdim=True).clamp_min(1)

    def gaussian(length: int) -> Tensor:
        places = torch.arange(length, device=variance.device, dtype=variance.dtype)
        return ((places[:, None] - places).square() / (-2 * variance)).exp()

    rows, columns = map(gaussian, cells.valid.shape[2:])
    return (rows @ _summable(cells.misses) @ columns).to(cells.misses) * (strength * cells.valid)


def cell_logits(cells: Cells, bias: Tensor) -> Tensor:
    """The logits that stand for the prediction in the solve on the cells."""
    return (cells.sigma + FLOOR).log_() + bias


def correction_from(cells: Cells, bias: Tensor, y: Tensor) -> Correction:
    """`y` is the solution on the cells. The change is its log-ratio to their prediction."""
    before = cell_logits(cells, bias).softmax(1)
    change = ((y + SMOOTHING) / (before + SMOOTHING)).log() * (GAIN * cells.valid)
    return Correction(cells.sigma, bias, change, cells.valid)


def corrected(logits: Tensor, correction: Correction, stride: int = STRIDE) -> Tensor:
    """Add the whole bias, and the change in proportion to how alike pixel and cell predict."""
    at_pixels = partial(enlarged, pixels=logits, stride=stride)

    def squared_cosine(p: Tensor, q: Tensor) -> Tensor:
        return dot(p, q).square() / (dot(p, p) * dot(q, q) + TINY)

    likeness = squared_cosine(logits.softmax(1), at_pixels(correction.sigma)) ** LIKENESS
    shift = at_pixels(correction.bias).addcmul_(at_pixels(correction.change), likeness[:, None])
    return logits.addcdiv(shift, at_pixels(correction.valid) + TINY)
