"""Where a pseudo-label is likely to be wrong."""

from __future__ import annotations

import cv2
import numpy as np

from .conventions import UNLABELLED

_UNSUPPORTED = 0.25  # of a region that holds no scribble of its class


def pixel_uncertainty(sigma: np.ndarray, y: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """H×W, from 0 to 1, for a K×H×W prediction and pseudo-labels and their H×W scribbles.

    It is the largest of three signs: the chance that prediction and pseudo-label disagree, lying
    on an outline, and lying in a region that no scribble vouches for. A self-labelled network is
    sure nearly everywhere, so the first alone says little.
    """
    mask, square = y.argmax(0).astype(np.uint8), np.ones((3, 3), np.uint8)
    found = np.maximum(1 - (sigma * y).sum(0), cv2.dilate(mask, square) != cv2.erode(mask, square))
    for k in np.unique(mask):
        _, regions = cv2.connectedComponents((mask == k).astype(np.uint8), connectivity=4)
        unsupported = (mask == k) & ~np.isin(regions, regions[labels == k])
        found[unsupported] = found[unsupported].clip(_UNSUPPORTED)
    return found.clip(0, 1) * (labels == UNLABELLED)
