"""Label Studio's JSON export: a list of tasks, with coordinates in percent of the image's size."""

from __future__ import annotations

import io
import re
from typing import Any, Iterator, NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

import numpy as np

from ..errors import ScribbleError, warn
from ..names import IMAGE_SUFFIXES
from ..shapes import Drawing, Shape, as_points, as_size, box, cropped, ellipse, turned


def _tasks(content: Any) -> list:
    return content if isinstance(content, list) else [content]


def recognise(content: Any) -> bool:
    return any(
        isinstance(task, dict) and 'data' in task and {'annotations', 'completions'} & set(task)
        for task in _tasks(content)[:1]
    )


def _file_name(address: str) -> str:
    """Of an upload, a file of a local storage, or a URL."""
    parts = urlsplit(address.strip())
    path = parse_qs(parts.query).get('d', [unquote(parts.path)])[0]
    return re.sub(r'^/?(data/)?upload/(\d+/)?', '', path)


def _image(task: dict) -> str:
    named = {key: _file_name(text) for key, text in task['data'].items() if isinstance(text, str)}
    found = {key: name for key, name in named.items() if name.lower().endswith(IMAGE_SUFFIXES)}
    if 'image' in named or len(found) == 1:
        return named.get('image') or next(iter(found.values()))
    raise ScribbleError(
        f'task {task.get("id")} does not name one image. Keep the annotated one under "image".'
    )


class _Part(NamedTuple):
    image: str
    annotations: list[dict]


class _Region(NamedTuple):
    label: str
    result: dict


def images(content: Any) -> list[tuple[str, _Part]]:
    entries = []
    for task in _tasks(content):
        notes = task.get('annotations') or task.get('completions') or []
        notes = [note for note in notes if not note.get('was_cancelled')]
        notes = [note for note in notes if note.get('ground_truth')] or notes
        if notes:
            entries.append((_image(task), _Part(_image(task), notes)))
    return entries


def _brush(packed: list[int], height: int, width: int) -> np.ndarray:
    """The runs cover RGBA bytes. A header states their count and the widths of the bit fields."""
    bits = io.BytesIO((np.unpackbits(np.frombuffer(bytes(packed), np.uint8)) + 48).tobytes())

    def take(count: int) -> int:
        return int(bits.read(count), 2)

    left, value_bits, length_bits = take(32), take(5) + 1, [take(4) + 1 for _ in range(4)]
    values: list[int] = []
    lengths: list[int] = []
    while left > 0:
        repeated, length = take(1), take(length_bits[take(2)]) + 1
        values += [take(value_bits) for _ in range(1 if repeated else length)]
        lengths += [length] if repeated else [1] * length
        left -= length
    if sum(lengths) != 4 * height * width:
        raise ScribbleError('a brush mask is not of the size of its image. Export it again.')
    pixels = np.diff(np.cumsum([0, *lengths]) // 4)  # every fourth byte is an opacity
    opacity = np.repeat(np.array(values, np.uint8), pixels).reshape(height, width)
    return opacity > opacity.max() // 2  # the browser softens a stroke's edge


def _labels(result: dict) -> list[str]:
    lists = [names for key, names in result['value'].items() if key.endswith('labels')]
    return [str(name) for names in lists for name in names]


def _shapes(label: str, result: dict, size: tuple[int, int]) -> Iterator[Shape]:
    value, scale = result['value'], np.array(size[::-1]) / 100

    def pair(x: str, y: str) -> np.ndarray:
        return as_points([[value[x], value[y]]])[0] * scale

    def area(outline: np.ndarray) -> Shape:
        outline = turned(outline, value.get('rotation') or 0, pair('x', 'y'))
        return Shape(label, 'area', outline, exact=True)

    if 'rle' in value:
        yield from cropped(label, _brush(value['rle'], *size))
    elif 'points' in value:
        yield Shape(label, 'area', as_points(value['points']) * scale, exact=True)
    elif 'radiusX' in value:
        yield area(ellipse(pair('x', 'y'), pair('radiusX', 'radiusY')))
    elif 'height' in value:
        yield area(box(np.stack([pair('x', 'y'), pair('x', 'y') + pair('width', 'height')])))
    elif 'x' in value:
        yield Shape(label, 'stroke', pair('x', 'y')[None])
    else:
        yield Shape(label, str(result['type']))


def _regions(note: dict) -> Iterator[_Region]:
    """A region is repeated under its id for each tool that says something of it."""
    regions: dict[Any, list[dict]] = {}
    for place, result in enumerate(note['result']):
        # The others, such as choices and relations, have no pixels.
        if 'value' in result and ('original_width' in result or _labels(result)):
            regions.setdefault(result.get('id') or place, []).append(result)
    for results in regions.values():
        labelled = [result for result in results if _labels(result)] or results[:1]
        for result in labelled:
            names = _labels(result) or ['']
            if len(names) > 1:
                raise ScribbleError(f'one region has the classes {names}. Leave it one of them.')
            drawn = set(result['value']) - {'labels'}
            yield _Region(names[0], result if drawn else results[0])


def parse(part: _Part) -> Drawing:
    image, notes = part
    regions = [region for note in notes for region in _regions(note)]
    sizes = {as_size(r['original_height'], r['original_width']) for _, r in regions}
    if len(sizes) > 1:
        raise ScribbleError(f'the regions of {image} differ in its size. Annotate it again.')
    if any(result.get('image_rotation') for _, result in regions):
        warn(
            f'{image} was annotated in a rotated view. Its coordinates are taken as unrotated; '
            'look at it with `softsl check --pictures`.'
        )
    size = next(iter(sizes), None)
    shapes = [shape for region in regions for shape in _shapes(*region, size or (1, 1))]
    return Drawing(image, size, shapes)
