"""The logits that the default loss gives its solver: steps 1 and 2 of `reference.py`, with padding.

`pool` and `unary` visit every pixel, and have twins in `kernels/cpu_likelihood.py` and
`kernels/gpu_likelihood.py`. `fit` works on the cells alone, and serves all three.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .correction import cell_sums, enlarged
from .problem import PADDING, Level
from .reference import NETWORK_WEIGHT, NOISE, RARE, SHARPNESS, WINDOW
from .scheme import TINY
from .scribbles import class_sizes


class Likelihood(NamedTuple):
    """For each cell and class, the log-likelihood and the prior as a line in the intensity."""

    slope: Tensor  # B×K×h×w
    intercept: Tensor
    size: Tensor  # B×1×h×w, the pixels of a cell that are no padding

    @property
    def fields(self) -> Tensor:
        """B×(2K + 1)×h×w. The last plane is 0 on padding, as all others are, and else 1."""
        valid = self.size.clamp_max(1)
        return torch.cat([self.slope, self.intercept, valid], 1).mul_(valid)


def grey_of(pixels: Level) -> Tensor:
    """B×1×H×W: the mean of the bands, and 0 on padding."""
    grey = pixels.images.to(pixels.logits).mean(1, keepdim=True)
    return grey.masked_fill_(pixels.seeds[:, None] == PADDING, 0)


def pool(pixels: Level, grey: Tensor) -> tuple[Tensor, Tensor]:
    """The moments, and each class's scribbled pixels in each image (B×K).

    The moments are B×(2K + 3)×h×w: each cell's sums of σ, σ·grey, grey, grey² and 1.
    """
    valid = pixels.seeds[:, None] != PADDING
    sigma = pixels.logits.softmax(1).masked_fill_(~valid, 0)
    sums = [cell_sums(sigma), cell_sums(sigma.mul_(grey))]
    sums.append(cell_sums(torch.cat([grey, grey.square(), valid.to(grey)], 1)))
    return torch.cat(sums, 1), class_sizes(pixels.seeds, sigma.shape[1])[0].to(grey)


def fit(moments: Tensor, ink: Tensor, bandwidth: float | Tensor, ink_prior: float) -> Likelihood:
    """From the results of `pool`, in few operations, as each is a launch on a GPU."""
    classes = ink.shape[1]
    totals = moments.new_empty(2, classes)
    area = torch.sum(moments[:, :classes], (0, 2, 3), out=totals[0])
    # Without any scribble, the ink's shares are thus the area's, and there is no prior.
    torch.sum(ink, 0, out=totals[1]).add_(area, alpha=TINY)
    shares = totals.div_(totals.sum(1, keepdim=True).clamp_min_(TINY))
    prior = (shares[0] - shares[1]).mul_(ink_prior)[:, None, None]

    sums = F.avg_pool2d(moments, WINDOW, 1, WINDOW // 2, divisor_override=1)
    means = sums[:, :-1] / sums[:, -1:].clamp_min(1)
    share, product, mean, square = means.split([classes, classes, 1, 1], 1)
    covariance = product.addcmul(share, mean, value=-1)
    contrast = covariance / (share + RARE)
    between_classes = covariance.mul_(contrast).sum(1, keepdim=True).addcmul_(mean, mean)
    noise = NOISE * (bandwidth[:, None] if isinstance(bandwidth, Tensor) else bandwidth)
    variance = (square - between_classes).clamp_min_(0).add_(noise**2)
    slope = contrast / variance.div_(SHARPNESS)
    intercept = prior.addcmul(slope, mean.add(contrast, alpha=0.5), value=-1)
    return Likelihood(slope, intercept, moments[:, -1:])


def unary(logits: Tensor, grey: Tensor, likelihood: Likelihood) -> Tensor:
    fields, classes = likelihood.fields, logits.shape[1]
    slope, intercept, valid = (enlarged(x, logits) for x in fields.split(classes, 1))
    return intercept.addcmul_(slope, grey).div_(valid + TINY).add_(logits, alpha=NETWORK_WEIGHT)
