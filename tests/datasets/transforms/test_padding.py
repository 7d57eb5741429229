"""Which pixels of a pipeline's output came from the image."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from mmengine.dataset import Compose
from mmseg.datasets import MultiImageMixDataset
from mmseg.models import SegDataPreProcessor
from PIL import Image

from mmseg_softsl.datasets.transforms.padding import record_padding
from mmseg_softsl.models.valid_mask import note_pipeline_padding, unpadded

PAD, FLIP = dict(type='Pad', size=(64, 64)), dict(type='RandomFlip', prob=1.0)
CROP, PACK = dict(type='RandomCrop', crop_size=(48, 40)), dict(type='PackSegInputs')
ROTATE = dict(type='RandomRotate', prob=1.0, degree=(30, 60))


def run(pipeline, image, seed=0):
    np.random.seed(seed)
    labels = np.full(image.shape[:2], 255, np.uint8)
    labels[0, 0] = 1
    start = dict(img=image, ori_shape=labels.shape, img_shape=labels.shape, gt_seg_map=labels)
    return Compose(pipeline)(dict(start, seg_fields=['gt_seg_map']))


def valid_of(sample):
    preprocessor = SegDataPreProcessor(size=(70, 70))
    preprocessor.register_forward_pre_hook(note_pipeline_padding)
    batch = preprocessor({key: [value] for key, value in sample.items()}, True)
    return unpadded(batch['inputs'], batch['data_samples'])[0], batch['inputs'][0, 0]


def assert_is_the_white_part(valid, pixels):
    """Rotation blends the two along their border."""
    assert valid[pixels > 200].all() and not valid[pixels < 50].any()
    assert valid.any() and not valid.all()


@pytest.mark.parametrize(
    'steps',
    [
        [PAD, CROP],
        [PAD, CROP, FLIP],
        [dict(type='RandomCrop', crop_size=(30, 20)), PAD],
        [PAD, dict(type='Resize', scale=(32, 32))],
        [ROTATE],
        [ROTATE, PAD, FLIP, CROP],
        [dict(type='RandomApply', transforms=[ROTATE, PAD], prob=1.0)],
        [dict(type='RandomChoice', transforms=[[PAD, CROP], [ROTATE]])],
        [dict(PAD, padding_mode='reflect')],
    ],
)
def test_a_recorded_pipeline_gives_the_same_sample_and_its_exact_padding(steps):
    white, pipeline = np.full((40, 34, 3), 255, np.uint8), record_padding([*steps, PACK])
    assert record_padding(pipeline) == pipeline
    for seed in range(3):
        stock, ours = run([*steps, PACK], white, seed), run(pipeline, white, seed)
        assert torch.equal(stock['inputs'], ours['inputs'])
        assert torch.equal(*(each['data_samples'].gt_sem_seg.data for each in (stock, ours)))
        valid, pixels = valid_of(ours)
        assert_is_the_white_part(valid, pixels)
        # Nothing is read off the colours: an image as black as its padding has the same record.
        assert torch.equal(valid_of(run(pipeline, 0 * white, seed))[0], valid)


def test_a_pipeline_that_fills_nothing_or_would_lose_the_record_is_left_alone():
    for steps in [CROP, PACK], [PAD, dict(type='CenterCrop', crop_size=9), PACK]:
        assert record_padding(steps) == steps


def test_the_fill_of_a_mosaic_is_recorded(tmp_path):
    for folder, picture in (
        ('images', np.full((20, 30, 3), 255)),
        ('labels', np.full((20, 30), 255)),
    ):
        (tmp_path / folder).mkdir()
        Image.fromarray(picture.astype(np.uint8)).save(tmp_path / folder / 'a.png')
    inner = dict(
        type='ScribbleDataset',
        data_root=str(tmp_path),
        data_prefix=dict(img_path='images', seg_map_path='labels'),
        metainfo=dict(classes=list('abcd')),
        pipeline=[dict(type='LoadImageFromFile'), dict(type='LoadScribbles')],
    )
    outer = [dict(type='RandomMosaic', prob=1.0, img_scale=(32, 32)), CROP, PAD, PACK]
    np.random.seed(0)
    sample = MultiImageMixDataset(inner, record_padding(outer, continued=True))[0]
    valid, pixels = valid_of(sample)
    assert torch.equal(valid, pixels == 255) and not valid[:48, :40].all()


@given(st.integers(2, 64), st.integers(2, 64), st.booleans(), st.sampled_from(['uint8', 'float32']))
def test_a_stock_pad_to_the_crop_size_is_worked_out(height, width, flipped, dtype):
    image = np.random.default_rng(0).integers(1, 255, (height, width, 3)).astype(dtype)
    valid, pixels = valid_of(run([PAD, *[FLIP] * flipped, PACK], image))
    assert torch.equal(valid, pixels > 0)
