"""The boxes of a batch's samples, as the tensors that `core/boxes.py` takes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core import boxes
from ..datasets.transforms.boxes import TARGETS

TIGHTNESS = 0.1  # the weight of that term


class BatchBoxes(NamedTuple):
    log_weights: Tensor  # B×K×H×W
    entries: Tensor
    owners: Tensor
    bands: int

    def loss(self, logits: Tensor) -> Tensor:
        log_sigma = logits.log_softmax(1)
        tightness = boxes.tightness_loss(log_sigma, self.entries, self.owners, self.bands)
        return boxes.allowed_loss(log_sigma, self.log_weights) + TIGHTNESS * tightness

    def confined(self, logits: Tensor) -> Tensor:
        """Logits whose pseudo-labels stay inside the boxes."""
        return logits + self.log_weights


def batch_boxes(samples: list, labelled: Tensor, classes: int) -> BatchBoxes:
    """`labelled` (B×H×W) is true on scribbles and masks, which overrule the boxes."""
    (count, height, width), device = labelled.shape, labelled.device
    odds = torch.ones(count, classes, height, width, device=device)
    entries, owners, bands = [], [], 0

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(device)

    for index, sample in enumerate(samples):
        targets = sample.get(TARGETS)
        if targets is None:
            continue
        if max([*targets.odds, *targets.unboxed]) >= classes:
            raise ValueError(f'The dataset has more classes than the head, which has {classes}.')
        left, _, top, _ = sample.get('padding_size', (0, 0, 0, 0))
        rows, columns = targets.open.shape
        own = odds[index, :, top : top + rows, left : left + columns]
        own[:] = tensor(targets.open)
        own[list(targets.unboxed)] = 1
        for label, inside in targets.odds.items():
            own[label] = own[label].maximum(tensor(inside))
        y, x = np.divmod(targets.bands.pixels, columns)
        planes = index * classes + targets.bands.labels[targets.bands.owners]
        entries.append((planes * height + top + y) * width + left + x)
        owners.append(bands + targets.bands.owners)
        bands += len(targets.bands.labels)
    log_weights = boxes.log_weights(odds.masked_fill_(labelled[:, None], 1))
    return BatchBoxes(log_weights, *(tensor(np.concatenate(x)) for x in (entries, owners)), bands)
