"""The Results table of Fiji's Measure, for points. Its `Label` is the image, and not the class."""

from __future__ import annotations

import contextlib
import os
import re
from dataclasses import replace
from typing import Any, NamedTuple

from ..errors import ScribbleError
from ..names import plain
from ..shapes import Drawing
from . import points
from .imagej import class_names

_SUMMARY = ['Mean', 'SD', 'Min', 'Max']  # the rows that Summarize appends
_AS_ROIS = 'Add the selections to the ROI Manager, save them, and give that file instead.'
_IMAGE_TITLE = r'(?i)\.(tiff?|png|jpe?g|bmp|gif|czi|lif|nd2|lsm)\b'


class _Part(NamedTuple):
    image: str
    points: list[dict]


def _cells(record: dict) -> dict[str, str]:
    return {plain(name): cell for name, cell in record.items()}


def recognise(records: Any) -> bool:
    first = _cells(records[0]) if records else {}
    if not {'x', 'y'} <= set(first) or 'label' in points.columns(set(first) - {'label'}):
        return False
    if 'label' in first:
        titled = any(re.search(_IMAGE_TITLE, _cells(record)['label']) for record in records[:20])
        return titled or {'counter', 'count'} <= set(first)
    # A single counter has no column. Then the unnamed row numbers and a measurement tell.
    return 'counter' in first or ('' in first and bool({'area', 'mean'} & set(first)))


def _number(cell: str) -> float:
    """A row that has no value in a column holds 0, NaN or nothing."""
    return 0 if plain(cell) in ('', 'nan') else float(cell.replace(',', '.'))


def _roi_name(row: dict[str, str]) -> str:
    """A Label is the image's title, then the ROI's name if it has one, then a stack's slice."""
    parts = row.get('label', '').split(':')[1:]
    if {'slice', 'frame', 'ch'} & set(row):
        parts = parts[:-1]
    # Bio-Formats names a slice as in c:1/3.
    return parts[0] if parts and parts[0] not in ('c', 'z', 't') else ''


def _classes(rows: list[dict[str, str]]) -> list[str]:
    """As for ROI files: a selection's counters if it uses them or none has a name."""
    names = class_names(list(map(_roi_name, rows)))
    counters = [_number(row.get('counter', '')) for row in rows]
    counting = {row.get('label') for row, counter in zip(rows, counters) if counter}
    named = any(names)
    return [
        name if named and row.get('label') not in counting else f'{counter:g}'
        for row, name, counter in zip(rows, names, counters)
    ]


def images(records: list[dict]) -> list[tuple[str, _Part]]:
    rows = list(map(_cells, records))
    if [row.get('label') for row in rows[-4:]] == _SUMMARY:
        rows = rows[:-4]
    if any(_number(row.get('area', '')) for row in rows):
        raise ScribbleError(f'it measures areas or lines, and has only their centres. {_AS_ROIS}')
    column = points.columns(rows[0]).get('image')
    titles = [row[column] if column else row.get('label', '').split(':')[0] for row in rows]
    slices = [name for name in ('z', 'slice', 'frame') if name in rows[0]]
    listed = [
        dict(x=row['x'], y=row['y'], label=name, slice=' '.join(row[each] for each in slices))
        for row, name in zip(rows, _classes(rows))
    ]
    if len(set(titles)) > 1:  # else the file's own name counts first, as a window may be renamed
        listed = [dict(point, image=title) for point, title in zip(listed, titles)]
    return [
        (name, _Part(name or titles[0], points.from_centres(found)))
        for name, found in points.images(listed)
    ]


def parse(part: _Part) -> Drawing:
    return replace(points.parse(part.points), image=part.image, in_image_units=True)


def check_unscaled(image: str | os.PathLike) -> None:
    """Fiji measures in a TIFF's own unit, and the table does not say which that was."""
    import tifffile

    per_unit = 1.0
    unscaled = contextlib.suppress(OSError, ValueError, KeyError, ZeroDivisionError)  # no such tag
    with unscaled, tifffile.TiffFile(image) as file:
        pixels, units = file.pages.first.tags['XResolution'].value
        per_unit = pixels / units
    if per_unit not in (0, 1, 72):  # ImageJ takes 72 dots an inch for no scale
        raise ScribbleError(
            f'{image} has a scale of {per_unit:g} pixels a unit, so X and Y may not be pixels. '
            + _AS_ROIS
        )
