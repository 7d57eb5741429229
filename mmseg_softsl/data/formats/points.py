"""Lists of clicks: records with x, y and a class, for one image or for a whole set."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Any, Iterable

from ..errors import ScribbleError
from ..names import plain
from ..shapes import Drawing, Shape, as_label, as_points, check_one_slice

# Of several, the first is taken. `row` and `column` come last, as a table may so number its lines.
_FIELDS = dict(
    x=('x', 'column', 'col'),
    y=('y', 'row'),
    label=('classname', 'class', 'cls', 'category', 'label', 'classid', 'categoryid', 'labelid'),
    image=('filename', 'imagename', 'imagepath', 'image', 'file', 'img', 'path', 'imageid'),
    slice=('z', 'slice'),
)


@lru_cache(maxsize=64)
def _columns(names: tuple[str, ...]) -> dict[str, str]:
    spelt = {re.sub(r'[\W_]+', '', plain(name)): name for name in reversed(names)}
    found = {role: [spelt[w] for w in words if w in spelt] for role, words in _FIELDS.items()}
    return {role: options[0] for role, options in found.items() if options}


def columns(names: Iterable[str]) -> dict[str, str]:
    """Which of these names plays each role of `_FIELDS`."""
    return _columns(tuple(names))


def has_coordinates(names: Iterable[str]) -> bool:
    return {'x', 'y'} <= set(columns(names))


def _lists(content: Any) -> dict[str, Any]:
    """The lists of points, by the image whose name they stand under."""
    if isinstance(content, dict) and not isinstance(content.get('points'), list):
        return content
    return {'': content['points'] if isinstance(content, dict) else content}


def recognise(content: Any) -> bool:
    lists = _lists(content).values()
    if not all(isinstance(points, list) for points in lists):
        return False
    firsts = [points[0] for points in lists if points]
    named = all(isinstance(first, dict) and has_coordinates(first) for first in firsts)
    return named if firsts else content == []


def _point(record: dict) -> dict[str, Any]:
    point = {role: record[name] for role, name in columns(record).items()}
    if point.get('image') == '':
        raise ScribbleError(f'the point {record} lacks its image. Name it.')
    label = as_label(point.get('label'))
    point['label'] = '' if plain(label) == 'nan' else label  # as pandas writes an empty cell
    try:
        return {**point, **{axis: float(plain(str(point[axis]))) for axis in 'xy'}}
    except (KeyError, TypeError, ValueError):
        raise ScribbleError(f'the point {record} has no numbers x and y. Correct it.') from None


def images(content: Any) -> list[tuple[str, list[dict]]]:
    by_image: dict[str, list[dict]] = {}
    for name, records in _lists(content).items():
        if not records:
            by_image[name] = []
        for point in map(_point, records):
            by_image.setdefault(name or str(point.get('image', '')).strip(), []).append(point)
    points = [point for listed in by_image.values() for point in listed]
    if '' in by_image and len(by_image) > 1:
        raise ScribbleError('some of its points name no image. Name it for each.')
    if points and not any('label' in columns(r) for rs in _lists(content).values() for r in rs):
        raise ScribbleError("each point lacks its class. Add it, in a column named 'class'.")
    check_one_slice(str(point.get('slice')) for point in points)
    numbers = [point[axis] for point in points for axis in 'xy']
    if all(0 <= n <= 1 for n in numbers) and any(0 < n < 1 for n in numbers):
        raise ScribbleError(
            "its coordinates lie from 0 to 1, so they are shares of the image's size. Multiply "
            'them by its width and height.'
        )
    return list(by_image.items())


def parse(points: list[dict]) -> Drawing:
    shapes = [Shape(p['label'], 'stroke', as_points([[p['x'], p['y']]])) for p in points]
    return Drawing('', None, shapes)


def from_centres(points: list[dict]) -> list[dict]:
    """For a tool in which whole coordinates are the centres of pixels."""
    return [{**point, 'x': point['x'] + 0.5, 'y': point['y'] + 0.5} for point in points]
