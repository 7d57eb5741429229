"""Labkit's `.labeling`: JSON that lists the pixels of each class."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import ScribbleError
from ..shapes import Drawing, Shape, as_size, cropped


def recognise(content: Any) -> bool:
    return isinstance(content, dict) and {'interval', 'labels'} <= set(content)


def parse(content: dict) -> Drawing:
    first, last = (np.array(content['interval'][end], int) for end in ('min', 'max'))
    width, height, *further = last - first + 1
    if any(length > 1 for length in further):
        raise ScribbleError(
            'it labels a stack. Save the labeling as TIFF, which is read as a label volume.'
        )
    size = as_size(height, width)
    shapes: list[Shape] = []
    for label, pixels in content['labels'].items():
        if pixels:
            columns, rows = (np.array(pixels, int) - first).T[:2]
            mask = np.zeros((height, width), np.uint8)
            mask.flat[np.ravel_multi_index((rows, columns), mask.shape)] = 1
            shapes += cropped(label, mask)
    return Drawing('', size, shapes)
