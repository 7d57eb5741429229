"""Scores and their 95% intervals, from the classes that are answered and predicted at points.

Weighted counts estimate the confusion matrix (Olofsson et al. 2014). The intervals come from a
Bayesian bootstrap. On its own that is too sure where an error is rare and was never drawn, such as
a missed pixel in a large background. So, as in Clopper and Pearson's interval, the lower end allows
for a further wrong point, and the upper end for a further right one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

SCORES = 'iou', 'dice', 'precision', 'recall', 'share'
_DRAWS = 2000
_UNSEEN = 0.5  # the further points of each kind, for one class
_POWER = 2.8  # standard errors, at which a difference shows in four of five samples


class Estimate(NamedTuple):
    """NaN where no point bears on it."""

    value: float
    low: float
    high: float


class Counts(NamedTuple):
    """Shares of the area, each …×K."""

    right: np.ndarray
    extra: np.ndarray  # predicted as the class, and answered as another
    missed: np.ndarray

    def scores(self, total: np.ndarray | float = 1) -> dict[str, np.ndarray]:
        right, extra, missed = self
        with np.errstate(invalid='ignore', divide='ignore'):
            return dict(
                iou=100 * right / (right + extra + missed),
                dice=200 * right / (2 * right + extra + missed),
                precision=100 * right / (right + extra),
                recall=100 * right / (right + missed),
                share=100 * (right + missed) / total,
                size=(right + extra) / (right + missed),
            )


def _counts(truth: np.ndarray, predicted: np.ndarray, weights: np.ndarray, classes: int) -> Counts:
    """`weights` may have leading axes."""
    answered, found = (each[:, None] == np.arange(classes) for each in (truth, predicted))
    kinds = answered & found, found & ~answered, answered & ~found
    return Counts(*(weights @ kind for kind in kinds))


def mean_iou(truth: np.ndarray, predicted: np.ndarray, weights: np.ndarray, classes: int) -> float:
    """In per cent, over the classes that are answered or predicted at some point."""
    return float(np.nanmean(_counts(truth, predicted, weights, classes).scores()['iou']))


def _resampled(cases: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> tuple:
    """The distinct columns of `cases`, and draws × cases of the weight that each might have had."""
    distinct, places = np.unique(cases, axis=1, return_inverse=True)
    total, squares = (np.bincount(places.ravel(), each) for each in (weights, weights**2))
    return distinct, rng.gamma(total**2 / squares, squares / total, (_DRAWS, len(total)))


def _unseen(
    truth: np.ndarray,
    predicted: np.ndarray,
    weights: np.ndarray,
    classes: int,
    rng: np.random.Generator,
    in_mean: bool = False,
) -> Counts:
    """Draws of the further points of each kind, as heavy as such points are in the sample."""
    found = predicted[:, None] == np.arange(classes)
    inside, outside = (
        (weights**2 @ among) / (weights @ among)
        for among in (each | ~each.any(0) for each in (found, ~found))
    )
    count = misses = _UNSEEN
    if in_mean:
        # Chance evens out over many classes. But misses in a large background are so heavy that
        # most classes have none drawn, and seem better than they are. All classes' misses together
        # show how common they are.
        count = _UNSEEN * 2 / classes
        seen = weights[truth != predicted].sum() / outside.mean()
        misses = count + (1 - 2 / classes) * seen / (seen + classes)
    size = _DRAWS, classes
    return Counts(*(rng.gamma(*each, size) for each in [(count, inside)] * 2 + [(misses, outside)]))


def _with(counts: Counts, unseen: Counts, *kinds: str) -> Counts:
    return counts._replace(**{k: getattr(counts, k) + getattr(unseen, k) for k in kinds})


def _estimate(value: float, lows: np.ndarray, highs: np.ndarray) -> Estimate:
    if np.isnan(value):
        return Estimate(np.nan, np.nan, np.nan)
    low = np.quantile(lows, 0.025, method='lower')
    high = np.quantile(highs, 0.975, method='higher')
    return Estimate(float(value), float(np.fmin(low, value)), float(np.fmax(high, value)))


# For each score, the kinds of point that lower it, and those that raise it.
_ERRORS = 'extra', 'missed'
_MOVED_BY = dict(
    iou=(_ERRORS, ('right',)),
    dice=(_ERRORS, ('right',)),
    precision=(_ERRORS, ('right',)),
    recall=(_ERRORS, ('right',)),
    share=((), ('right', 'missed')),
    size=(('missed',), ('right', 'extra')),
)


def estimate_scores(
    truth: np.ndarray, predicted: np.ndarray, weights: np.ndarray, classes: int
) -> tuple[dict[str, Estimate], list[dict[str, Estimate]]]:
    """The means over the classes, and each class's own scores, in per cent.

    A class also has `size`: its predicted area over its true one.
    """
    rng, weights = np.random.default_rng(0), weights / weights.sum()
    values = _counts(truth, predicted, weights, classes).scores()
    cases, drawn = _resampled(np.stack([truth, predicted]), weights, rng)
    counts, total = _counts(cases[0], cases[1], drawn, classes), drawn.sum(1, keepdims=True)

    def ends(name: str, unseen: Counts) -> list[np.ndarray]:
        return [_with(counts, unseen, *kinds).scores(total)[name] for kinds in _MOVED_BY[name]]

    own: list[dict[str, Estimate]] = [{} for _ in range(classes)]
    unseen = _unseen(truth, predicted, weights, classes, rng)
    for name in _MOVED_BY:
        lows, highs = ends(name, unseen)
        for label, scores in enumerate(own):
            scores[name] = _estimate(values[name][label], lows[:, label], highs[:, label])
    means = {}
    unseen = _unseen(truth, predicted, weights, classes, rng, in_mean=True)
    for name in SCORES[:-1]:
        known = ~np.isnan(values[name])
        lows, highs = ends(name, unseen)
        # A class that no point has met may be there and be missed, so the lower end counts it as 0.
        lows, highs = np.nan_to_num(lows).mean(1), highs[:, known].mean(1)
        means[name] = _estimate(values[name][known].mean(), lows, highs)
    return means, own


def estimate_difference(
    truth: np.ndarray, first: np.ndarray, second: np.ndarray, weights: np.ndarray, classes: int
) -> tuple[Estimate, float]:
    """The first prediction's mean IoU less the second's, and how many points would show that."""
    rng, weights = np.random.default_rng(0), weights / weights.sum()
    cases, drawn = _resampled(np.stack([truth, first, second]), weights, rng)
    means = []
    for predicted, own in zip((first, second), cases[1:]):
        counts = _counts(cases[0], own, drawn, classes)
        known = sum(counts)[0] > 0  # type: ignore[index]
        unseen = _unseen(truth, predicted, weights, classes, rng, in_mean=True)
        means.append(_with(counts, unseen, *Counts._fields).scores()['iou'][:, known].mean(1))
    value = mean_iou(truth, first, weights, classes) - mean_iou(truth, second, weights, classes)
    differences = means[0] - means[1]
    needed = len(truth) * (_POWER * differences.std() / value) ** 2 if value else np.inf
    return _estimate(value, differences, differences), float(needed)
