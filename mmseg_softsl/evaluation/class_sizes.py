"""The shift of each class's logit at which a model predicts the class at its true size.

Counting the answers would not do: if one in twenty is wrong, a class of 2% seems to have 7%. So
the logits are first calibrated on the answers, of which some may be slips. The calibrated
probabilities then give each class's area, and the shifts make the prediction match those areas.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit, logsumexp, softmax

from .point_scores import mean_iou

# The means and standard deviations of the calibration's Gaussian priors.
_LOG_SLOPE, _SLIP_LOGIT, _BIAS = (-0.5, 1.0), (logit(0.04), 1.0), (0.0, 1.5)
_SOFTNESS = 0.4  # a temperature that smooths the predicted classes, so that areas have a gradient
_INERTIA = 1.0  # the points that it takes to shift a calibrated logit by 1
_MOST_SHIFT = 20  # where logits say little, the slope is near 0. The loss takes exp of the shifts
_FOLDS, _REPEATS = 5, 4


def _calibrate(
    logits: np.ndarray, answers: np.ndarray, weights: np.ndarray
) -> tuple[float, np.ndarray]:
    """The slope and the N×K probabilities of softmax(slope · logits + bias) that fit best."""
    classes = logits.shape[1]
    answered = answers[:, None] == np.arange(classes)
    mean, spread = np.array([_LOG_SLOPE, _SLIP_LOGIT, *[_BIAS] * classes]).T
    # The full weights would let a few heavy points decide, and none would trust the draw too far.
    counts = np.sqrt(weights) * np.sqrt(weights).sum() / weights.sum()

    def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
        slope, slips = np.exp(values[0]), expit(values[1])
        p = softmax(slope * logits + values[2:], 1)
        own = p[answered]
        chance = (1 - slips) * own + slips / classes
        by_logit = (counts * (1 - slips) * own / chance)[:, None] * (p - answered)
        by_slips = slips * (1 - slips) * (counts * (own - 1 / classes) / chance).sum()
        gradient = np.array([slope * (by_logit * logits).sum(), by_slips, *by_logit.sum(0)])
        prior = (values - mean) / spread
        return prior @ prior / 2 - counts @ np.log(chance), gradient + prior / spread

    bounds = list(zip(mean - 8 * spread, mean + 8 * spread))
    best = minimize(cost, mean, jac=True, method='L-BFGS-B', bounds=bounds).x
    slope = float(np.exp(best[0]))
    return slope, softmax(slope * logits + best[2:], 1)


def fit_shifts(logits: np.ndarray, answers: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """K values to add to the N×K logits. That of a class with few points stays near 0."""
    weights = weights / weights.mean()
    slope, p = _calibrate(logits, answers, weights)
    areas = weights @ p
    inertia = _INERTIA * (areas + 1e-9) / (p.sum(0) + 1e-9)  # as heavy as the class's own points

    def cost(shifts: np.ndarray) -> tuple[float, np.ndarray]:
        """Convex, and least where the predicted areas are the true ones but for the inertia."""
        sharp = (slope * logits + shifts) / _SOFTNESS
        value = _SOFTNESS * weights @ logsumexp(sharp, 1) + (inertia * shifts / 2 - areas) @ shifts
        return value, weights @ softmax(sharp, 1) - areas + inertia * shifts

    shifts = minimize(cost, np.zeros(len(areas)), jac=True, method='L-BFGS-B').x / slope
    return shifts.clip(-_MOST_SHIFT, _MOST_SHIFT)


def optimism(logits: np.ndarray, answers: np.ndarray, weights: np.ndarray) -> float:
    """How much higher the mean IoU is on the fitted points than on others, by cross-fitting."""
    rng, classes = np.random.default_rng(0), logits.shape[1]
    fitted = (logits + fit_shifts(logits, answers, weights)).argmax(1)
    crossed, scores = fitted.copy(), []
    for _ in range(_REPEATS):
        folds = rng.permutation(len(answers)) % _FOLDS
        for held in (folds == fold for fold in range(_FOLDS)):
            if not held.all():
                shifts = fit_shifts(logits[~held], answers[~held], weights[~held])
                crossed[held] = (logits[held] + shifts).argmax(1)
        scores.append(mean_iou(answers, crossed, weights, classes))
    return mean_iou(answers, fitted, weights, classes) - float(np.mean(scores))
