"""The logits of a model in training, at the points of one sample."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from scipy.special import logit
from torch import Tensor

from ..core.inputs import class_logits
from ..datasets.point_dataset import ANSWERS
from ..datasets.transforms.feature_crop import CropOrigin, FeatureCrop
from ..models.pseudo_labels import predict_batch
from .feature_cache import FeatureCache

_WHOLE, _TILE = 2**21, 512  # of an image with more pixels, only the tiles with points are seen


class PointLogits:
    """The model must be in evaluation mode.

    Args:
        cache, crop: Of a run on cached features. The backbone then need not run again.
    """

    def __init__(self, model: Any, cache: FeatureCache | None, crop: FeatureCrop | None) -> None:
        self.model, self.cache = model, cache if crop else None
        self.tiling = crop if cache and crop else FeatureCrop(1, 1, _TILE)

    def _of_tile(self, tile: Tensor) -> Tensor:
        """1×K×h×w."""
        if self.cache is None:
            return predict_batch(self.model, tile[None], tile.shape[1:])
        stride, (height, width) = self.tiling.stride, tile.shape[1:]
        origin = CropOrigin(tile.permute(1, 2, 0).numpy(), 0, 0, stride)
        features = self.cache.of_crops([origin], tile[None])
        features = self.model.neck(features) if self.model.with_neck else features
        padded = dict(img_shape=torch.Size(stride * n for n in features[0].shape[2:]))
        logits = self.model.decode_head.predict(features, [padded], self.model.test_cfg)
        return class_logits(logits[..., :height, :width])

    @torch.no_grad()
    def __call__(self, sample: dict) -> np.ndarray:
        """N×K, for a sample of a `PointDataset`."""
        image, facts = sample['inputs'], sample['data_samples'].metainfo
        _, *pixels = facts[ANSWERS]
        size = image.shape[1:]
        centres = (np.stack(pixels, 1) + 0.5) * size / facts['ori_shape'][:2]
        whole = self.cache is None and size.numel() <= _WHOLE
        spans = [[slice(0, n)] if whole else self.tiling.tiles(n) for n in size]
        logits = np.empty((len(centres), max(self.model.num_classes, 2)))
        for rows, columns in itertools.product(*spans):
            start, stop = np.array([(rows.start, columns.start), (rows.stop, columns.stop)])
            inside = ((start <= centres) & (centres < stop)).all(1)
            if inside.any():
                # Clamped to the outer pixels' centres, as when logits are resized.
                places = (centres[inside] - start).clip(0.5, stop - start - 0.5) / (stop - start)
                dense = self._of_tile(image[:, rows, columns])
                grid = torch.from_numpy(2 * places[None, None] - 1).flip(-1).to(dense)
                logits[inside] = F.grid_sample(dense, grid, align_corners=False)[0, :, 0].T.cpu()
        if self.model.out_channels == 1:  # mmseg decides at the head's threshold, and not at 0
            logits[:, 1] -= logit(self.model.decode_head.threshold)
        return logits
