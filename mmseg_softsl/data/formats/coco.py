"""COCO's JSON: polygons, run-length masks, keypoints and boxes of a whole set."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any, Callable, Iterator, NamedTuple

import numpy as np

from ..errors import ScribbleError
from ..shapes import (
    NO_COORDINATES,
    Drawing,
    Shape,
    as_label,
    as_points,
    as_size,
    bbox,
    clicks,
    cropped,
    from_runs,
    unused,
)

# Label Studio shows a photo upright, but its COCO export stretches the shapes to the stored size.
_FROM_LABEL_STUDIO = (
    "Label Studio's COCO export misplaces the shapes of such an image. Export the project as "
    '"JSON", and give that file instead.'
)


def recognise(content: Any) -> bool:
    return isinstance(content, dict) and {'images', 'annotations', 'categories'} <= set(content)


def _id(value: Any) -> str:
    """Scripts write one id as 7, 7.0 and '7'."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip()


def _by_id(content: dict, table: str) -> dict[str, dict]:
    rows = {_id(row['id']): row for row in content[table]}
    if len(rows) < len(content[table]):
        raise ScribbleError(f'two of its {table} have the same id. Export it again.')
    return rows


class _Part(NamedTuple):
    image: dict
    annotations: list[dict]
    categories: dict[str, dict]
    by_label_studio: bool


def _by_label_studio(content: dict) -> bool:
    """It signs the file, and puts eight hex digits before the name of an upload."""
    names = (image['file_name'] for image in content['images'])
    uploads = any(re.search(r'(^|[/\\])[0-9a-f]{8}(-|__)', name) for name in names)
    return uploads or 'Label Studio' in str(content.get('info'))


def images(content: dict) -> list[tuple[str, _Part]]:
    listed, categories = _by_id(content, 'images'), _by_id(content, 'categories')
    notes, by_label_studio = defaultdict(list), _by_label_studio(content)
    for note in content['annotations']:
        if _id(note['image_id']) not in listed:
            raise ScribbleError(f'it annotates an unlisted image, {note["image_id"]}. List it.')
        notes[_id(note['image_id'])].append(note)
    return [
        (
            image['file_name'].replace('\\', '/').split('../')[-1],
            _Part(image, notes[key], categories, by_label_studio),
        )
        for key, image in listed.items()
    ]


def _runs(packed: str) -> list[int]:
    """A character holds five bits, lowest first, and a sixth that says whether more follow.

    The numbers are signed, and from the fourth on each is relative to the last run of its colour.
    """
    runs: list[int] = []
    number = bits = 0
    for character in packed:
        more, digit = divmod(ord(character) - ord('0'), 32)
        number, bits = number | digit << bits, bits + 5
        if bits > 64:
            raise ScribbleError('the runs of a mask are damaged. Export it again.')
        if not more:
            runs.append(number - ((digit >= 16) << bits) + (runs[-2] if len(runs) > 2 else 0))
            number = bits = 0
    return runs


def _shapes(label: str, note: dict, size: tuple | None) -> Iterator[Shape]:
    outline = note.get('segmentation')
    if isinstance(outline, dict):
        height, width = as_size(*outline['size']) or (0, 0)
        if size not in (None, (height, width)):
            raise ScribbleError('a mask is not of the size of its image. Export it again.')
        runs = outline['counts']
        runs = _runs(runs) if isinstance(runs, str) else [int(run) for run in runs]
        yield from cropped(label, from_runs(runs, height * width).reshape(width, height).T)
    elif outline and any(outline):
        for part in filter(None, outline if isinstance(outline[0], list) else [outline]):
            points = as_points(np.array(part, float).reshape(-1, 2))
            yield Shape(label, 'area' if len(points) > 2 else 'stroke', points, exact=True)
    elif note.get('keypoints'):
        points = np.array(note['keypoints'], float).reshape(-1, 3)
        visible = points[points[:, 2] == 2, :2]  # a hidden point lies on something else
        if len(visible):
            yield from clicks(label, as_points(visible))
        for _ in points[points[:, 2] == 1]:
            yield unused(label, 'a hidden keypoint')
        if not points[:, 2].any():
            yield unused(label, NO_COORDINATES)
    else:
        yield Shape(label, 'bbox')  # a detector's box also holds what is not the object


def _label(note: dict, categories: dict[str, dict]) -> str:
    if note.get('category_id') is None:
        return ''
    return as_label(categories[_id(note['category_id'])]['name'])


def _boxes(label: str, note: dict, size: tuple | None) -> Iterator[Shape]:
    if not note.get('bbox'):
        yield from (each for each in _shapes(label, note, size) if each.kind != 'bbox')
        return
    corner, sides = as_points(np.reshape(note['bbox'], (2, 2)))
    if sides.min() < 0:
        raise ScribbleError(f'the bbox {note["bbox"]} has a negative size. Export it again.')
    crowd = str(note.get('iscrowd')).lower() in ('1', '1.0', 'true')
    yield bbox(label, np.array([corner, corner + sides]), loose=crowd)


def parse(part: _Part, shapes_of: Callable = _shapes) -> Drawing:
    image, notes, categories, by_label_studio = part
    size = as_size(image.get('height'), image.get('width'))
    shapes = [shape for note in notes for shape in shapes_of(_label(note, categories), note, size)]
    cure = _FROM_LABEL_STUDIO if by_label_studio else ''
    return Drawing(image['file_name'], size, shapes, cure_if_turned=cure)


def parse_boxes(part: _Part) -> Drawing:
    return parse(part, _boxes)
