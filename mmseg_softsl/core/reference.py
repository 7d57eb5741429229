"""The whole default loss on one page, in plain torch. Every faster path is tested against it.

Steps 3 and 4 are the paper's. There the solver starts from the network's own logits, so it confirms
the network's mistakes, and the commonest class grows. Steps 1 and 2 give it other evidence instead.
docs/loss.md follows the same order. The other modules import their constants from here.
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from .neighbourhoods import Grid4
from .problem import FREE, Problem
from .solvers import sweep

# The paper's constants.
ETA, LAM = 0.3, 6.0  # the weights of the coupling and of the Potts term
BANDWIDTH = 9.0  # of the colour affinity, in 0–255 intensities

# Ours.
STRIDE = 8  # the side of a cell, in pixels. Each cell has a model of the classes' intensities
WINDOW = 3  # the side, in cells, of the square that this model is fitted to
RARE = 0.03  # a class with less of that square is taken to look much like the square as a whole
NOISE = 0.5  # times BANDWIDTH: the least standard deviation of a class's intensities
SHARPNESS = 3.0  # times the log-likelihood, as the Potts term erases thin parts that are in doubt
NETWORK_WEIGHT = 0.2  # of the network's logits, beside that
INK_PRIOR = 3.0  # in logits, for a class that has all of the area and none of the ink
SWEEPS = 1  # of the solver. The network absorbs each step's pseudo-labels, so one suffices
MAX_RATIO = 0.5  # the most that all unlabelled pixels weigh against all scribbles


def default_loss(logits: Tensor, labels: Tensor, images: Tensor) -> Tensor:
    """The loss after the warm-up, for a batch that has a scribble and no padding.

    Takes B×K×H×W logits, B×H×W labels with 255 where unlabelled, and B×C×H×W images.
    """
    (_, classes, height, width), drawn = logits.shape, labels != 255
    sigma, grey = logits.detach().softmax(1), images.mean(1, keepdim=True)

    def window_sums(x: Tensor) -> Tensor:
        whole_cells = F.pad(x, (0, -width % STRIDE, 0, -height % STRIDE))
        cells = F.avg_pool2d(whole_cells, STRIDE, divisor_override=1)
        return F.avg_pool2d(F.pad(cells, [WINDOW // 2] * 4), WINDOW, 1, divisor_override=1)

    def local_mean(x: Tensor) -> Tensor:
        return window_sums(x) / window_sums(torch.ones_like(grey))

    def enlarged(x: Tensor) -> Tensor:
        return F.interpolate(x, scale_factor=STRIDE, mode='bilinear')[..., :height, :width]

    # 1. The likelihood. Round each cell, a class is a Gaussian over the intensities of the pixels
    # that the network gives it. `contrast` is its mean less the window's, and all share a variance.
    share, mean = local_mean(sigma), local_mean(grey)
    covariance = local_mean(sigma * grey) - share * mean
    contrast = covariance / (share + RARE)
    within_classes = local_mean(grey**2) - mean**2 - (covariance * contrast).sum(1, keepdim=True)
    slope = contrast / (within_classes.relu() + (NOISE * BANDWIDTH) ** 2)
    # With one variance, the log-likelihood is linear in the intensity, but for a common term.
    likelihood = enlarged(slope) * grey - enlarged(slope * (mean + contrast / 2))

    # 2. The ink prior. A network predicts too much of a class that has more than its share of the
    # scribbled pixels, the ink, and too little of one that has less.
    area, ink = sigma.mean((0, 2, 3)), labels[drawn].bincount(minlength=classes) / drawn.sum()
    prior = INK_PRIOR * (area - ink)[:, None, None]

    # 3. The pseudo-labels: minimise η Σ H(softmax unary, y) + λ Σ w P(y, y′), with scribbles fixed.
    unary = SHARPNESS * likelihood + prior + NETWORK_WEIGHT * logits.detach()
    graph = Grid4().connect(images, torch.ones_like(drawn), BANDWIDTH)
    problem = Problem(unary, torch.where(drawn, labels, FREE), graph, ETA, LAM, 'cce', 'cd')
    y = sweep.solve(problem, SWEEPS)

    # 4. Cross-entropy on the scribbles, and collision cross-entropy with y everywhere else.
    scribble = F.cross_entropy(logits, labels, ignore_index=255)
    coupling = -(logits.softmax(1) * y).sum(1).log()[~drawn].sum()
    return scribble + ETA * coupling / torch.maximum(drawn.sum(), (~drawn).sum() / MAX_RATIO)
