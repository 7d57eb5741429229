"""Deep images and other band counts, through pipelines and backbones."""

import copy

import mmcv
import numpy as np
import pytest
import tifffile
import torch
from mmengine.dataset import Compose
from mmseg.registry import MODELS

from mmseg_softsl import BandJitter, LoadImage, ScaleIntensity, ScribbleResize


def load(path, *steps, **sample):
    return Compose(list(steps))(dict(img_path=str(path), **sample))


@pytest.mark.parametrize('shape', [(20, 30), (20, 30, 3)])
@pytest.mark.parametrize('name', ['a.png', 'a.jpg', 'a.tif'])
def test_a_photo_loads_as_mmseg_loads_it(tmp_path, shape, name):
    mmcv.imwrite(np.random.default_rng(0).integers(0, 255, shape, np.uint8), str(tmp_path / name))
    ours, theirs = (load(tmp_path / name, s) for s in (LoadImage(), mmcv.LoadImageFromFile()))
    assert set(ours) == {*theirs, 'depth', 'geometry'} and ours['img'].dtype == np.uint8
    assert np.array_equal(ours['img'], theirs['img'])


def test_windows_follow_the_files_bands_and_no_data_becomes_black(tmp_path):
    image = np.float32([[[300, 1000, 7, 0.5], [450, 3000, 7, 1], [-9999, np.nan, 7, -9999]]])
    tags = [(42113, 's', 0, '-9999', True)]
    options = dict(photometric='minisblack', planarconfig='contig', extratags=tags)
    tifffile.imwrite(tmp_path / 'a.tif', image, **options)
    scale = ScaleIntensity([(300, 450), (0, 3000), (0, 1)])
    loaded = load(tmp_path / 'a.tif', LoadImage(bands=[0, 1, 3]), scale)
    assert loaded['img'][0, :, ::-1].tolist() == [[0, 85, 127.5], [255, 255, 255], [0, 0, 0]]
    auto = load(tmp_path / 'a.tif', LoadImage(bands=[0]), ScaleIntensity())['img']
    assert auto[0, :, 0] == pytest.approx([0, 255, 0], abs=1)
    with pytest.raises(ValueError, match='4 bands.*one pair for each'):
        load(tmp_path / 'a.tif', LoadImage(), scale)


def test_a_slice_is_scaled_by_its_volumes_range(tmp_path):
    np.save(tmp_path / 'a.npy', np.arange(6 * 64).reshape(6, 8, 8))
    first, last = (load(tmp_path / 'a.npy', LoadImage(), ScaleIntensity(), slice=n) for n in (0, 5))
    assert first['img'].max() == pytest.approx(255 / 6, abs=1)
    assert last['img'].max() == pytest.approx(255, abs=1)


@pytest.mark.parametrize('bands', [2, 3, 200])
def test_jitter_and_resizing_keep_every_level_and_band(bands):
    np.random.seed(0)
    image = np.linspace(0, 255, 1024, dtype=np.float32).reshape(32, 32, 1).repeat(bands, 2)
    jittered = BandJitter()(dict(img=image))['img']
    assert len(np.unique(jittered)) == 1024 and 1 < np.abs(jittered - image).max() < 90
    resized = ScribbleResize(scale=(16, 16))(dict(img=image + np.arange(bands, dtype='f')))['img']
    assert resized[3, 3] - resized[3, 3, 0] == pytest.approx(np.arange(bands), abs=1e-3)


SMALL = dict(embed_dims=8, num_layers=1, num_heads=1, img_size=32, out_indices=0)


@pytest.mark.parametrize('bands', [2, 8])
@pytest.mark.parametrize(
    'config',
    [
        dict(type='ResNetV1c', depth=18, stem_channels=8, base_channels=4),
        dict(type='VisionTransformer', **SMALL),
        dict(type='MixVisionTransformer', embed_dims=8, num_layers=[1] * 4),
        dict(type='EfficientNetLite0'),
    ],
    ids=lambda config: config['type'],
)
def test_a_widened_backbone_loads_its_weights_and_sees_every_band(tmp_path, config, bands):
    trained, options = MODELS.build(config), copy.deepcopy(config)
    kind = options.pop('type')
    if options:
        torch.save(trained.state_dict(), tmp_path / 'weights.pth')
        options['init_cfg'] = dict(type='Pretrained', checkpoint=str(tmp_path / 'weights.pth'))
    wide = MODELS.build(dict(type='WithBands', backbone=kind, bands=bands, **options))
    wide.init_weights()
    wide.eval(), trained.eval()
    grey = torch.randn(1, 1, 32, 32)
    image = grey.repeat(1, bands, 1, 1).requires_grad_()
    features = wide(image)[-1]
    assert torch.allclose(features, trained(grey.repeat(1, 3, 1, 1))[-1], atol=1e-3)
    (features * torch.randn_like(features)).sum().backward()
    stem = next(m for m in wide.modules() if isinstance(m, torch.nn.Conv2d))
    assert image.grad.abs().amax((0, 2, 3)).all() and stem.weight.grad.any()
