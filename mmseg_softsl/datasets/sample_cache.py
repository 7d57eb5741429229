"""Keeping samples in memory as the fixed transforms at the start of a pipeline leave them."""

from __future__ import annotations

import copy
from itertools import takewhile
from typing import Any, Sequence

import cv2
import numpy as np
from mmengine.dataset import Compose

from ..core.options import require_number

# These draw no random numbers. A subclass might, so they go by their exact names.
_FIXED = {'LoadImage', 'LoadImageFromFile', 'LoadScribbles', 'LoadAnnotations', 'ScaleIntensity'}
_FIXED |= {'Resize', 'ScribbleResize', 'ResizeToSpacing'}
_IDENTITY = 'img_path', 'seg_map_path', 'scribble_entry', 'slice'


def _copied(results: dict) -> dict:
    """Later transforms may change arrays and lists in place."""
    return {k: copy.copy(v) if isinstance(v, (np.ndarray, list)) else v for k, v in results.items()}


def _is_repeated_grey(image: np.ndarray) -> bool:
    if image.shape[2:] != (3,) or image.dtype not in (np.uint8, np.float32):
        return False
    return all(np.array_equal(image[..., 0], image[..., band]) for band in (1, 2))


class SampleCache:
    """A pipeline whose first, fixed transforms run once for each sample, while `megabytes` last."""

    def __init__(self, transforms: Sequence, megabytes: float) -> None:
        require_number('cache_mb', megabytes)
        fixed = list(takewhile(lambda step: type(step).__name__ in _FIXED, transforms))
        self.fixed, self.rest = Compose(fixed), Compose(transforms[len(fixed) :])
        self.free_bytes = megabytes * 2**20
        self.kept: dict[tuple, tuple[dict, bool]] = {}

    def _keep(self, key: tuple, results: dict) -> None:
        grey = 'img' in results and _is_repeated_grey(results['img'])
        if grey:  # the loaders repeat it three times
            results = dict(results, img=results['img'][..., 0])
        size = sum(value.nbytes for value in results.values() if isinstance(value, np.ndarray))
        if size <= self.free_bytes:
            self.free_bytes -= size
            self.kept[key] = _copied(results), grey

    def __call__(self, sample: dict) -> Any:
        key = tuple(sample.get(name) for name in _IDENTITY)
        if key in self.kept:
            kept, grey = self.kept[key]
            results = _copied(kept)
            if grey:
                results['img'] = cv2.merge([results['img']] * 3)
        else:
            results = self.fixed(sample)
            self._keep(key, results)
        return self.rest(results)
