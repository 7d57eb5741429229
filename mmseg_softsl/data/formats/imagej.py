"""ImageJ's ROIs: one in a `.roi` file, or the ROI Manager's set in a `.zip`."""

from __future__ import annotations

import re
import struct
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any, Iterator, NamedTuple

import numpy as np

from ..conventions import MAX_FILE_BYTES
from ..errors import ErrorKind, ScribbleError
from ..names import image_key
from ..shapes import (
    NAMED_AS_FILE,
    Drawing,
    Shape,
    as_points,
    box,
    check_one_slice,
    clicks,
    ellipse,
)
from .refused import not_read

_LINES = ('LINE', 'POLYLINE', 'FREELINE')
_POLYGONS = ('POLYGON', 'FREEHAND', 'TRACED')
_OVERLAYS = ('TEXT', 'ARROW', 'IMAGE')
_SPLINE_POINTS = 16  # between two nodes


class RoiSet(NamedTuple):
    rois: list  # of roifile's ImagejRoi
    own_name: str  # of a file that holds a single one


def _unpacked(path: Path) -> dict[str, bytes]:
    with zipfile.ZipFile(path) as archive:
        members = [
            member
            for member in archive.infolist()
            if member.filename.lower().endswith('.roi')
            and not PurePosixPath(member.filename).name.startswith('._')  # macOS adds these
        ]
        if not members:
            raise ScribbleError(not_read('an archive', 'Unpack it.'))
        if sum(member.file_size for member in members) > MAX_FILE_BYTES:
            raise ScribbleError(
                f'unpacked, it is past the limit of {MAX_FILE_BYTES >> 20} MiB. Save fewer ROIs.',
                kind=ErrorKind.TOO_LARGE,
            )
        return {member.filename: archive.read(member) for member in members}


def _decode(name: str, content: bytes) -> Any:
    try:
        from roifile import ImagejRoi
    except ImportError:
        raise ScribbleError(
            'reading it needs roifile. Run `pip install roifile`, which the extra [imagej] brings.'
        ) from None
    # roifile would take a file that is cut short of its second header for a nameless ROI.
    second_header = int.from_bytes(content[60:64], 'big')
    if second_header:
        name_at, letters = struct.unpack_from('>ii', content, second_header + 16)
        if name_at + 2 * letters > len(content):
            raise ValueError('it is cut short')
    roi = ImagejRoi.frombytes(content)
    roi.name = roi.name or PurePosixPath(name).stem
    return roi


def load(path: Path) -> RoiSet:
    try:
        if path.suffix.lower() == '.roi':
            return RoiSet([_decode(path.name, path.read_bytes())], path.stem)
        return RoiSet([_decode(*member) for member in _unpacked(path).items()], '')
    except ScribbleError:
        raise
    except (
        ValueError, TypeError, RuntimeError, EOFError, OSError,
        struct.error, zlib.error, zipfile.BadZipFile,
    ) as error:  # fmt: skip
        raise ScribbleError(f'it is truncated or holds no ROIs ({error}). Save it again.') from None


def recognise(content: Any) -> bool:
    return isinstance(content, RoiSet)


def given_name(name: str) -> str:
    """Without the position, such as 0120-0345, by which the ROI Manager names a new ROI."""
    return re.sub(r'(^|-)\d{4,}(-\d{4,}){1,2}(-\d+)?$', '', name.strip())


def class_names(names: list[str]) -> list[str]:
    """ImageJ keeps names apart as soil, soil-1 and soil-2."""
    given = list(map(given_name, names))
    known = set(given)
    stems = [re.sub(r'-\d{1,3}$', '', name) for name in given]
    return [stem if stem in known else name for name, stem in zip(given, stems)]


def _spline(nodes: np.ndarray, closed: bool) -> np.ndarray:
    """The file holds only the nodes. ImageJ spaces them by the roots of their distances."""
    from scipy.interpolate import CubicSpline

    nodes = np.concatenate([nodes, nodes[:1]]) if closed else nodes
    steps = np.sqrt(np.linalg.norm(np.diff(nodes, axis=0), axis=1)).clip(0.001)
    places = np.concatenate([[0], steps.cumsum()])
    curve = CubicSpline(places, nodes, bc_type='periodic' if closed else 'natural')
    return as_points(curve(np.linspace(0, places[-1], _SPLINE_POINTS * len(nodes))))


def _vertices(roi: Any) -> np.ndarray:
    points = as_points(roi.coordinates())
    if roi.options & type(roi.options).SPLINE_FIT and len(points) > 2:
        points = _spline(points, closed=roi.roitype.name in _POLYGONS)
    # Whole coordinates are the corners of pixels for an area, but their centres for the others.
    return points if roi.roitype.name in _POLYGONS else points + 0.5


def _within_bounds(roi: Any) -> np.ndarray:
    """The outline of an oval, or of a rectangle whose corners may be round."""
    corners = as_points([[roi.left, roi.top], [roi.right, roi.bottom]])
    if roi.subpixelrect:
        corners = as_points([[roi.xd, roi.yd], [roi.xd + roi.widthd, roi.yd + roi.heightd]])
    centre, half = corners.mean(0), (corners[1] - corners[0]) / 2
    if roi.roitype.name == 'OVAL':
        return ellipse(centre, half)
    if not roi.rounded_rect_arc_size:
        return box(corners)
    radii = np.minimum(roi.rounded_rect_arc_size / 2, half)
    arcs = ellipse(np.zeros(2), radii)
    return centre + arcs + np.where(arcs < 0, -1, 1) * (half - radii)


def _composite(label: str, roi: Any) -> Shape:
    try:
        outlines = [as_points(each) for each in roi.coordinates(multi=True) if len(each)]
    except RuntimeError:  # roifile reads no curves
        return Shape(label, 'curved composite')
    outlines.sort(key=lambda outline: -np.ptp(outline, axis=0).prod())
    return Shape(label, 'area', outlines[0], exact=True, holes=tuple(outlines[1:]))


def _shapes(label: str, roi: Any, by_counter: bool) -> Iterator[Shape]:
    kind = roi.roitype.name
    if roi.subtype.name in _OVERLAYS:
        yield Shape(label, roi.subtype.name.lower())
    elif roi.composite:
        yield _composite(label, roi)
    elif kind == 'POINT':
        counters = [0] * roi.n_coordinates if roi.counters is None else roi.counters.tolist()
        if by_counter or len(set(counters)) > 1:
            for counter, point in zip(counters, _vertices(roi)):
                yield from clicks(str(counter), point[None])
        else:
            yield from clicks(label, _vertices(roi))
    elif kind in _LINES:
        yield Shape(label, 'stroke', _vertices(roi))
    elif kind in _POLYGONS:
        yield Shape(label, 'area', _vertices(roi), exact=True)
    elif kind in ('RECT', 'OVAL'):
        yield Shape(label, 'area', _within_bounds(roi), exact=True)
    else:
        yield Shape(label, str(kind).lower())


def _check_flat(rois: list) -> None:
    """A position of 0 means every slice."""
    for axis in 'z_position', 't_position':
        check_one_slice(filter(None, (getattr(roi, axis) for roi in rois)))
    pages = [roi.position for roi in rois if not roi.c_position]
    for roi in rois:
        pages += [] if roi.counter_positions is None else roi.counter_positions.tolist()
    check_one_slice(page for page in pages if page > 0)


def parse(content: RoiSet) -> Drawing:
    rois, own_name = content
    _check_flat(rois)
    names = class_names([roi.name for roi in rois])
    # Saving a selection names it after its file, which is named after the image.
    as_file = bool(own_name) and image_key(rois[0].name) == image_key(own_name)
    labels = [
        str(roi.group) if roi.group and (as_file or not name) else name
        for name, roi in zip(names, rois)
    ]
    by_counter = not any(labels) or (as_file and not rois[0].group)
    shapes = [s for label, roi in zip(labels, rois) for s in _shapes(label, roi, by_counter)]
    if as_file and by_counter and rois[0].roitype.name != 'POINT':
        shapes = [replace(shape, unused=NAMED_AS_FILE) for shape in shapes]
    return Drawing('', None, shapes)
