"""Estimates from points, against scikit-learn and against the populations that they are from."""

import numpy as np
import pytest
from scipy.special import expit
from sklearn import metrics

from mmseg_softsl.evaluation.class_sizes import fit_shifts, optimism
from mmseg_softsl.evaluation.point_scores import estimate_difference, estimate_scores


@pytest.mark.parametrize('seed', range(4))
def test_the_estimates_are_scikit_learn_s_weighted_scores(seed):
    rng = np.random.default_rng(seed)
    (truth, predicted), weights = rng.integers(3, size=(2, 60)), rng.uniform(0.1, 2, 60)
    means, own = estimate_scores(truth, predicted, weights, 4)
    references = dict(
        iou=metrics.jaccard_score,
        dice=metrics.f1_score,
        precision=metrics.precision_score,
        recall=metrics.recall_score,
    )
    for name, reference in references.items():
        expected = 100 * reference(truth, predicted, average=None, sample_weight=weights)
        assert np.allclose([each[name].value for each in own[:3]], expected)
        assert means[name].low < means[name].value == pytest.approx(expected.mean())
        assert np.isnan(own[3][name]).all()
    assert own[1]['share'].value == pytest.approx(100 * np.average(truth == 1, weights=weights))
    assert own[1]['size'].value == pytest.approx(
        weights @ (predicted == 1) / (weights @ (truth == 1))
    )


def sample(matrix, count, rng):
    """From shares of the area by truth and prediction, half of the points evenly by prediction."""
    classes, areas = len(matrix), matrix.sum(0)
    weights = areas / (areas / 2 + 0.5 / classes)
    cells = rng.choice(matrix.size, count, p=(matrix / weights).ravel())
    return cells // classes, cells % classes, weights[cells % classes]


def many_rare_classes():
    matrix = np.diag([0.0] + [0.008] * 14)
    matrix[1:, 0], matrix[0, 1:] = 0.004, 0.001
    matrix[0, 0] = 1 - matrix.sum()
    return matrix


@pytest.mark.parametrize(
    'matrix',
    [
        np.array([[0.6, 0.1], [0.05, 0.25]]),
        np.array([[0.98, 0.005], [0.005, 0.01]]),
        many_rare_classes(),
    ],
    ids=['common', 'rare misses', 'many rare classes'],
)
def test_the_interval_holds_the_true_mean(matrix, monkeypatch):
    monkeypatch.setattr('mmseg_softsl.evaluation.point_scores._DRAWS', 200)
    right, rng = matrix.diagonal(), np.random.default_rng(0)
    true = 100 * np.mean(right / (matrix.sum(0) + matrix.sum(1) - right))
    found = [estimate_scores(*sample(matrix, 300, rng), len(matrix))[0]['iou'] for _ in range(60)]
    _, low, high = np.transpose(found)
    assert np.mean((low <= true) & (true <= high)) >= 0.9 and np.median(high - low) < 35


def test_a_difference_is_clear_at_about_the_number_of_points_that_was_named():
    rng = np.random.default_rng(0)

    def compare(count, errors):
        truth = rng.integers(2, size=count)
        first, second = (truth ^ (rng.random(count) < share) for share in errors)
        return estimate_difference(truth, first, second, np.ones(count), 2)

    assert np.mean([compare(300, (0.1, 0.1))[0].low > 0 for _ in range(60)]) < 0.08
    needed = int(np.median([compare(300, (0.1, 0.15))[1] for _ in range(40)]))
    assert 0.6 < np.mean([compare(needed, (0.1, 0.15))[0].low > 0 for _ in range(60)]) < 0.97


def test_slips_do_not_inflate_a_rare_class():
    """Counting the answers would make it 2.5 times too large."""
    rng = np.random.default_rng(0)
    margin = rng.normal(-8, 3.5, 20_000)
    truth = rng.random(len(margin)) < expit(margin)
    logits = np.stack([0 * margin, 2 * (margin + 3)], 1)  # too sure, and too large
    chance = np.where(logits[:, 1] > 0, 4.0, 1.0)
    sizes = []
    for _ in range(20):
        drawn = rng.choice(len(margin), 300, p=chance / chance.sum())
        answers = truth[drawn] ^ (rng.random(300) < 0.05)
        shifts = fit_shifts(logits[drawn], answers.astype(int), 1 / chance[drawn])
        sizes.append((logits + shifts).argmax(1).mean() / truth.mean())
    assert logits.argmax(1).mean() > 2.3 * truth.mean() and 0.8 < np.median(sizes) < 1.25


def test_few_points_shift_little_and_flatter_much():
    rng = np.random.default_rng(0)

    def points(count):
        logits = rng.normal(0, 2, (count, 4))
        truth = (logits + [0, 0, 0, 2] + rng.gumbel(size=logits.shape)).argmax(1)
        return logits, truth, np.ones(count)

    few, many = (np.mean([fit_shifts(*points(n)) for _ in range(20)], 0) for n in (3, 1000))
    logits, truth, _ = points(20_000)
    assert np.allclose(np.bincount((logits + many).argmax(1)), np.bincount(truth), rtol=0.05)
    assert few[3] < many[3] / 2
    assert np.mean([optimism(*points(30)) for _ in range(8)]) > 1 > optimism(*points(2000))
