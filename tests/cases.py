"""Inputs that several test files share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from mmengine.config import Config
from mmengine.structures import PixelData
from mmseg.registry import MODELS
from mmseg.structures import SegDataSample

from mmseg_softsl import PseudoLabelSolver
from mmseg_softsl.core.inputs import seeds_of
from mmseg_softsl.data import synthesis, textures

ROOT = Path(__file__).resolve().parents[1]
POTTS = ['bl', 'q', 'nq', 'cce', 'lq', 'cd']
COUPLINGS = ['ce', 'rce', 'cce', 'q']
PAIRS = [(coupling, potts) for coupling in COUPLINGS for potts in POTTS]


def noise(batch=2, classes=3, height=9, width=11, bands=3, seed=0, dtype=torch.float32):
    """Random logits, labels and images, with affinities that are neither 0 nor 1."""
    generator = torch.Generator().manual_seed(seed)
    size = batch, height, width
    logits = 2 * torch.randn(batch, classes, height, width, generator=generator, dtype=dtype)
    labels = torch.randint(max(classes, 2), size, generator=generator)
    labels[torch.rand(size, generator=generator) > 0.15] = 255
    return logits, labels, 20 * torch.rand(batch, bands, height, width, generator=generator)


def scene(size=40, classes=4, confidence=3.0, seed=0):
    """A generated image with strokes, and blurred, noisy logits such as a young network gives."""
    rng = np.random.default_rng(seed)
    image, mask = textures.scene(size, rng)
    mask %= classes
    truth = F.one_hot(torch.from_numpy(mask).long(), classes).permute(2, 0, 1)[None].float()
    coarse = confidence * F.avg_pool2d(truth, 8)
    coarse += torch.from_numpy(rng.normal(size=coarse.shape)).float()
    labels = torch.from_numpy(synthesis.strokes(mask, rng, width=1)).long()[None]
    images = torch.from_numpy(image).permute(2, 0, 1)[None].float()
    return F.interpolate(coarse, size, mode='bilinear'), labels, images


def problem_of(case, valid=None, **options):
    logits, labels, images = case
    return PseudoLabelSolver(**options).pose(logits, seeds_of(labels, logits, 255, valid), images)


def tiny_config(root=None, iters=4, **loss):
    config = Config.fromfile(ROOT / 'configs/softsl/unet_textures_scribble.py')
    config.model.decode_head.loss_decode.update(loss)
    for loader in config.train_dataloader, config.val_dataloader, config.test_dataloader:
        loader.dataset.data_root = str(root)
        loader.dataset.metainfo = dict(classes=textures.CLASSES, palette=textures.PALETTE)
    config.train_dataloader.batch_size = 2
    config.param_scheduler[0].end = config.train_cfg.max_iters = iters
    config.train_cfg.val_interval = iters
    config.default_hooks.logger.interval = 1
    config.randomness = dict(seed=0)
    return config


def tiny_model(**loss):
    from mmengine.model import revert_sync_batchnorm

    return revert_sync_batchnorm(MODELS.build(tiny_config(**{'warmup': 0, **loss}).model))


def batch_of(images, labels):
    """What a data loader yields."""
    samples = [SegDataSample(gt_sem_seg=PixelData(data=each[None].clone())) for each in labels]
    return dict(inputs=list(images), data_samples=samples)


def step(model, data):
    return model(**model.data_preprocessor(data, True), mode='loss')


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600, **options)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


def lines(size, contrast):
    """A noisy H×W×3 image of dark 3-pixel lines, strokes on some of them, and their mask."""
    rng = np.random.default_rng(0)
    rows, columns = np.mgrid[:size, :size]
    truth = ((rows + 5) % 47 < 3) | ((columns + rows // 3) % 71 < 3)
    image = 140 - contrast * truth[..., None] + rng.normal(0, 4, (size, size, 3))
    labels = np.full((size, size), 255, np.uint8)
    labels[43::141, size // 8 : size // 2] = 1
    labels[20::94][~truth[20::94]] = 0
    return image.round().astype(np.uint8), labels, truth
