"""A frozen ViT's cached features, against the ViT itself and through the real Runner."""

import copy

import numpy as np
import pytest
import torch
from cases import tiny_config
from mmengine.config import ConfigDict
from mmseg.registry import MODELS
from runners import bare_runner

from mmseg_softsl import FeatureCacheHook, FeatureCrop
from mmseg_softsl.config_gen.planned_model import planned_model
from mmseg_softsl.data import textures
from mmseg_softsl.data.array_cache import ArrayCache
from mmseg_softsl.data.writing import write_png
from mmseg_softsl.engine import feature_cache

LOAD = [dict(type='LoadImageFromFile'), dict(type='LoadScribbles')]
CROP = dict(type='FeatureCrop', crop_size=28, stride=14, tile_size=70)
PACK = dict(type='PackScribbleInputs')


def tiny_vit():
    model = ConfigDict(planned_model('dinov2-small', frozen=True, padding=14))
    model.backbone.update(embed_dims=12, num_layers=2, out_indices=(0, 1), init_cfg=None)
    model.decode_head.update(in_channels=[12, 12], in_index=[0, 1], channels=24, num_classes=4)
    model.decode_head.loss_decode = dict(type='ScribbleLoss')
    return model


@pytest.fixture
def train(tmp_path):
    """Trains on two images and validates on one. Returns the runner, and the features computed."""
    textures.write_data_set(tmp_path, train=2, val=1, size=45, density=0.03)

    def train(steps=(CROP,), seed=0, cached=True, **backbone):
        config, hook = tiny_config(tmp_path), FeatureCacheHook(str(tmp_path / 'cache'), 1, cached)
        config.model = tiny_vit()
        config.model.backbone.update(backbone)
        config.train_dataloader.dataset.pipeline = [*LOAD, *steps, PACK]
        config.default_hooks.checkpoint = None
        validation = {name: config[name] for name in ('val_dataloader', 'val_evaluator')}
        runner = bare_runner(
            config,
            tmp_path / f'run_{len(list(tmp_path.iterdir()))}',
            **dict(validation, val_cfg={}, randomness=dict(seed=seed)),
            custom_hooks=[hook],
        )
        runner.train()
        return runner, hook.cache and hook.cache.computed

    return train


@pytest.mark.parametrize('seed', range(6))
def test_a_crop_s_features_are_those_of_its_tile_at_its_place(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(feature_cache, 'has_bfloat16', lambda: False)
    rng, model = np.random.default_rng(seed), MODELS.build(tiny_vit())
    np.random.seed(seed)
    size = rng.integers(10, 200, 2)
    image, labels = rng.integers(256, size=(*size, 3), dtype=np.uint8), np.full(size, 255, np.uint8)
    labels[tuple(rng.integers(size))] = 1
    sample = FeatureCrop(28, 14, 70)(dict(img=image, gt_seg_map=labels))
    origin = sample['crop_origin']
    assert (sample['gt_seg_map'] == 1).sum() == 1 and max(origin.tile.shape) <= 70
    assert np.array_equal(sample['img'][sample['gt_seg_map'] == 1], image[labels == 1])

    rgb = torch.from_numpy(origin.tile[..., ::-1].copy()).permute(2, 0, 1)
    whole = model.backbone(
        ((rgb - model.data_preprocessor.mean) / model.data_preprocessor.std)[None]
    )
    cache = feature_cache.FeatureCache(model, None, ArrayCache(tmp_path, 1e6))
    for _ in range(2):
        found = cache.of_crops([origin], torch.empty(1, 3, *sample['img_shape']))
        for ours, theirs in zip(found, whole):
            expected = theirs[..., origin.top // 14 :, origin.left // 14 :][..., :2, :2]
            torch.testing.assert_close(ours, expected, rtol=2**-8, atol=1e-5)  # stored in bfloat16
    assert cache.computed == 1


def test_features_follow_the_pixels_weights_and_scale_but_not_the_strokes(train, tmp_path):
    first, computed = train()
    assert computed == 3 and 'forward' not in vars(first.model.backbone)
    again, computed = train()
    assert computed == 0
    torch.testing.assert_close(again.model.state_dict(), first.model.state_dict(), rtol=0, atol=0)
    write_png(tmp_path / 'scribbles/train/000.png', np.eye(45, dtype=np.uint8))
    assert train()[1] == 0
    write_png(tmp_path / 'images/train/000.png', textures.scene(45, np.random.default_rng(9))[0])
    assert train()[1] == 1
    assert train(seed=1)[1] == 3  # the weights here are random
    assert train([dict(type='ScribbleResize', scale_factor=1.2), CROP])[1] == 2


def test_on_whole_images_it_trains_as_without_the_cache(train):
    whole = [dict(CROP, crop_size=56)]
    runs = [train(whole, cached=cached) for cached in (True, False)]
    assert runs[0][1] == 3 and runs[1][1] is None
    cached, plain = (run.message_hub.get_scalar('train/loss').data[0] for run, _ in runs)
    assert cached == pytest.approx(plain, rel=0.01)  # bfloat16 has 8 bits


def test_a_backbone_that_trains_is_left_alone(train, tmp_path):
    assert train(frozen_exclude=['layers.1.'])[1] is None and not (tmp_path / 'cache').exists()


@pytest.mark.parametrize(
    'steps, fault',
    [
        ([], 'ends with FeatureCrop'),
        ([CROP, dict(type='RandomFlip', prob=1.0)], 'ends with FeatureCrop'),
        ([dict(CROP, stride=7)], 'stride=7'),
    ],
)
def test_crops_that_would_get_wrong_features_are_refused(train, steps, fault):
    with pytest.raises(ValueError, match=fault):
        train(copy.deepcopy(steps))
