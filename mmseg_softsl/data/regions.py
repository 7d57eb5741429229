"""The connected regions of a label array."""

from __future__ import annotations

from typing import Iterator, NamedTuple

import cv2
import numpy as np

from .conventions import UNLABELLED


class Region(NamedTuple):
    label: int
    box: tuple[slice, slice]
    mask: np.ndarray  # within the box
    area: int

    def depth(self) -> np.ndarray:
        """Each pixel's distance from the outside, the image's border included."""
        padded = np.pad(self.mask, 1).astype(np.uint8)
        return cv2.distanceTransform(padded, cv2.DIST_L2, 5)[1:-1, 1:-1]


def regions(labels: np.ndarray) -> Iterator[Region]:
    for label in np.flatnonzero(np.bincount(labels[labels != UNLABELLED])).tolist():
        _, numbers, stats, _ = cv2.connectedComponentsWithStats((labels == label).astype(np.uint8))
        for number, (left, top, width, height, area) in enumerate(stats.tolist()[1:], 1):
            box = slice(top, top + height), slice(left, left + width)
            yield Region(label, box, numbers[box] == number, area)


def largest_components(labels: np.ndarray, background: int = 0) -> np.ndarray:
    """A copy in which each class keeps only its largest region, and the rest is background.

    The labels may have any number of axes. Pixels that touch at a corner are connected.
    """
    from scipy import ndimage

    kept, touching = labels.copy(), np.ones((3,) * labels.ndim, bool)
    for label in np.setdiff1d(labels, (background, UNLABELLED)):
        numbers, _ = ndimage.label(labels == label, touching)
        largest = np.bincount(numbers[numbers > 0]).argmax()
        kept[(numbers > 0) & (numbers != largest)] = background
    return kept
