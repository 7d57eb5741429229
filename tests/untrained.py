"""Configs and checkpoints of tiny models whose predictions vary, without any training."""

import copy
import functools

import numpy as np
import torch
from cases import tiny_config
from mmengine.model import revert_sync_batchnorm
from mmseg.registry import MODELS
from scipy import ndimage

from mmseg_softsl.cli import main
from mmseg_softsl.config_gen.classes_and_bands import set_bands, set_classes

CLASSES = ['sky', 'background', 'Straße']
PHOTO = [dict(type='LoadImageFromFile')]
_base = functools.lru_cache(tiny_config)


def softsl(*arguments):
    return main([str(argument) for argument in arguments])


def deep(window='auto', **loading):
    return [dict(type='LoadImage', **loading), dict(type='ScaleIntensity', window=window)]


def blotches(*shape, low=0, high=255, dtype=np.uint8, seed=0):
    """…×H×W×C."""
    noise = np.random.default_rng(seed).normal(size=shape)
    smooth = ndimage.gaussian_filter(noise, [0] * (len(shape) - 3) + [3, 3, 0])
    return (low + (high - low) * (smooth - smooth.min()) / np.ptp(smooth)).astype(dtype)


def config_of(steps=PHOTO, bands=3, model=None, **dataset):
    """As `init` writes it without masks: no test set, and a training set that need not exist."""
    config = copy.deepcopy(_base('absent'))
    config.model.data_preprocessor.test_cfg = dict(size_divisor=4)
    config.model = model or config.model
    set_classes(config.model, CLASSES)
    set_bands(config.model, bands)
    config.test_pipeline = [*steps, dict(type='PackSegInputs')]
    config.train_dataloader.dataset.update(
        metainfo=dict(classes=CLASSES, palette=[(0, 0, 255), (0, 0, 0), (255, 0, 0)]),
        pipeline=[*steps, dict(type='LoadScribbles'), dict(type='PackSegInputs')],
        **dataset,
    )
    config.val_dataloader = config.test_dataloader = None
    return config


def saved(folder, config):
    """The paths of the config and of a checkpoint, whose classes are about equally frequent."""
    torch.manual_seed(0)
    model = revert_sync_batchnorm(MODELS.build(copy.deepcopy(config.model)))
    bands = len(model.data_preprocessor.mean)
    image = torch.from_numpy(blotches(2, 64, 64, bands)).permute(0, 3, 1, 2)
    image = (image - model.data_preprocessor.mean) / model.data_preprocessor.std
    for layer in model.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.momentum = 1
    with torch.no_grad():
        for name, value in model.named_parameters():
            if 'pos_embed' in name:
                value.normal_()
        model.train()(image)
        model.decode_head.conv_seg.bias -= model.eval()(image).mean((0, 2, 3))
    text = ''.join(f'{key} = {value!a}\n' for key, value in config.to_dict().items())
    (folder / 'config.py').write_text(text)
    meta = dict(dataset_meta=config.train_dataloader.dataset.metainfo.to_dict())
    torch.save(dict(state_dict=model.state_dict(), meta=meta), folder / 'model.pth')
    return str(folder / 'config.py'), str(folder / 'model.pth')
