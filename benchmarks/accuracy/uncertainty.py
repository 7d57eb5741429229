"""How well `softsl label`'s score ranks the training images by the true error of their masks."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch
from scipy.stats import spearmanr

from mmseg_softsl import SoftSelfLabelingLoss
from mmseg_softsl.data import UNLABELLED, pictures
from mmseg_softsl.data.uncertainty import pixel_uncertainty

from . import frozen
from .cache import Cache, read_labels, resize_labels
from .runs import Run


def correlations(run: Run, data: Path, work: Path) -> dict[str, float]:
    """Spearman's, with the share of wrong pixels, for each way to score an image."""
    decoder, root = frozen.load(run, work), data / run.dataset
    solver = SoftSelfLabelingLoss().solver
    errors, scores = [], []
    for name, sample in Cache(root).whole('train').items():
        logits, truth = frozen.predict(decoder, sample), sample['mask'].numpy()
        labels = read_labels(root / run.labels / 'train' / f'{name}.png')
        labels = resize_labels(labels, truth.shape, run.labels)
        y = solver(logits, torch.from_numpy(labels)[None], sample['image'][None])[0].numpy()
        sigma, mask = logits[0].softmax(0).numpy(), y.argmax(0)
        errors.append(((mask != truth) & (truth != UNLABELLED)).mean())
        scores.append({
            'outline length': sum((np.diff(mask, axis=a) != 0).sum() for a in (0, 1)) / mask.size,
            'entropy': (pictures.uncertainty(sigma, y) * (labels == UNLABELLED)).mean(),
            '`softsl label`': pixel_uncertainty(sigma, y, labels).mean(),
        })  # fmt: skip
    return {key: spearmanr([each[key] for each in scores], errors)[0] for key in scores[0]}
