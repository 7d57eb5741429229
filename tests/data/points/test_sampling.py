"""The weights are the inverse chances, as counting many draws shows."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mmseg_softsl.data.points.sampling import PointSampler


def draw(masks, count, seed):
    sampler = PointSampler(count, np.random.default_rng(seed))
    for number, mask in enumerate(masks):
        sampler.add(number, mask)
    return sampler.draw()


def test_every_pixel_gets_the_same_weight_on_average():
    masks = [np.zeros((3, 4), np.uint8), np.zeros((5, 6), np.uint8)]
    masks[0][0, :3], masks[1][4, 5], masks[1][2, 1], masks[1][0] = 1, 1, 2, 255
    totals, rare = [np.zeros(mask.shape) for mask in masks], 0
    for seed in range(2000):
        for source, x, y, weight in draw(masks, 9, seed):
            totals[source][y, x] += weight
            rare += masks[source][y, x] == 1
    assert not totals[1][0].any()
    inside = np.concatenate([totals[0].ravel(), totals[1][1:].ravel()])
    assert np.allclose(inside / 2000, 9 / 36, rtol=0.2)
    assert rare / 2000 > 2 * 9 * 4 / 36  # twice what an even draw gives


@given(st.integers(0, 99), st.integers(1, 120), st.integers(1, 6))
def test_it_draws_the_count_and_no_pixel_twice(seed, count, classes):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet([0.3] * (classes + 1))
    masks = [rng.choice([*range(classes), 255], rng.integers(1, 9, 2), p=shares) for _ in range(3)]
    drawn = draw(masks, count, seed)
    pixels = sum((mask != 255).sum() for mask in masks)
    assert len({each[:3] for each in drawn}) == len(drawn) == min(count, pixels)
    assert all(masks[n][y, x] != 255 and 0 < weight <= 2 for n, x, y, weight in drawn)
