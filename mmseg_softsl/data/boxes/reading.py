"""Reading an image's boxes, from any format that holds shapes."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple, Sequence

import numpy as np

from ..errors import ErrorKind, Message, ScribbleError, reading, warn
from ..formats import documents, yolo
from ..formats.rasterise import BOXES, find_drawing, warn_of_unused
from ..imageio.images import image_size
from ..pairing import Pair, Pairs, find_pairs
from ..pairing.listing import BOX_SUFFIXES
from ..reader import Reader, check_drawing
from ..shapes import Shape

MOST_BOXES = 100_000  # in one image


class Box(NamedTuple):
    """A rectangle, which may be turned. Pixel (0, 0) covers [0, 1) × [0, 1)."""

    label: int  # its class; UNLABELLED for a place about which nothing is said
    corners: np.ndarray  # 4×2, as x and y, in order around it
    tight: bool = True  # whether its class touches all four sides


def find_box_pairs(
    images: Path,
    boxes: Path,
    img_suffix: str | None = None,
    box_suffix: str | None = None,
    encoding: str | None = None,
) -> Pairs:
    """As `find_pairs`, among the files that may hold boxes. Some image must have one."""
    if boxes.suffix.lower() in yolo.YAML_SUFFIXES:
        fault = "it only names the classes. Give the folder of YOLO's text files, such as labels."
        raise ScribbleError(fault, path=boxes)
    try:
        pairs = find_pairs(images, boxes, img_suffix, box_suffix, encoding, BOX_SUFFIXES)
        if not pairs.matched:
            cure = pairs.advice() or 'Name the files after their images, and check the path.'
            raise ScribbleError(f'No image in {images} has boxes in {boxes}. ', cure)
    except ScribbleError as error:
        raise ScribbleError(error.message.with_names({'seg_map_suffix': 'box_suffix'})) from None
    return pairs


def joined(boxed: Pairs, drawn: Pairs) -> Pairs:
    """Each image with its scribble file, or for want of one with its box file."""
    sources = {**dict(boxed.matched), **dict(drawn.matched)}
    return Pairs(
        [Pair(*each) for each in sorted(sources.items())],
        [image for image in drawn.unscribbled if image not in sources],
        list(dict.fromkeys([*drawn.orphans, *boxed.orphans])),
    )


def box_reader(reader: Reader) -> Reader:
    """Boxes name their classes, so no option on the values of label images holds for them."""
    skip = [name for name in reader.skip if name not in (BOXES, 'bbox')]
    return Reader(reader.classes, skip=skip, encoding=reader.encoding)


def require_names(path: Path, encoding: str | None) -> None:
    """YOLO's numbers leave out the background, so they cannot be taken for those of the classes."""
    if path.suffix.lower() == yolo.SUFFIX and yolo.find_names(path, encoding) is None:
        documents(path, encoding)  # it may be no label file at all
        raise ScribbleError(
            "YOLO's numbers need their names. Put the set's data.yaml, or a classes.txt with a "
            'name on each line, into this folder or one just above it.',
            path=path.parent,
        )


def _within(shape: Shape, size: Sequence[int]) -> np.ndarray | None:
    """Its corners. An upright box is cut to the image, and holds at least one pixel's centre."""
    low, high, limit = shape.points.min(0), shape.points.max(0), np.array(size[::-1])
    if (high < 0).any() or (low >= limit).any():
        return None
    if np.abs(shape.points[1] - shape.points[0]).min() > 1e-6:
        return shape.points
    low = np.rint(low).clip(0, limit - 1)
    (left, top), (right, bottom) = low, np.rint(high).clip(low + 1, limit)
    return np.array([[left, top], [right, top], [right, bottom], [left, bottom]])


def read_boxes(
    reader: Reader,
    path: str | os.PathLike,
    image: str | os.PathLike | None = None,
    size: Sequence[int] | None = None,
    entry: str | None = None,
) -> list[Box]:
    """The rectangles of one image, and a box around each of its other regions.

    Args:
        reader: A `box_reader`.
        size: The height and width of the image. By default, its file's.
    """
    path, boxes = Path(path), []
    size = size or image_size(image)  # type: ignore[arg-type]
    with reading(path):
        require_names(path, reader.encoding)
        drawing, numbered = find_drawing(path, image, entry, reader.meaning, size, boxes=True)
        if len(numbered) > MOST_BOXES:
            fault = f'it has more than {MOST_BOXES:,} boxes on one image. Cut that into tiles.'
            raise ScribbleError(fault, kind=ErrorKind.TOO_LARGE)
        check_drawing(drawing, size, image)
        warn_of_unused(drawing, reader)
        for label, shape in numbered:
            corners = _within(shape, size)
            if corners is None:
                warn(Message(f'a {shape.label!r} box lies outside the image.'))
            else:
                boxes.append(Box(label, corners, not shape.loose))
    return boxes
