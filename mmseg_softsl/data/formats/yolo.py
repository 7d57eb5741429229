"""YOLO's text files: one for each image, with a box or a polygon on each line.

A line is a class's number, then shares of the image's width and height. The classes' names are in
a file of the whole set.
"""

from __future__ import annotations

import contextlib
import re
from functools import lru_cache
from pathlib import Path
from typing import Iterator, NamedTuple

import numpy as np
import yaml

from ..errors import ScribbleError, reading
from ..shapes import Drawing, Shape, bbox
from ..text import certain_text, readings
from .refused import not_read

SUFFIX = '.txt'
YAML_SUFFIXES = '.yaml', '.yml'
NAME_FILES = 'data.yaml', 'data.yml', 'dataset.yaml', 'classes.txt', 'obj.names'
_FOLDERS_UP = 3  # from labels/train/city to the set's root
_MOST_BYTES = 2**24
_MOST_NAME_BYTES = 2**20
_SLACK = 0.25  # how far a coordinate may lie outside the image, as a share of its side
_NUMBER = r'[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?'


class Names(NamedTuple):
    path: Path
    by_number: dict[int, str]
    keypoints: bool = False  # whether they follow each box


def _text(path: Path, most_bytes: int) -> bytes:
    if path.stat().st_size > most_bytes:
        raise ScribbleError(f'it is past the limit of {most_bytes >> 20} MiB. Check the path.')
    return path.read_bytes()


def _yaml_names(path: Path, text: str) -> Names | None:
    try:  # this loader builds no objects, and keeps a name such as `no` or `007` as it is
        content = yaml.load(text, yaml.BaseLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise ScribbleError(f'it is not YAML ({" ".join(str(error).split())}). Mend it.') from None
    content = {k.lower(): v for k, v in content.items()} if isinstance(content, dict) else {}
    if 'names' not in content:
        return None
    names = content['names']
    if isinstance(names, list):
        names = {str(number): name for number, name in enumerate(names)}
    if not isinstance(names, dict) or not all(
        re.fullmatch('[0-9]{1,9}', number) and isinstance(name, str)
        for number, name in names.items()
    ):
        raise ScribbleError('its `names` must list the classes, as in `names: [cat, dog]`.')
    return Names(path, {int(n): name.strip() for n, name in names.items()}, 'kpt_shape' in content)


@lru_cache(maxsize=16)
def _names_in(path: Path, version: int, encoding: str | None) -> Names | None:
    # A YAML file of another name may be anything, and is no fault of the labels.
    unrelated = () if path.name.lower() in NAME_FILES else (ScribbleError, OSError)
    with contextlib.suppress(*unrelated), reading(path):
        text = certain_text(_text(path, _MOST_NAME_BYTES), encoding)
        if path.suffix.lower() in YAML_SUFFIXES:
            return _yaml_names(path, text)
        return Names(path, dict(enumerate(filter(None, map(str.strip, text.splitlines())))))
    return None


@lru_cache(maxsize=64)
def _name_files(folder: Path, version: int) -> list[Path]:
    """The usual names first, and then any other YAML file."""
    try:
        files = {path.name.lower(): path for path in folder.iterdir()}
    except OSError:
        return []
    others = [name for name in sorted(files) if name.endswith(YAML_SUFFIXES)]
    return [
        files[name]
        for name in dict.fromkeys([*NAME_FILES, *others])
        if name in files and files[name].is_file()
    ]


def find_names(labels: Path, encoding: str | None = None) -> Names | None:
    """Those that are nearest to a label file: in its folder, or in one of the next above."""
    for folder in list(labels.absolute().parents)[: _FOLDERS_UP + 1]:
        files = _name_files(folder, folder.stat().st_mtime_ns)
        found = [_names_in(path, path.stat().st_ctime_ns, encoding) for path in files]
        listed = list(filter(None, found))
        for other in listed[1:]:
            if other.by_number != listed[0].by_number:
                fault = f'{listed[0].path} and {other.path} name other classes. Keep one there.'
                raise ScribbleError(fault)
        if listed:
            return listed[0]
    return None


def _shape(words: list[str], names: Names | None) -> Shape:
    """Raises a ValueError that says what is wrong with the line."""
    if not all(re.fullmatch(_NUMBER, word) for word in words):
        raise ValueError('holds more than numbers with decimal points')
    number, *values = map(float, words)
    if not number.is_integer() or number < 0:
        raise ValueError("does not begin with a class's number")
    if len(values) == 5 or (names and names.keypoints):  # a confidence or a track's id may follow
        values = values[:4]
    if len(values) < 4 or len(values) % 2:
        raise ValueError('is neither a box nor a polygon')
    points = np.reshape(values, (-1, 2))
    if np.abs(points - 0.5).max() > 0.5 + _SLACK:
        raise ValueError("is not in shares of the image's size")
    if names and not names.by_number.get(int(number)):
        raise ScribbleError(f'{names.path} has no name for its class {number:.0f}. Add one.')
    label = names.by_number[int(number)] if names else f'{number:.0f}'
    if len(points) > 2:
        return Shape(label, 'area', points, exact=True)
    centre, size = points
    if size.min() < 0:
        raise ValueError('has a negative size')
    return bbox(label, np.array([centre - size / 2, centre + size / 2]))


def _shapes(text: str, names: Names | None) -> Iterator[Shape]:
    for place, line in enumerate(text.splitlines(), 1):
        try:
            if line.strip():
                yield _shape(line.split(), names)
        except ScribbleError:
            raise
        except ValueError as fault:
            title = f"plain text other than YOLO's labels (line {place} {fault})"
            cure = 'Mend that line, or export polygons as COCO JSON and points as CSV.'
            raise ScribbleError(not_read(title, cure)) from None


def load(path: Path, encoding: str | None = None) -> Drawing:
    """An empty file is an image without objects."""
    text = next(readings(_text(path, _MOST_BYTES)), '?')  # numbers are the same in all code pages
    return Drawing('', None, list(_shapes(text, find_names(path, encoding))), relative=True)
