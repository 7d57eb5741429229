"""Label Studio's vectors: vertices that each name the one before, joined by lines or curves."""

from __future__ import annotations

from collections import defaultdict
from typing import Iterator

import numpy as np

from ..shapes import Shape, as_points

_CURVE_POINTS = 33
_DEFAULT_HANDLE = 0.3  # of the segment, at the end of a curve that has no handle


def _xy(point: dict) -> np.ndarray:
    return as_points([[point['x'], point['y']]])[0]


def _segment(start: dict, end: dict) -> np.ndarray:
    """Its points after the start."""
    first, last = _xy(start), _xy(end)
    leaving = start.get('isBezier') and start.get('controlPoint2')
    arriving = end.get('isBezier') and end.get('controlPoint1')
    if not leaving and not arriving:
        return last[None]
    second = _xy(leaving) if leaving else first + _DEFAULT_HANDLE * (last - first)
    third = _xy(arriving) if arriving else last - _DEFAULT_HANDLE * (last - first)
    t = np.linspace(0, 1, _CURVE_POINTS)[1:, None]
    s = 1 - t
    return s**3 * first + 3 * s**2 * t * second + 3 * s * t**2 * third + t**3 * last


def _paths(vertices: list[dict]) -> Iterator[list[dict]]:
    """One for a line or a ring, and one more for each branch of a skeleton."""
    if not any('prevPointId' in vertex for vertex in vertices):  # as a script may write them
        yield vertices
        return
    places = {vertex['id']: n for n, vertex in enumerate(vertices)}
    before = [places.get(vertex.get('prevPointId')) for vertex in vertices]
    after = defaultdict(list)
    for n, previous in enumerate(before):
        after[previous].append(n)
    seen: set[int] = set()
    for start in [*after[None], *range(len(vertices))]:
        if start in seen:
            continue
        previous = before[start]
        path = [] if previous is None else [vertices[previous]]
        following = [start]
        while following:
            seen.add(following[0])
            path.append(vertices[following[0]])
            following = [n for n in after[following[0]] if n not in seen]
        yield path


def vector_shapes(label: str, value: dict, scale: np.ndarray) -> Iterator[Shape]:
    paths = list(_paths(value['vertices']))
    for path in paths:
        filled = value.get('closed') and len(paths) == 1 and len(path) > 2
        if filled and path[0] is not path[-1]:
            path = [*path, path[0]]
        points = np.concatenate([_xy(path[0])[None], *map(_segment, path, path[1:])]) * scale
        yield Shape(label, 'area' if filled else 'stroke', as_points(points), exact=True)
