"""How often 300 right answers hold a model's mean IoU, and rank two models rightly."""

from __future__ import annotations

import itertools

import numpy as np

from mmseg_softsl.data.points.sampling import PointSampler
from mmseg_softsl.evaluation.point_scores import estimate_scores, mean_iou

_DRAWS, _POINTS = 200, 300
GAPS = (5, 8), (8, 12)  # between two models' mean IoUs


def measure(truth: np.ndarray, models: list[np.ndarray], classes: int) -> dict:
    """The models take turns to have the points drawn by their classes, and to be scored."""
    rng, even = np.random.default_rng(0), np.ones(len(truth))
    true = [mean_iou(truth, predicted, even, classes) for predicted in models]
    held, errors, widths = [], [], []
    ranked: dict[tuple, list] = {gap: [] for gap in GAPS}
    for turn in itertools.islice(itertools.cycle(range(len(models))), _DRAWS):
        sampler = PointSampler(_POINTS, rng)
        sampler.add(None, models[turn][: len(truth) // 500 * 500].reshape(-1, 500))
        drawn = sampler.draw()
        at, weights = [500 * p.y + p.x for p in drawn], np.array([p.weight for p in drawn])
        value, low, high = estimate_scores(truth[at], models[turn][at], weights, classes)[0]['iou']
        held.append(low <= true[turn] <= high)
        errors.append(value - true[turn])
        widths.append(high - low)
        for other, (least, most) in itertools.product(range(len(models)), GAPS):
            gap = true[turn] - true[other]
            if least <= abs(gap) < most:
                found = value - mean_iou(truth[at], models[other][at], weights, classes)
                ranked[least, most].append(found * gap > 0)
    return dict(
        models=len(models),
        held=round(100 * np.mean(held)),
        width=round(np.mean(widths), 1),
        bias=round(np.mean(errors), 1),
        **{f'ranked_{g[0]}': round(100 * np.mean(r)) if r else '' for g, r in ranked.items()},
    )
