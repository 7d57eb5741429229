"""LabelMe's JSON: one file for each image."""

from __future__ import annotations

import base64
from dataclasses import replace
from typing import Any, Iterator

import numpy as np

from ..masks.decoding import open_picture
from ..names import plain
from ..shapes import Drawing, Shape, as_label, as_points, as_size, box, clicks, ellipse


def recognise(content: Any) -> bool:
    return isinstance(content, dict) and isinstance(content.get('shapes'), list)


def _shapes(entry: dict) -> Iterator[Shape]:
    label, kind = as_label(entry.get('label')), plain(str(entry.get('shape_type') or 'polygon'))
    points = as_points(entry['points'])
    if kind in ('linestrip', 'line'):
        yield Shape(label, 'stroke', points)
    elif kind in ('point', 'points'):
        yield from clicks(label, points)
    elif kind == 'rectangle' and len(points) == 2:
        yield Shape(label, 'area', box(points))
    elif kind in ('polygon', 'rectangle', 'oriented_rectangle'):
        yield Shape(label, 'area', points)
    elif kind == 'circle':
        yield Shape(label, 'area', ellipse(points[0], np.linalg.norm(points[1] - points[0])))
    elif kind == 'mask':
        bitmap = np.array(open_picture(base64.b64decode(entry['mask'])).convert('L')) > 0
        yield Shape(label, 'bitmap', points[:1], bitmap.astype(np.uint8))
    else:
        yield Shape(label, kind)


def parse(content: dict) -> Drawing:
    size = as_size(content.get('imageHeight'), content.get('imageWidth'))
    shapes = [
        replace(shape, layer=layer)  # users sort the list, and LabelMe paints in its order
        for layer, entry in enumerate(content['shapes'])
        for shape in _shapes(entry)
    ]
    return Drawing(str(content.get('imagePath') or ''), size, shapes)
