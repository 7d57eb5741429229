"""Vector shapes, and how they become pixels. Pixel (0, 0) covers [0, 1) × [0, 1)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, Iterable, Iterator, Sequence

import cv2
import numpy as np

from .conventions import AS_NUMBERS, check_size
from .errors import ScribbleError

MAX_COORDINATE = 1e6
_SKEW = 0.02  # the cosine up to which a corner is square, as coordinates are rounded
DRAWABLE = ('stroke', 'area', 'bitmap')
# Why a shape gives no labels.
NO_CLASS = 'no class'
NO_COORDINATES = 'no coordinates'
EMPTY_MASK = 'an empty mask'
NAMED_AS_FILE = "no class, only its file's name"


@dataclass(frozen=True)
class Shape:
    """An open 'stroke' (a click if it has one point), a filled 'area', or a 'bitmap' at a corner.

    Any other kind is the file's own name for something that cannot be drawn.
    """

    label: str
    kind: str
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))  # n×2, as x and y
    bitmap: Any = None
    exact: bool = False  # an area takes the pixels whose centres it holds, not its whole outline
    holes: tuple[np.ndarray, ...] = ()  # further outlines of an exact area; each inverts its inside
    layer: float = 0  # where the format orders its shapes, the higher lies on top
    unused: str = ''  # the reason, if it is not to be drawn
    loose: bool = False  # of a 'bbox': whether its object need not touch all four sides


@dataclass(frozen=True)
class Drawing:
    """The shapes on one image."""

    image: str
    size: tuple[int, int] | None  # height, width
    shapes: list[Shape]
    place: str = ''  # where the tool shows them, such as 'task 7'
    in_image_units: bool = False  # the coordinates are pixels only if the image has no scale
    cure_if_turned: str = ''  # for a size that ignores the image's EXIF tag
    relative: bool = False  # the coordinates are shares of the image's width and height


def as_label(name: Any) -> str:
    return '' if name is None else str(name)


def unused(label: str, reason: str) -> Shape:
    return Shape(label, 'unused', unused=reason)


def check_one_slice(slices: Iterable[object]) -> None:
    if len(set(slices)) > 1:
        raise ScribbleError(
            f'its shapes lie in several slices. Draw them into a label volume, {AS_NUMBERS}.'
        )


def as_points(values: Any) -> np.ndarray:
    points = np.array(values, dtype=float)
    if points.ndim != 2 or points.shape[1] != 2 or not len(points):
        raise ScribbleError(
            f'a shape has no x, y points ({str(values)[:60]}). Delete or redraw it.'
        )
    if not (np.abs(points) <= MAX_COORDINATE).all():
        raise ScribbleError(
            f'a coordinate is not a number within ±{MAX_COORDINATE:,.0f}. Redraw that shape.'
        )
    return points


def as_size(height: Any, width: Any) -> tuple[int, int] | None:
    if height is None or width is None:
        return None
    check_size(float(height), float(width))  # type: ignore[arg-type]
    return int(float(height)), int(float(width))


def clicks(label: str, points: np.ndarray) -> Iterator[Shape]:
    return (Shape(label, 'stroke', point[None]) for point in points)


def box(corners: np.ndarray) -> np.ndarray:
    (left, top), (right, bottom) = corners
    return np.array([[left, top], [right, top], [right, bottom], [left, bottom]])


def bbox(label: str, corners: np.ndarray, loose: bool = False) -> Shape:
    """A detector's box. It also holds what is not the object, so it cannot be drawn."""
    return Shape(label, 'bbox', box(corners), exact=True, loose=loose)


def is_box(shape: Shape) -> bool:
    """Whether it is a detector's box, or an area that is a rectangle at any angle."""
    points = shape.points
    if shape.kind != 'area' or shape.holes or len(points) not in (4, 5):
        return shape.kind == 'bbox'
    sides = np.roll(points[:4], -1, 0) - points[:4]
    lengths = np.hypot(*sides.T)
    products = np.abs((sides * np.roll(sides, 1, 0)).sum(1))
    square = (products < _SKEW * lengths * np.roll(lengths, 1)).all()
    return bool(square and (points[4:] == points[0]).all())


def as_box(shape: Shape) -> Shape:
    """A rectangle or the bounds of a region as a 'bbox', with its sides between pixels."""
    points = shape.points
    if shape.kind == 'bitmap' and shape.bitmap.any():
        left, top, width, height = cv2.boundingRect(np.ascontiguousarray(shape.bitmap, np.uint8))
        low = np.floor(points[0]) + np.array([left, top])
        return bbox(shape.label, np.array([low, low + np.array([width, height])]))
    if shape.kind != 'area':
        return shape
    if is_box(shape) and np.abs(points[1] - points[0]).min() > 1e-6:  # it is turned
        return replace(shape, kind='bbox', points=points[:4])
    low, high = points.min(0), points.max(0)
    return bbox(shape.label, np.array([low, high] if shape.exact else np.floor([low, high + 1])))


def at_size(drawing: Drawing, size: Sequence[int]) -> Drawing:
    """In pixels of an image of this height and width."""
    if not drawing.relative:
        return drawing
    scaled = [replace(shape, points=shape.points * size[::-1]) for shape in drawing.shapes]
    return replace(drawing, shapes=scaled, relative=False)


def ellipse(centre: np.ndarray, radii: Any) -> np.ndarray:
    angles = np.linspace(0, 2 * np.pi, 360, endpoint=False)
    return centre + np.stack([np.cos(angles), np.sin(angles)], 1) * radii


def turned(outline: np.ndarray, degrees: Any, pivot: np.ndarray) -> np.ndarray:
    """Clockwise, as the image is seen."""
    angle = np.radians(float(degrees))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return as_points((outline - pivot) @ turn + pivot)


def from_runs(runs: Any, pixels: int) -> np.ndarray:
    """Zeros and ones, in turn, for so many pixels each."""
    if sum(runs) != pixels or min(runs) < 0:
        raise ScribbleError('the runs of a mask do not fill its box. Export it again.')
    return np.repeat((np.arange(len(runs)) % 2).astype(np.uint8), runs)


def cropped(label: str, mask: np.ndarray) -> Iterator[Shape]:
    """A mask of the whole image as a bitmap no larger than it need be."""
    left, top, width, height = cv2.boundingRect(np.ascontiguousarray(mask, np.uint8))
    if width:
        bitmap = np.array(mask[top : top + height, left : left + width], np.uint8, order='C')
        yield Shape(label, 'bitmap', as_points([[left, top]]), bitmap)
    else:
        yield unused(label, EMPTY_MASK)


def disc(width: int) -> np.ndarray:
    across = np.arange(width) - (width - 1) / 2
    return (np.hypot(*np.meshgrid(across, across)) <= width / 2).astype(np.uint8)


def shortened(shape: Shape, ratio: float) -> Shape:
    """The middle part of a stroke, by length. Other shapes stay whole."""
    if shape.kind != 'stroke' or ratio >= 1:
        return shape
    along = np.concatenate([[0], np.linalg.norm(np.diff(shape.points, axis=0), axis=1).cumsum()])
    start, end = along[-1] * (1 - ratio) / 2, along[-1] * (1 + ratio) / 2
    stops = np.concatenate([[start], along[(along > start) & (along < end)], [end]])
    return replace(shape, points=np.stack([np.interp(stops, along, v) for v in shape.points.T], 1))


def _enclosed(outline: np.ndarray) -> float:
    (x, y), (next_x, next_y) = outline.T, np.roll(outline, -1, 0).T
    return abs(float(x @ next_y - y @ next_x)) / 2


def measure(shape: Shape) -> float:
    """The length of a stroke, or the area of a region."""
    if shape.kind == 'stroke':
        return float(np.linalg.norm(np.diff(shape.points, axis=0), axis=1).sum())
    if shape.kind == 'bitmap':
        return float(np.count_nonzero(shape.bitmap))
    return _enclosed(shape.points) - sum(map(_enclosed, shape.holes))


def _fill_centres(ink: np.ndarray, outlines: list[np.ndarray]) -> None:
    """A centre is inside if an odd number of edges cross its row to the left of it."""
    height, width = ink.shape
    for outline in outlines:
        for (x0, y0), (x1, y1) in zip(outline, np.roll(outline, 1, 0)):
            rows = np.arange(*np.ceil(np.sort([y0, y1]) - 0.5).clip(0, height).astype(int))
            if len(rows):
                crossings = np.ceil(x0 + (rows + 0.5 - y0) * (x1 - x0) / (y1 - y0) - 0.5).clip(0)
                ink[rows[crossings < width], crossings[crossings < width].astype(int)] ^= 1
    np.bitwise_xor.accumulate(ink, 1, out=ink)


def pixels_of(shape: Shape, canvas: Sequence[int], width: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns that a shape covers on a canvas of this height and width."""
    points = np.floor(np.concatenate([shape.points, *shape.holes]) + 1e-9).astype(np.int32)
    size = np.array(canvas[::-1])
    extent = shape.bitmap.shape[::-1] if shape.kind == 'bitmap' else 1
    # Work on the shape's surroundings alone, which reach past the border by a stroke's width.
    low = np.maximum(points.min(0), 0) - width
    high = np.minimum(points.max(0) + extent, size) + width
    if (high <= low).any():
        return np.zeros(0, int), np.zeros(0, int)
    ink = np.zeros((high - low)[::-1], np.uint8)
    local = (points[: len(shape.points)] - low).astype(np.int32)
    if shape.kind == 'bitmap':
        shift = np.array([[1, 0, local[0, 0]], [0, 1, local[0, 1]]], float)
        ink[:] = cv2.warpAffine(shape.bitmap, shift, ink.shape[::-1], flags=cv2.INTER_NEAREST)
    elif shape.kind == 'area':
        if shape.exact:
            _fill_centres(ink, [outline - low for outline in (shape.points, *shape.holes)])
        if not ink.any() and not shape.holes:  # an area too thin to hold a centre is not lost
            cv2.fillPoly(ink, [local], (1,))
    else:
        # OpenCV's own thick lines are wider than asked for.
        cv2.polylines(ink, [np.concatenate([local[:1], local])], False, (1,))
        ink[:] = cv2.dilate(ink, disc(width))
    rows, columns = np.nonzero(ink)
    rows, columns = rows + low[1], columns + low[0]
    inside = (rows >= 0) & (rows < size[1]) & (columns >= 0) & (columns < size[0])
    return rows[inside], columns[inside]


def draw(labels: np.ndarray, shape: Shape, value: int, width: int) -> bool:
    """Paint a shape over the labels. Return whether any of it fell inside."""
    rows, columns = pixels_of(shape, labels.shape, width)
    labels[rows, columns] = value
    return bool(len(rows))
