"""A rotated and scaled crop, resampled once and only where it is kept."""

from __future__ import annotations

from typing import Sequence

import cv2
import numpy as np
from mmcv.transforms import BaseTransform
from mmseg.registry import TRANSFORMS
from numpy.lib.stride_tricks import sliding_window_view

from ...core.options import require_count, require_number
from ...data import UNLABELLED
from ...utils.configs import call_text
from .boxes import crop_targets
from .geometric import moved_pixels, restore_strokes

_MOST_BANDS = 4  # that OpenCV warps at once in all its versions
_REACH = 0.25  # how far a foreground crop's centre may lie from its stroke, as a share of its side


def _warp_image(image: np.ndarray, matrix: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    if image.ndim == 2 or image.shape[2] <= _MOST_BANDS:
        return cv2.warpAffine(image, matrix, size[::-1]).reshape(*size, *image.shape[2:])
    parts = np.array_split(image, -(-image.shape[2] // _MOST_BANDS), 2)
    return np.dstack([_warp_image(part, matrix, size) for part in parts])


def _warp_labels(labels: np.ndarray, matrix: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    return cv2.warpAffine(
        labels, matrix, size[::-1], flags=cv2.INTER_NEAREST, borderValue=UNLABELLED
    )


def _carry_strokes(warped: np.ndarray, labels: np.ndarray, matrix: np.ndarray) -> None:
    """Add the labelled pixels that nearest-neighbour sampling passed by."""
    labelled = labels != UNLABELLED
    if labelled.all():  # a full mask has no strokes
        return
    rows, columns = np.divmod(np.flatnonzero(labelled), labels.shape[1])
    target, inside = moved_pixels(rows, columns, matrix, warped.shape)
    rows, columns = rows[inside], columns[inside]
    classes, there = labels[rows, columns], warped[target]
    warped[target] = np.where(there == UNLABELLED, classes, there)
    # Where two classes meet in one pixel, one is lost. Finding whole strokes is slow, and needless
    # if each lost pixel has a neighbour of its class that was kept.
    lost = warped[target] != classes
    if lost.any():
        kept = np.full(np.add(labels.shape, 2), UNLABELLED, np.uint8)
        kept[rows[~lost] + 1, columns[~lost] + 1] = classes[~lost]
        around = sliding_window_view(kept, (3, 3))[rows[lost], columns[lost]]
        if not (around == classes[lost, None, None]).any((1, 2)).all():
            restore_strokes(warped, labels, matrix)


@TRANSFORMS.register_module()
class ScribbleAffineCrop(BaseTransform):
    """Rotate, scale and crop at once, often around a foreground stroke. It loses no stroke.

    Outside the image, the crop is 0 and unlabelled.

    Required Keys:

    - img
    - gt_seg_map

    Modified Keys:

    - img
    - img_shape
    - gt_seg_map

    Args:
        crop_size: Height and width, or one number for both.
        degree: The largest rotation, either way.
        ratio_range: The least and the most that the image is enlarged by.
        foreground_prob: The share of crops that centre near a stroke of a foreground class. Each
            such class in the image is as likely as another. Other crops lie anywhere.
        background: The class that is not foreground, or None if all are.
    """

    def __init__(
        self,
        crop_size: int | Sequence[int],
        degree: float = 0,
        ratio_range: Sequence[float] = (1, 1),
        foreground_prob: float = 0.7,
        background: int | None = 0,
    ) -> None:
        sides = crop_size if isinstance(crop_size, Sequence) else (crop_size, crop_size)
        for name, pair in dict(crop_size=sides, ratio_range=ratio_range).items():
            if np.shape(pair) != (2,):
                raise ValueError(f'{name} must be two numbers, not {pair!r}.')
        for side, ratio in zip(sides, ratio_range):
            require_count('Each side of crop_size', side)
            require_number('Each end of ratio_range', ratio, positive=True)
        require_number('degree', degree)
        require_number('foreground_prob', foreground_prob)
        if foreground_prob > 1:
            raise ValueError(f'foreground_prob must lie from 0 to 1, not {foreground_prob!r}.')
        if background not in (None, *range(UNLABELLED)):
            raise ValueError(f"background must be a class's number or None, not {background!r}.")
        self.crop_size, self.degree, self.ratio_range = (sides[0], sides[1]), degree, ratio_range
        self.foreground_prob, self.background = foreground_prob, background

    def _foreground_pixel(self, labels: np.ndarray) -> tuple | None:
        foreground = labels != UNLABELLED
        if self.background is not None:
            foreground &= labels != self.background
        places = np.flatnonzero(foreground)
        if not len(places):
            return None
        classes = labels.ravel()[places]
        chosen = np.random.choice(np.flatnonzero(np.bincount(classes)))
        return np.unravel_index(np.random.choice(places[classes == chosen]), labels.shape)

    def _random_matrix(self, labels: np.ndarray) -> np.ndarray:
        """From the image's (x, y) to the crop's."""
        angle = np.random.uniform(-self.degree, self.degree)
        ratio = np.random.uniform(min(self.ratio_range), max(self.ratio_range))
        crop, image = np.array(self.crop_size), np.array(labels.shape)
        pixel = self._foreground_pixel(labels) if np.random.rand() < self.foreground_prob else None
        if pixel is None:
            slack = np.maximum(image - crop / ratio, 0) / 2
            source, target = (image - 1) / 2 + np.random.uniform(-slack, slack), (crop - 1) / 2
        else:
            source, target = pixel, (crop - 1) * (0.5 + np.random.uniform(-_REACH, _REACH, 2))
        matrix = cv2.getRotationMatrix2D((0, 0), angle, ratio)
        # By whole pixels, so that a plain crop is not blurred.
        matrix[:, 2] = np.rint(target[::-1] - matrix[:, :2] @ source[::-1])
        return matrix

    def transform(self, results: dict) -> dict:
        labels = results['gt_seg_map']
        matrix = self._random_matrix(crop_targets(results))
        results['img'] = _warp_image(results['img'], matrix, self.crop_size)
        results['img_shape'] = self.crop_size
        for key in {'gt_seg_map', *results.get('seg_fields', ())}:
            results[key] = _warp_labels(results[key], matrix, self.crop_size)
        _carry_strokes(results['gt_seg_map'], labels, matrix)
        return results

    def __repr__(self) -> str:
        return call_text(
            self,
            crop_size=self.crop_size,
            degree=self.degree,
            ratio_range=self.ratio_range,
            foreground_prob=self.foreground_prob,
            background=self.background,
        )
