"""Loading only a part of a very large image, so that checking it takes little memory.

As loaded for training, 100 million pixels of 16 bits take 1.2 GB, and each transform a copy more.
"""

from __future__ import annotations

import math
from typing import Any, Sequence

import numpy as np
from mmengine.dataset import Compose

from ..data import UNLABELLED
from ..datasets.transforms.boxes import IMAGES, PLACES
from ..datasets.transforms.loading import LoadImage, LoadScribbles, ScaleIntensity

MOST_PIXELS = 32_000_000  # that are loaded whole
PART_SIDE = 2048
ALL_LABELS = 'all_labels'  # the key of the whole image's labels, in a sample that is a part


def is_large(size: Sequence[int]) -> bool:
    return math.prod(size[:2]) > MOST_PIXELS


def _most_varied_box(labels: np.ndarray) -> tuple[slice, ...]:
    """Of the tiles that cover the labels, the one with the most classes, and then the most ink."""

    def spans(length: int) -> list[slice]:
        starts = (max(min(n, length - PART_SIDE), 0) for n in range(0, length, PART_SIDE))
        return [slice(start, start + PART_SIDE) for start in starts]

    def variety(box: tuple[slice, ...]) -> tuple[int, int]:
        ink = labels[box][labels[box] != UNLABELLED]
        return len(np.unique(ink)), len(ink)

    height, width = labels.shape
    return max(((rows, columns) for rows in spans(height) for columns in spans(width)), key=variety)


def _with_labels(part: dict, labels: np.ndarray, box: tuple[slice, ...]) -> dict:
    own = dict(gt_seg_map=labels[box].copy(), img_shape=part['img'].shape[:2])
    return {**part, **own, 'ori_shape': labels.shape, ALL_LABELS: labels}


def cut(loaded: dict) -> dict:
    """The sample, or a part of it if it is large. Its `ori_shape` stays that of the whole."""
    labels = loaded['gt_seg_map']
    if ALL_LABELS in loaded or not is_large(labels.shape):
        return loaded
    box = _most_varied_box(labels)
    maps = {key: loaded[key][box].copy() for key in ('img', *loaded.get('seg_fields', ()))}
    return _with_labels({**loaded, **maps}, labels, box)


def load_or_cut(steps: Sequence[Any], sample: dict) -> dict:
    """Run loading transforms. If they are ours, a large image is cut before it becomes floats."""
    loader, later = steps[0], list(steps[1:])
    scaling = [step for step in later if type(step) is ScaleIntensity]
    labelling = [step for step in later if type(step) is LoadScribbles]
    if type(loader) is not LoadImage or not labelling or len(scaling + labelling) < len(later):
        return Compose(list(steps))(sample)
    values, nodata, inside = loader.read(sample)
    if not is_large(values.shape):
        return Compose(later)(loader.add_image(sample, values, nodata, inside))
    whole = Compose(labelling)(dict(sample, ori_shape=values.shape[:2]))
    labels = whole['gt_seg_map']
    box = _most_varied_box(labels)
    part = loader.add_image(
        sample, values[box].copy(), nodata, None if inside is None else inside[box]
    )
    if PLACES in whole:
        part.update({IMAGES: whole[IMAGES], PLACES: whole[PLACES][box].copy()})
    return _with_labels(Compose(scaling)(part), labels, box)
