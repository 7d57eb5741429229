import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mmseg_softsl.data import pictures, read_scribbles, synthesis, textures
from mmseg_softsl.data.shorten import shorten

seeds = st.integers(0, 10**6)


def count_strokes(labels):
    classes = set(np.unique(labels)) - {255}
    return sum(cv2.connectedComponents(np.uint8(labels == c))[0] - 1 for c in classes)


@given(seeds, st.integers(1, 60), st.integers(1, 60))
def test_synthetic_labels_agree_with_the_mask_reach_every_class_and_repeat(seed, height, width):
    coarse = np.random.default_rng(seed).choice(np.uint8([0, 1, 2, 255]), (5, 4))
    mask = cv2.resize(coarse, (width, height), interpolation=cv2.INTER_NEAREST)
    styles = synthesis.strokes, synthesis.broad_strokes, synthesis.dabs
    for make in (*styles, synthesis.clicks, synthesis.blocks):
        labels = make(mask, np.random.default_rng(seed))
        assert ((labels == mask) | (labels == 255)).all()
        assert np.array_equal(labels, make(mask, np.random.default_rng(seed)))
        if make is not synthesis.blocks:
            assert {*labels.flat, 255} == {*mask.flat, 255}


@pytest.mark.parametrize('share', [0.01, 0.03, 0.1, 0.2, 0.5])
def test_strokes_and_blocks_cover_the_share_asked_for(share):
    rng = np.random.default_rng(0)
    mask = textures.scene(200, rng)[1]
    assert (synthesis.blocks(mask, rng, share) != 255).mean() == pytest.approx(share, rel=0.01)
    if share < 0.5:
        assert (synthesis.strokes(mask, rng, share) != 255).mean() == pytest.approx(share, rel=0.1)


def trunk_with_twig_and_spots():
    mask = np.zeros((200, 300), np.uint8)
    mask[:, 40:80] = mask[100:103, 80:] = 1
    for left in range(100, 280, 30):
        mask[20:35, left : left + 15] = 2
    return mask


def test_broad_strokes_follow_each_class_s_area_and_leave_out_thin_parts():
    mask = trunk_with_twig_and_spots()
    labels = synthesis.broad_strokes(mask, np.random.default_rng(0), 0.05)
    for label in range(3):
        assert (labels == label).sum() == pytest.approx(0.05 * (mask == label).sum(), rel=0.2)
    assert not (labels[:, 80:] == 1).any()


def test_dabs_reach_every_object_and_give_the_background_little():
    labels = synthesis.dabs(trunk_with_twig_and_spots(), np.random.default_rng(0))
    assert all((labels[20:35, left : left + 15] == 2).any() for left in range(100, 280, 30))
    assert (labels == 0).sum() == pytest.approx(np.isin(labels, (1, 2)).sum() / 4, rel=0.5)


def test_one_click_a_region():
    mask = np.kron(np.uint8([[0, 1, 0], [2, 1, 2]]), np.ones((20, 20), np.uint8))
    labels = synthesis.clicks(mask, np.random.default_rng(0))
    assert count_strokes(labels) == 5 and (labels != 255).sum() == 5 * 9


def check_shortening(labels):
    longer = labels
    for ratio in 0.8, 0.5, 0.3, 0:
        short = shorten(labels, ratio)
        assert ((short == longer) | (short == 255)).all()
        assert count_strokes(short) == count_strokes(labels)
        wanted = ratio * (labels != 255).sum()
        assert abs((short != 255).sum() - wanted) <= 9 * count_strokes(labels)
        longer = short


@given(seeds)
def test_shorter_strokes_are_nested_and_none_is_lost_or_split(seed):
    rng = np.random.default_rng(seed)
    check_shortening(synthesis.strokes(textures.scene(64, rng)[1], rng, 0.08))


def test_real_scribbles_shorten_likewise(real_data):
    check_shortening(read_scribbles(real_data / 'scribblesup/scribbles/2007_000032.png'))


def test_soft_labels_are_drawn_as_the_mix_of_class_colours():
    y = np.array([[[1, 0.5, 0.25]], [[0, 0.5, 0.75]]])
    mixed = pictures.mix_colours(y, [(200, 0, 0), (0, 0, 100)])
    assert mixed.tolist() == [[[200, 0, 0], [100, 0, 50], [50, 0, 75]]]
    assert pictures.uncertainty(y, y)[0, :2].tolist() == pytest.approx([0, 1])
    assert pictures.uncertainty(y, 1 - y)[0].tolist() == pytest.approx([1, 1, 1])
