"""How large a set's boxed objects are, and whether they fill their boxes, without any mask.

An object that fills its box makes the box's middle look unlike its surroundings. In the box of a
crack or a vessel, the middle is mostly more of the surroundings.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Iterable, NamedTuple, Sequence

import cv2
import numpy as np

from .reading import Box

_MOST_BOXES, _MOST_BANDS = 24, 4  # that are measured in one image
_SIDE = 64  # pixels that are looked at along a box
_FEWEST = 24  # pixels, in the middle and around
_LEVELS = 8
HOLLOW = 0.25  # below this contrast, objects are taken not to fill their boxes


class BoxFacts(NamedTuple):
    widths: dict[int, float]  # by class: the size of its detail, if the objects fill their boxes
    contrast: float  # from 0 to 1: how far the values in a box's middle differ from those around it
    cover: float  # the share of the pixels that lie in a box

    @property
    def hollow(self) -> bool:
        return self.contrast < HOLLOW


def _contrast(image: np.ndarray, box: Box) -> float | None:
    """The total variation between the two histograms, in the band where it is largest."""
    low, high = box.corners.min(0)[::-1], box.corners.max(0)[::-1]
    centre, half = (low + high) / 2, (high - low) / 2
    rows, columns = (
        np.arange(max(c - 1.4 * h, 0), min(c + 1.4 * h, side), max(2 * h / _SIDE, 1)).astype(int)
        for c, h, side in zip(centre, half, image.shape)
    )
    y, x = np.abs(rows + 0.5 - centre[0]) / half[0], np.abs(columns + 0.5 - centre[1]) / half[1]
    reach, values = (
        np.maximum.outer(y, x),
        np.nan_to_num(image[rows][:, columns][..., :_MOST_BANDS]),
    )
    parts = values[reach < 0.5], values[reach > 1]
    if min(map(len, parts)) < _FEWEST:
        return None
    differences = []
    for band in range(values.shape[2]):
        span = float(values[..., band].min()), float(values[..., band].max())
        middle, around = (np.histogram(p[:, band], _LEVELS, span)[0] / len(p) for p in parts)
        differences.append(np.abs(middle - around).sum() / 2)
    return max(differences)


def _width(sides: list[float]) -> float:
    """A third of the median box, as an outline must be found within it. Specks hardly count."""
    ordered = np.sort(sides)
    return float(ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)] / 3)


def measure_boxes(samples: Iterable[tuple[np.ndarray, Sequence[Box]]]) -> BoxFacts:
    """Of images with their boxes. Large boxes count more, as they do in training."""
    sides, contrasts, areas, covers = defaultdict(list), [], [], []
    for image, boxes in samples:
        covered = np.zeros(image.shape[:2], np.uint8)
        for box in boxes:
            cv2.fillConvexPoly(covered, box.corners.astype(np.int32), (1,))
        covers.append(covered.mean())
        tight = [box for box in boxes if box.tight]
        for box in tight[:: len(tight) // _MOST_BOXES + 1]:
            lengths = np.hypot(*(box.corners[[1, 3]] - box.corners[0]).T)
            sides[box.label].append(lengths.min())
            contrast = _contrast(np.atleast_3d(image), box)
            if contrast is not None:
                contrasts.append(contrast)
                areas.append(lengths.prod())
    widths = {label: _width(each) for label, each in sorted(sides.items())}
    contrast = float(np.average(contrasts, weights=areas)) if areas else 1.0
    return BoxFacts(widths, contrast, float(np.mean(covers or 0)))
