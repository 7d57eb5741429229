"""Running a frozen backbone once for each image, and training the head on what it gave."""

from __future__ import annotations

import contextlib
import hashlib
import logging
import math
from functools import partial
from pathlib import Path
from typing import Any, Callable, Iterator

import numpy as np
import torch
from mmengine.hooks import Hook
from mmengine.logging import print_log
from mmengine.model import is_model_wrapper
from mmseg.registry import HOOKS
from mmseg.structures import SegDataSample
from torch import Tensor, nn

from ..core.options import require_number
from ..data.array_cache import ArrayCache, cache_folder
from ..datasets.transforms.feature_crop import ORIGIN, CropOrigin
from .amp import has_bfloat16

_LAYOUT = 1  # raise it when the same key would hold something else
_OFF = 'or give the hook enabled=False.'


@contextlib.contextmanager
def fused_attention(model: nn.Module) -> Iterator[None]:
    """mmcv asks for attention maps and drops them, which keeps torch from its faster kernel."""

    def without_maps(module: nn.Module, args: tuple, options: dict) -> tuple:
        return args, {**options, 'need_weights': False}

    with contextlib.ExitStack() as hooks:
        for module in model.modules():
            if isinstance(module, nn.MultiheadAttention):
                hooks.enter_context(
                    module.register_forward_pre_hook(without_maps, with_kwargs=True)
                )
        yield


class FeatureCache:
    """The features of a segmentor's frozen backbone, each computed once and kept in bfloat16.

    A key covers the pixels as the backbone gets them, and so their scale. It also covers the
    backbone's weights and `settings`, which is whatever else changes the features.
    """

    def __init__(self, model: Any, settings: object, arrays: ArrayCache) -> None:
        self.model, self.arrays, self.computed = model, arrays, 0
        self.device = next(model.parameters()).device
        self.in_bfloat16 = self.device.type == 'cpu' and has_bfloat16()
        self._digest = hashlib.sha256(repr((_LAYOUT, settings, self.in_bfloat16)).encode())
        for tensor in model.backbone.state_dict().values():
            self._digest.update(tensor.float().cpu().contiguous().numpy().data)

    @torch.no_grad()
    def _compute(self, normalised: Callable[[], Tensor]) -> np.ndarray:
        backbone = self.model.backbone
        training, inputs = backbone.training, normalised()
        try:
            backbone.eval()
            with torch.autocast('cpu', torch.bfloat16, self.in_bfloat16), fused_attention(backbone):
                maps = type(backbone).forward(backbone, inputs)
        finally:
            backbone.train(training)
        if len({getattr(each, 'shape', None) for each in maps}) != 1 or not torch.is_tensor(
            maps[0]
        ):
            raise ValueError(
                'FeatureCacheHook needs a backbone whose outputs all have one shape, as those of '
                f'a ViT do. Choose such a backbone, {_OFF}'
            )
        self.computed += 1
        # numpy has no bfloat16, so its bits are stored as integers.
        return torch.cat(list(maps)).bfloat16().cpu().contiguous().view(torch.int16).numpy()

    def _stored(self, pixels: np.ndarray, normalised: Callable[[], Tensor]) -> np.ndarray:
        """Outputs × channels × rows × columns."""
        digest = self._digest.copy()
        digest.update(repr((pixels.shape, pixels.dtype.str)).encode())
        digest.update(np.ascontiguousarray(pixels).data)
        return self.arrays.get(digest.hexdigest(), partial(self._compute, normalised))

    def _as_outputs(self, stored: np.ndarray) -> tuple[Tensor, ...]:
        """From outputs × batch × channels × rows × columns."""
        return torch.from_numpy(stored).view(torch.bfloat16).to(self.device).float().unbind()

    def _normalised(self, tile: np.ndarray) -> Tensor:
        """As in testing, padding included."""
        image = torch.from_numpy(tile.transpose(2, 0, 1).copy())
        batch = dict(inputs=[image], data_samples=[SegDataSample()])
        return self.model.data_preprocessor(batch, False)['inputs']

    def of_images(self, inputs: Tensor) -> tuple[Tensor, ...]:
        """What the backbone gives for this batch of its normalised inputs."""
        stored = [self._stored(one.float().cpu().numpy(), one.clone) for one in inputs.split(1)]
        return self._as_outputs(np.stack(stored, 1))

    def of_crops(self, origins: list[CropOrigin], inputs: Tensor) -> tuple[Tensor, ...]:
        """The part of each tile's features under its crop. `inputs` gives the crops' size."""
        crops = []
        for tile, top, left, stride in origins:
            stored = self._stored(tile, partial(self._normalised, tile))
            if stored.shape[2:] != tuple(math.ceil(side / stride) for side in tile.shape[:2]):
                raise ValueError(
                    f"FeatureCrop has stride={stride}, and the backbone's features have another. "
                    f'Correct it, {_OFF}'
                )
            rows, columns = (math.ceil(side / stride) for side in inputs.shape[2:])
            crop = stored[:, :, top // stride :, left // stride :][:, :, :rows, :columns]
            padding = (0, 0), (0, 0), (0, rows - crop.shape[2]), (0, columns - crop.shape[3])
            crops.append(np.pad(crop, padding))
        return self._as_outputs(np.stack(crops, 1))


def crop_origins(batch: dict) -> list[CropOrigin]:
    """Refuses crops that were changed after `FeatureCrop`, as their features would not fit."""
    origins = [sample.get(ORIGIN) for sample in batch['data_samples']]
    for image, origin in zip(batch['inputs'], origins):
        crop = image.cpu().numpy().transpose(1, 2, 0)
        if origin is None or not np.array_equal(
            crop, origin.tile[origin.top :, origin.left :][: crop.shape[0], : crop.shape[1]]
        ):
            raise ValueError(
                'FeatureCacheHook needs a training pipeline that ends with FeatureCrop and '
                f'PackScribbleInputs. Move other transforms before these two, {_OFF}'
            )
    return origins


@HOOKS.register_module()
class FeatureCacheHook(Hook):
    """Keeps a frozen ViT's features on disk, so that training and validation compute each once.

    The features do not depend on the scribbles, so a later run with more strokes computes none.
    The training pipeline must end with `FeatureCrop` and `PackScribbleInputs`. The model itself is
    unchanged, and its checkpoint predicts from pixels. If any part of the backbone trains, the
    hook does nothing.

    Args:
        folder: Where the features go. By default, `features` in `$SOFTSL_CACHE`, or else in
            `~/.cache/mmseg_softsl`. It may be shared by runs, and deleted at any time.
        max_gb: The size of that folder past which the features used longest ago are deleted.
        enabled: False runs the backbone on each crop. A child config cannot drop this hook.
    """

    # The backbone must be itself again before other hooks run it.
    priority = 'VERY_HIGH'

    def __init__(self, folder: str | None = None, max_gb: float = 10, enabled: bool = True) -> None:
        require_number('max_gb', max_gb, positive=True)
        place = Path(folder).expanduser() if folder else cache_folder() / 'features'
        self.arrays, self.enabled = ArrayCache(place, max_gb * 1e9), enabled
        self.cache: FeatureCache | None = None

    def before_train(self, runner: Any) -> None:
        """By now a checkpoint has been loaded, if there is one."""
        if not self.enabled:
            return
        model = runner.model.module if is_model_wrapper(runner.model) else runner.model
        if any(weight.requires_grad for weight in model.backbone.parameters()):
            print_log('The backbone trains, so no features are cached.', 'current', logging.WARNING)
            return
        config = runner.cfg.get('model') or {}
        settings = [repr(model.backbone), config.get('backbone'), config.get('data_preprocessor')]
        self.cache = FeatureCache(model, settings, self.arrays)
        print_log(f"The backbone's features are cached in {self.arrays.folder}.", 'current')

    def before_train_iter(self, runner: Any, batch_idx: int, data_batch: Any = None) -> None:
        if self.cache:
            forward = partial(self.cache.of_crops, crop_origins(data_batch))
            self.cache.model.backbone.forward = forward

    def before_val_iter(self, runner: Any, batch_idx: int, data_batch: Any = None) -> None:
        if self.cache:
            self.cache.model.backbone.forward = self.cache.of_images

    def after_train_iter(self, runner: Any, *args: Any, **kwargs: Any) -> None:
        if self.cache:
            del self.cache.model.backbone.forward

    after_val_iter = after_train_iter

    def after_train(self, runner: Any) -> None:
        if self.cache:
            print_log(
                f'Features were computed for {self.cache.computed} images or tiles.', 'current'
            )
