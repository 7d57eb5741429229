import numpy as np
import pytest
from mmengine.dataset import Compose

from mmseg_softsl import ScribbleAffineCrop
from mmseg_softsl.datasets.transforms.padding import RECORD, record_padding


def cropped(labels, seed, image=None, **options):
    """By default the image holds each pixel's row and column, and a 1 that marks the inside."""
    np.random.seed(seed)
    if image is None:
        image = np.dstack([*np.indices(labels.shape), np.ones(labels.shape)]).astype(np.float32)
    sample = dict(img=image, gt_seg_map=labels, seg_fields=['gt_seg_map'])
    return ScribbleAffineCrop(**options)(sample)


@pytest.mark.parametrize('ratio', [0.4, 1, 1.6])
def test_every_click_in_view_stays_on_its_place_in_the_image(ratio):
    labels = np.full((60, 84), 255, np.uint8)
    labels[3::6, 3::6] = np.arange(140).reshape(10, 14)
    for seed in range(5):
        crop = cropped(labels, seed, crop_size=(160, 170), degree=180, ratio_range=(ratio, ratio),
                       foreground_prob=0)  # fmt: skip
        found, image = crop['gt_seg_map'], crop['img']
        assert np.array_equal(np.unique(found), np.unique(labels))
        shown = (found != 255) & (image[..., 2] > 0.999)
        rows, columns = np.divmod(found[shown], 14)
        offsets = image[shown][:, :2] - (np.stack([rows, columns], 1) * 6 + 3)
        assert np.hypot(*offsets.T).max() < 0.75 * max(1, 1 / ratio)


def test_a_click_that_touches_a_wide_stroke_is_kept():
    labels = np.full((40, 40), 255, np.uint8)
    labels[10:30, 10:30], labels[20, 20] = 0, 1
    options = dict(crop_size=32, degree=180, ratio_range=(0.4, 0.6))
    assert all((cropped(labels, seed, **options)['gt_seg_map'] == 1).any() for seed in range(20))


def test_foreground_crops_favour_each_class_alike():
    labels = np.full((200, 200), 255, np.uint8)
    labels[100], labels[5, 5], labels[190, 150:] = 0, 1, 2

    def shares(**options):
        crops = [cropped(labels, n, crop_size=16, degree=180, **options) for n in range(200)]
        return [np.mean([(crop['gt_seg_map'] == k).any() for crop in crops]) for k in (1, 2)]

    assert sum(shares(foreground_prob=1)) == pytest.approx(1)
    assert shares(foreground_prob=0.7) == pytest.approx([0.35, 0.35], abs=0.1)
    assert shares(foreground_prob=1, background=None) == pytest.approx([0.33, 0.33], abs=0.1)
    assert sum(shares(foreground_prob=0)) < 0.1


@pytest.mark.parametrize('bands', [(), (1,), (3,), (9,)])
@pytest.mark.parametrize('dtype', [np.uint8, np.float32])
def test_without_rotation_or_scaling_it_is_a_plain_crop(bands, dtype):
    image = np.random.default_rng(0).integers(0, 256, (20, 30, *bands)).astype(dtype)
    crop = cropped(np.full((20, 30), 255, np.uint8), 0, image, crop_size=(8, 11))['img']
    windows = (image[y : y + 8, x : x + 11] for y in range(13) for x in range(20))
    assert crop.dtype == dtype and any(np.array_equal(crop, window) for window in windows)


def test_the_loss_is_told_what_lies_outside_the_image():
    np.random.seed(0)
    steps = [dict(type='ScribbleAffineCrop', crop_size=40, degree=180), dict(type='PackSegInputs')]
    labels = np.full((20, 20), 255, np.uint8)
    sample = dict(img=np.ones((20, 20), np.float32), gt_seg_map=labels, seg_fields=['gt_seg_map'])
    packed = Compose(record_padding(steps))(sample)
    valid, image = packed['data_samples'].get(RECORD), packed['inputs'][0].numpy()
    assert valid[image > 0.99].all() and not valid[image == 0].any() and 380 < valid.sum() < 420


@pytest.mark.parametrize(
    'option',
    [
        dict(crop_size=(0, 8)),
        dict(crop_size=(8, 8, 8)),
        dict(ratio_range=1.2),
        dict(ratio_range=(0, 1)),
        dict(degree=(-9, 9)),
        dict(foreground_prob=70),
        dict(background='background'),
    ],
    ids=str,
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        ScribbleAffineCrop(**{'crop_size': 8, **option})
