"""How long a planned config will train on this machine, from timing a few of its iterations."""

from __future__ import annotations

import copy
import logging
import math
import tempfile
import time
from pathlib import Path
from statistics import mean, median
from typing import Any, Callable, NamedTuple

import torch
from mmengine.config import ConfigDict
from mmengine.dataset import Compose, pseudo_collate
from mmengine.device import get_device
from mmengine.logging import MMLogger
from mmengine.optim import build_optim_wrapper
from mmseg.registry import MODELS
from torch import Tensor

from ..data.array_cache import ArrayCache
from ..datasets.sample_cache import SampleCache
from ..datasets.transforms.feature_crop import ORIGIN
from ..datasets.transforms.padding import record_padding
from ..engine.channels_last import use_channels_last
from ..engine.feature_cache import FeatureCache
from .dataset import Survey

_UNTIMED, _TIMED = 2, 7  # iterations; the first ones compile kernels and choose algorithms
_START = 10.0  # seconds for the imports, the datasets and the checkpoints


class _Loading(NamedTuple):
    samples: list[dict]
    first: float  # the seconds for a sample that is not in the cache
    again: float
    room: float  # for so many samples in the cache


def _timed(work: Callable, *arguments: Any) -> tuple[float, Any]:
    start, result = time.perf_counter(), work(*arguments)
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def _spread(survey: Survey, count: int) -> list[dict]:
    samples = survey.samples
    return [dict(samples[n * len(samples) // count], seg_fields=[]) for n in range(count)]


def _time_loading(loader: dict, survey: Survey) -> _Loading:
    dataset, count = loader['dataset'], min(loader['batch_size'], len(survey.samples))
    transforms = Compose(record_padding(dataset['pipeline'])).transforms
    cache = SampleCache(transforms, dataset['cache_mb'])
    capacity = cache.free_bytes
    first = mean(_timed(cache, sample)[0] for sample in _spread(survey, count))
    again, samples = zip(*(_timed(cache, s) for s in _spread(survey, loader['batch_size'])))
    room = len(cache.kept) * capacity / max(capacity - cache.free_bytes, 1)
    return _Loading(list(samples), first, mean(again), room)


def _forward_seconds(model: Any, inputs: Tensor) -> float:
    """For each value of the input. A whole image may take minutes, so this is scaled up."""
    inputs = inputs.float().to(get_device())
    with torch.no_grad():
        return min(_timed(model.eval(), inputs)[0] for _ in range(2)) / inputs.numel()


def _use_feature_cache(model: Any, sample: dict, folder: str) -> float:
    """Serve this sample's features from a cache. Returns their seconds for each value of a tile."""
    cache = FeatureCache(model, None, ArrayCache(Path(folder), math.inf))
    origin = sample['data_samples'].get(ORIGIN)
    model.backbone.forward = lambda inputs: cache.of_crops([origin] * len(inputs), inputs)
    return _timed(model.backbone, sample['inputs'][None])[0] / origin.tile.size


def _seconds(config: Any, train: Survey, val: Survey | None, folder: str) -> float:
    config.model.decode_head.loss_decode.warmup = 0
    model = MODELS.build(config.model).to(get_device()).train()
    wrapper = build_optim_wrapper(model, config.optim_wrapper)
    loading = _time_loading(config.train_dataloader, train)
    batch = loading.samples[:1] * len(loading.samples)
    if config.default_hooks.get('channels_last'):
        use_channels_last(model)
    uses_cache = config.default_hooks.get('feature_cache')
    features = _use_feature_cache(model, batch[0], folder) if uses_cache else 0
    step = median(
        [
            _timed(model.train_step, pseudo_collate(list(map(copy.deepcopy, batch))), wrapper)[0]
            for _ in range(_UNTIMED + _TIMED)
        ][_UNTIMED:]
    )
    steps, count = config.train_cfg.max_iters, len(train.samples)
    drawn = steps * len(batch)
    cached = max(drawn - count, 0) * min(loading.room / count, 1)
    seconds = _START + steps * step + cached * loading.again + (drawn - cached) * loading.first
    if features:
        image = Compose(config.test_pipeline)(*_spread(train, 1))['inputs']
        tile = batch[0]['data_samples'].get(ORIGIN).tile
        seconds += features * min(count * image.numel(), drawn * tile.size)
    if val:
        reading, sample = _timed(Compose(config.val_pipeline), *_spread(val, 1))
        forward = _forward_seconds(model, torch.stack([each['inputs'] for each in batch]))
        seconds += len(val.samples) * (reading + (forward + features) * sample['inputs'].numel())
    return seconds


def training_seconds(config: dict, train: Survey, val: Survey | None = None) -> float:
    """Of a first run, with loading and one validation, on the device that the Runner takes."""
    logger = MMLogger.get_current_instance()
    level = logger.level
    logger.setLevel(logging.ERROR)  # mmengine lists every parameter's learning rate
    try:
        with tempfile.TemporaryDirectory() as folder:  # the weights here are random
            return _seconds(ConfigDict(copy.deepcopy(config)), train, val, folder)
    finally:
        logger.setLevel(level)
