"""The whole default loss on one page, in plain torch. Every faster path is tested against it.

Steps 3 and 4 are the paper's, but for the gate and the offsets from step 1. docs/loss.md follows
the same order. The other modules import their constants from here.
"""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .neighbourhoods import Grid4
from .problem import FREE, Problem
from .solvers import sweep

# The paper's constants.
ETA, LAM = 0.3, 6.0  # the weights of the coupling and of the Potts term
BANDWIDTH = 9.0  # of the colour affinity, in 0–255 intensities

# 1. The balance of ink and area. Its counts are running means over the training batches.
INTERVAL = 5  # the steps between two batches that are counted
RATE = 0.1  # the share of the newest of them in the mean
BLOCK = 6  # the side, in cells, of the blocks within which broad objects agree with themselves
GATE_OPENS = 0.4  # the evidence at which the gate begins to open; at twice this it is fully open
LEAST_GATE = 0.03  # the gate stays above this times the smaller classes' share of the ink
INK_PRIOR = 70.0  # the strength of the background's offset, in logits

# 2. The correction on cells.
STRIDE = 8  # the side of a cell, in pixels
GUARD = 7.0  # how strongly errors on the scribbles shift the logits nearby
REACH = 0.25  # the standard deviation of that shift's Gaussian, as a share of the image's side
CELL_BANDWIDTH = 5 / 3  # times BANDWIDTH: cells of one surface differ more in colour than pixels
SMOOTHING = 1e-4  # added to both sides of the change's ratio, which bounds its logarithm
GAIN = 0.5  # the share of a cell's change that goes to a pixel with the same prediction
LIKENESS = 2  # an integer: other pixels get that share times cos(σ, the cell's σ)^(2·LIKENESS)

# 3 and 4. The pseudo-labels and the loss.
SWEEPS = 5  # of the solver on the cells, for each one on the pixels
MAX_RATIO = 3.0  # the most that all unlabelled pixels weigh against all scribbles


def default_loss(logits: Tensor, labels: Tensor, images: Tensor) -> Tensor:
    """The loss of the first step after the warm-up, where the running means are this batch's.

    Takes B×K×H×W logits, B×H×W labels with 255 where unlabelled, and B×C×H×W unpadded images.
    The batch must have a scribble.
    """
    (_, classes, height, width), drawn = logits.shape, labels != 255
    seeds = torch.where(drawn, labels, FREE)
    one_hot = F.one_hot(seeds.clamp_min(0), classes).movedim(-1, 1) * drawn[:, None]
    sigma = logits.detach().softmax(1)

    def sums(x: Tensor, side: int) -> Tensor:
        x = F.pad(x, (0, -x.shape[3] % side, 0, -x.shape[2] % side))
        return F.avg_pool2d(x, side, divisor_override=1)

    def enlarged(x: Tensor) -> Tensor:
        return F.interpolate(x, scale_factor=STRIDE, mode='bilinear')[..., :height, :width]

    def solve(z: Tensor, pinned: Tensor, colours: Tensor, bandwidth: float, sweeps: int) -> Tensor:
        """Minimise η Σ H(softmax z, y) + λ Σ w P(y, y′) over y, with the pinned pixels fixed."""
        graph = Grid4().connect(colours, torch.ones_like(pinned, dtype=torch.bool), bandwidth)
        return sweep.solve(Problem(z, pinned, graph, ETA, LAM, 'cce', 'cd'), sweeps)

    # 1. Each class's share of the ink and of the predicted area, from one pixel of each cell.
    blocks = sums(sigma[..., ::STRIDE, ::STRIDE], BLOCK)
    area, ink = blocks.sum((0, 2, 3)) / blocks.sum(), one_hot.sum((0, 2, 3)) / drawn.sum()
    # Where the background, class 0, has less of the ink than of the area, the network predicts too
    # little of it. Lowering its logit in the scribble term makes the network raise it, but only as
    # long as there is another class to take from, and as the scribbles still fit.
    offsets, lack = torch.zeros_like(area), (area[0] - ink[0]).relu() / (area[0] + ink[0])
    misfit = F.cross_entropy(logits.detach(), labels, ignore_index=255)
    fit = (1 - misfit / torch.special.entr(ink).sum()).relu()  # 0 is no better than a guess
    offsets[0] = -INK_PRIOR * lack * area[0] * area[1:].max() * fit**2
    # Self-labeling shrinks all but the commonest class. That is safe where objects are broad, and
    # it is needed where they have more than their share of the ink.
    agreement, chance = blocks.square().sum() / blocks.sum(1).square().sum(), area.square().sum()
    broadness = (agreement - chance) / (1 - chance)
    other_area, other_ink = 1 - area.max(), 1 - ink[area.argmax()]
    excess_ink = 2 * other_ink / (other_ink + other_area)  # 1 if they are equal, and below 2
    gate = (broadness * excess_ink / GATE_OPENS - 1).clamp(max=1).maximum(LEAST_GATE * other_ink)

    # 2. Pool into cells. The guard is each class's mean error on its scribbles, blurred.
    size = sums(torch.ones_like(sigma[:, :1]), STRIDE)
    cells, colours = sums(sigma, STRIDE) / size, sums(images, STRIDE) / size
    counts = one_hot.sum((2, 3), keepdim=True).to(sigma)
    votes = one_hot / counts.clamp_min(1) / counts.sign().sum(1, True).clamp_min(1).sqrt()
    misses = sums((one_hot - sigma) * votes.sum(1, True), STRIDE)
    variance = REACH**2 * math.prod(cells.shape[2:])
    rows, columns = (torch.arange(n).to(sigma) for n in cells.shape[2:])
    down, across = (((x[:, None] - x).square() / (-2 * variance)).exp() for x in (rows, columns))
    bias = GUARD * down @ misses @ across
    # Solve on the cells, and hand the change to the pixels that predict like their cell.
    guarded, free = cells.log() + bias, torch.full_like(cells[:, 0], FREE, dtype=torch.long)
    solved = solve(guarded, free, colours, CELL_BANDWIDTH * BANDWIDTH, SWEEPS)
    change = GAIN * ((solved + SMOOTHING) / (guarded.softmax(1) + SMOOTHING)).log()
    likeness = F.cosine_similarity(sigma, enlarged(cells))[:, None] ** (2 * LIKENESS)
    corrected = logits.detach() + enlarged(bias) + likeness * enlarged(change)

    # 3. The pseudo-labels: one sweep on the pixels, with the scribbles fixed.
    y = solve(corrected, seeds, images, BANDWIDTH, 1)

    # 4. Cross-entropy on the scribbles, and collision cross-entropy with y everywhere else.
    scribble = F.cross_entropy(logits + offsets[:, None, None], labels, ignore_index=255)
    coupling = -(logits.softmax(1) * y).sum(1).log()[~drawn].sum()
    return scribble + gate * ETA * coupling / torch.maximum(drawn.sum(), (~drawn).sum() / MAX_RATIO)
