"""Overlap and distance between two boolean masks, with any number of axes."""

from __future__ import annotations

import math
from typing import Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree


def dice(predicted: np.ndarray, truth: np.ndarray) -> float:
    """From 0 to 1, or NaN if both masks are empty."""
    total = np.count_nonzero(predicted) + np.count_nonzero(truth)
    return 2 * np.count_nonzero(predicted & truth) / total if total else math.nan


def _surface(mask: np.ndarray) -> np.ndarray:
    """The indices of the voxels that share a face with the outside."""
    (box,) = ndimage.find_objects(mask.view(np.uint8))
    surface = mask[box] & ~ndimage.binary_erosion(mask[box])
    return np.argwhere(surface) + [side.start for side in box]


def hd95(predicted: np.ndarray, truth: np.ndarray, spacing: Sequence[float]) -> float:
    """The 95th percentile of the distances from each surface to the other, pooled as in MedPy.

    It is NaN if both masks are empty. If one is, it is the array's diagonal, so that to miss a
    class never scores better than to misplace it.
    """
    if not predicted.any() and not truth.any():
        return math.nan
    if not predicted.any() or not truth.any():
        return float(np.linalg.norm(np.multiply(truth.shape, spacing)))
    one, other = _surface(predicted) * spacing, _surface(truth) * spacing
    distances = np.concatenate([KDTree(one).query(other)[0], KDTree(other).query(one)[0]])
    return float(np.percentile(distances, 95))
