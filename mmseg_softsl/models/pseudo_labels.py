"""Pseudo-labels from a whole model, for pictures and for export."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np
import torch
from mmseg.structures import SegDataSample
from torch import Tensor

from ..core.inputs import class_logits
from ..core.terms import safe_log
from .decode_heads import ComposedScores
from .losses.solver import TRAINING_DEFAULTS, PseudoLabelSolver


def solver_of(model: Any) -> PseudoLabelSolver:
    """The decode head's solver, or the loss's default one for a model that trains without any."""
    own = [m for m in model.decode_head.modules() if isinstance(m, PseudoLabelSolver)]
    return own[-1] if own else PseudoLabelSolver(**TRAINING_DEFAULTS)


def predict(model: Any, seen: Tensor, size: Sequence[int]) -> Tensor:
    """1×K×H×W logits of this size, from a segmentor in evaluation mode.

    Args:
        seen: The image as the network should get it, perhaps resized; C×h×w, not normalised.
    """
    return predict_batch(model, seen[None], size)


@torch.no_grad()
def predict_batch(model: Any, seen: Tensor, size: Sequence[int]) -> Tensor:
    """`predict` for N×C×h×w."""
    shapes = dict(ori_shape=tuple(size), img_shape=tuple(seen.shape[2:]))
    samples = [SegDataSample(metainfo=shapes) for _ in seen]
    results = model.test_step(dict(inputs=list(seen), data_samples=samples))
    scores = torch.stack([result.seg_logits.data for result in results]).float()
    if scores.shape[1] == 1:  # mmseg has applied a sigmoid
        scores = scores.logit(1e-6)
    elif isinstance(model.decode_head, ComposedScores):
        scores = safe_log(scores)
    return class_logits(scores)


@torch.no_grad()
def pseudo_label(
    model: Any, solver: PseudoLabelSolver, seen: Tensor, image: Tensor, labels: Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """The prediction and the pseudo-labels, as K×H×W at the size of the image and its labels."""
    logits = predict(model, seen, labels.shape)
    y = solver(logits, labels[None].to(logits.device), image[None].to(logits))
    return logits[0].softmax(0).cpu().numpy(), y[0].cpu().numpy()
