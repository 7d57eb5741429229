"""The CPU kernel's passes over the labels, each in place of several of torch's."""

from __future__ import annotations

import numpy as np

from ..problem import FREE, PADDING
from .cpu_cache import cached


@cached
def read_labels(
    labels: np.ndarray, classes: int, ignore_index: int, seeds: np.ndarray
) -> tuple[int, int]:
    """`seeds_among` and `label_range`, on flat arrays. A label that is no class becomes FREE."""
    least, most = 0, 0
    for at in range(len(labels)):
        label = labels[at]
        known = 0 if label == ignore_index else label
        least, most = min(least, known), max(most, known)
        seeds[at] = label if (label != ignore_index) & (label >= 0) & (label < classes) else FREE
    return least, most


@cached
def count_seeds(seeds: np.ndarray, classes: int) -> np.ndarray:
    """B×(K + 2): the pixels of padding, the free ones, and each class's scribbles."""
    counts = np.zeros((len(seeds), classes - PADDING), np.int64)
    for image in range(len(seeds)):
        for line in seeds[image]:
            start = 0
            for x in range(1, len(line) + 1):  # by runs, as one counter would be a bottleneck
                if x == len(line) or line[x] != line[start]:
                    counts[image, line[start] - PADDING] += x - start
                    start = x
    return counts
