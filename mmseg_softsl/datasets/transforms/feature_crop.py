"""A crop whose features can be cut out of the cached features of its whole image."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from mmcv.transforms import BaseTransform
from mmseg.registry import TRANSFORMS

from ...core.options import require_count
from ...data import UNLABELLED
from ...utils.configs import call_text
from .boxes import crop_targets

ORIGIN = 'crop_origin'


class CropOrigin(NamedTuple):
    """Where a crop was taken from."""

    tile: np.ndarray  # H×W×C: the whole image, or of a large one the part that holds the crop
    top: int  # in the tile, in pixels
    left: int
    stride: int  # which divides both


@TRANSFORMS.register_module()
class FeatureCrop(BaseTransform):
    """Crop around a random scribble or box, on the grid of a frozen backbone's features.

    It records where the crop came from, so that `FeatureCacheHook` can cut its features out of
    those of the whole image. Only `PackScribbleInputs` may follow it. Random transforms before it
    are allowed, but each image that they produce has features of its own.

    Required Keys:

    - img
    - gt_seg_map

    Modified Keys:

    - img
    - img_shape
    - gt_seg_map

    Added Keys:

    - crop_origin

    Args:
        crop_size: The side of a crop, which is rounded up to a multiple of `stride`.
        stride: The pixels from one of the backbone's features to the next.
        tile_size: A larger image is cut into equal tiles of at most this side. The backbone sees
            one tile at a time, and a crop lies within one.
    """

    def __init__(self, crop_size: int, stride: int, tile_size: int) -> None:
        for name, value in dict(crop_size=crop_size, stride=stride, tile_size=tile_size).items():
            require_count(name, value)
        self.crop_size, self.stride, self.tile_size = crop_size, stride, tile_size

    def tiles(self, length: int) -> list[slice]:
        """Along one axis of an image."""
        cells = math.ceil(length / self.stride)
        count = math.ceil(cells / max(self.tile_size // self.stride, 1))
        edges = [min(n * cells // count * self.stride, length) for n in range(count + 1)]
        return list(map(slice, edges, edges[1:]))

    def _around(self, pixel: int, length: int) -> tuple[slice, slice]:
        """Along one axis: the pixel's tile, and within that a crop that holds the pixel."""
        tile = next(each for each in self.tiles(length) if pixel < each.stop)
        cells, side = (math.ceil(n / self.stride) for n in (tile.stop - tile.start, self.crop_size))
        first = (pixel - tile.start) // self.stride - np.random.randint(side)
        first = max(min(first, cells - side), 0)
        return tile, slice(first * self.stride, (first + side) * self.stride)

    def transform(self, results: dict) -> dict:
        labels = crop_targets(results)
        scribbled = np.flatnonzero(labels != UNLABELLED)
        chosen = np.random.choice(scribbled if len(scribbled) else labels.size)
        tile, crop = zip(*map(self._around, divmod(int(chosen), labels.shape[1]), labels.shape))
        pixels = np.atleast_3d(results['img'][tile])
        results[ORIGIN] = CropOrigin(pixels, crop[0].start, crop[1].start, self.stride)
        for key in {'img', 'gt_seg_map', *results.get('seg_fields', ())}:
            results[key] = results[key][tile][crop].copy()
        results['img_shape'] = results['img'].shape[:2]
        return results

    def __repr__(self) -> str:
        return call_text(
            self, crop_size=self.crop_size, stride=self.stride, tile_size=self.tile_size
        )
