"""The term that boxes add to a loss. docs/weak_labels.md has the formulas."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...datasets.transforms.boxes import TARGETS

# The weights of its three means. One mean over all pixels would let the background drown the rest.
INSIDE, OUTSIDE, TIGHTNESS = 0.3, 0.7, 0.15
# Inside a box, the probabilities have this power. Above 1, a pixel that looks like the background
# is left to it, and so objects do not grow to the shape of their boxes.
POWER = 2


class BoxTerm(NamedTuple):
    log_weights: Tensor  # B×K×H×W; 0 for each pixel's likeliest class
    powers: Tensor  # B×H×W
    shares: Tensor  # B×H×W: each pixel's factor in the first two means
    entries: Tensor  # flat indices into the logits: each band's pixels, in the plane of its class
    owners: Tensor  # the band of each
    bands: int

    def loss(self, logits: Tensor) -> Tensor:
        log_sigma = logits.log_softmax(1)
        weighted = torch.addcmul(self.log_weights, self.powers[:, None], log_sigma)
        allowed = (self.shares * weighted.logsumexp(1) / self.powers).sum()
        values = log_sigma.flatten()[self.entries]
        best = values.new_full((self.bands,), -torch.inf)
        best = best.scatter_reduce(0, self.owners, values, 'amax')
        return -allowed - TIGHTNESS * best.sum() / max(self.bands, 1)

    def confined(self, logits: Tensor) -> Tensor:
        """Logits with which self-labeling teaches no class outside its boxes."""
        return logits + self.log_weights


def box_term(samples: list, labelled: Tensor, classes: int) -> BoxTerm:
    """`labelled` (B×H×W) is true on scribbles and masks, which overrule the boxes."""
    (count, height, width), device = labelled.shape, labelled.device
    log_weights = torch.zeros(count, classes, height, width, device=device)
    zones = np.zeros((2, count, height, width), bool)
    entries, owners, bands = [], [], 0

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(device)

    for index, sample in enumerate(samples):
        targets = sample.get(TARGETS)
        if targets is None:
            continue
        left, _, top, _ = sample.get('padding_size', (0, 0, 0, 0))
        rows, columns = targets.open.shape
        view = ..., slice(top, top + rows), slice(left, left + columns)
        maps, of_class = targets.log_weights(classes)
        log_weights[index][view] = tensor(maps)[of_class]
        zones[:, index][view] = targets.inside, ~(targets.inside | targets.open)
        y, x = np.divmod(targets.bands.pixels, columns)
        planes = index * classes + targets.bands.labels[targets.bands.owners]
        entries.append((planes * height + top + y) * width + left + x)
        owners.append(bands + targets.bands.owners)
        bands += len(targets.bands.labels)
    inside, outside = (zone / zone.sum().clamp_min(1) for zone in tensor(zones) & ~labelled)
    return BoxTerm(
        log_weights.masked_fill_(labelled[:, None], 0),
        torch.where(inside > 0, POWER, 1.0),
        INSIDE * inside + OUTSIDE * outside,
        tensor(np.concatenate(entries)),
        tensor(np.concatenate(owners)),
        bands,
    )
