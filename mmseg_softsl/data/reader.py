"""One reader for every format of scribble file."""

from __future__ import annotations

import contextlib
import os
from functools import cached_property
from pathlib import Path
from typing import Any, Iterator, Sequence

import numpy as np
from PIL import Image

from .conventions import UNLABELLED, check_file, check_size
from .errors import Option, ScribbleError, reading
from .formats import SHAPE_SUFFIXES
from .formats.fiji_points import check_unscaled
from .formats.rasterise import find_drawing, paint, warn_of_unused
from .formats.refused import refusal_by_name
from .imageio.alignment import check_georeference
from .imageio.images import image_size
from .imageio.suffixes import is_array_file
from .imageio.volumes import is_volume
from .masks import decoding
from .masks.classify import classify
from .masks.label_volume import LabelVolume
from .masks.value_map import Meaning
from .reader_options import READER_OPTIONS, ReaderOptions
from .shapes import Drawing
from .shorten import shorten

__all__ = ['READER_OPTIONS', 'Reader', 'check_file', 'read_scribbles']

_EXIF_ORIENTATION = 0x0112
_TO_UPRIGHT = {  # by the tag's value, for those that swap height and width
    5: 'mirrored from left to right and then turned 90° anticlockwise',
    6: 'turned 90° clockwise',
    7: 'mirrored from left to right and then turned 90° clockwise',
    8: 'turned 90° anticlockwise',
}


def exif_orientation(image: str | os.PathLike) -> int:
    """1 for an image that is stored upright; 5 to 8 swap its height and width."""
    with Image.open(image) as picture:
        return picture.getexif().get(_EXIF_ORIENTATION, 1)


class Reader(ReaderOptions):
    """How to read a dataset's scribble files. Its arguments are the fields of `ReaderOptions`."""

    @cached_property
    def meaning(self) -> Meaning:
        return Meaning(self)

    def read(
        self,
        path: str | os.PathLike,
        image: str | os.PathLike | None = None,
        size: Sequence[int] | None = None,
        *,
        entry: str | None = None,
        slice: int | None = None,
    ) -> np.ndarray:
        """See `read_scribbles`. `entry` is an image's very name in a file of a whole set."""
        path = Path(path)
        with reading(path):
            if refusal_by_name(path):
                raise ScribbleError(refusal_by_name(path))
            volume = LabelVolume(path, image, self.meaning) if is_volume(path) else None
            if size is None and image is not None and os.path.exists(image):
                check_georeference(Path(image), path)
                if volume and is_array_file(image):
                    volume.check()
                else:
                    size = image_size(image)
            if volume:
                labels = volume.read(slice)
                _check_fit(labels.shape, size, image)
                return shorten(labels, self.length)
            if path.suffix.lower() in SHAPE_SUFFIXES:
                if slice:
                    raise ScribbleError(f'it annotates a flat image, so it has no slice {slice}.')
                return self._read_text(path, image, entry, size)
            pixels = decoding.load(path, slice, self.key, self.axes)
            _check_fit(pixels.values.shape[:2], size, image)
            return shorten(classify(pixels, self.meaning, image), self.length)

    def count_slices(self, path: str | os.PathLike, image: str | os.PathLike | None = None) -> int:
        """1 for anything but a volume. One that is cropped has as many as its image."""
        return LabelVolume(Path(path), image, self.meaning).slices if is_volume(path) else 1

    def read_slices(
        self, path: str | os.PathLike, image: str | os.PathLike | None = None
    ) -> Iterator[np.ndarray]:
        return (self.read(path, image, slice=n) for n in range(self.count_slices(path, image)))

    def scribbled_slices(
        self, path: str | os.PathLike, image: str | os.PathLike | None = None
    ) -> list[int]:
        slices = enumerate(self.read_slices(path, image))
        return [n for n, labels in slices if (labels != UNLABELLED).any()]

    def as_stored(self, labels: np.ndarray) -> np.ndarray:
        """Undo `values`, `raw_ids` and `reduce_zero_label`, for files that this reader reads."""
        return self.meaning.as_stored(labels)

    def _read_text(
        self, path: Path, image: Any, entry: str | None, size: Sequence[int] | None
    ) -> np.ndarray:
        drawing, numbered = find_drawing(path, image, entry, self.meaning, size)
        canvas = drawing.size or size
        if canvas is None:
            raise ScribbleError(
                'it does not state the size of its image. Give ', Option('image'), '.'
            )
        check_size(*canvas)
        check_drawing(drawing, size, image)
        warn_of_unused(drawing, self)
        return paint(numbered, canvas, self)


def check_drawing(drawing: Drawing, size: Sequence[int] | None, image: Any) -> None:
    """Refuse shapes whose coordinates are not the pixels of an image of this size."""
    if drawing.size:
        _check_fit(drawing.size, size, image, drawing)
    if drawing.in_image_units and image is not None:
        check_unscaled(image)


def _turn_of(image: Any) -> str:
    """What loading does to an image whose tag swaps its height and width; else nothing."""
    with contextlib.suppress(OSError):  # a form that Pillow does not read
        return _TO_UPRIGHT.get(exif_orientation(image), '') if image else ''
    return ''


def _cure_for_size(swapped: bool, image: Any, drawing: Drawing | None) -> str:
    turn = _turn_of(image) if swapped else ''
    if turn:
        cause = f'The image is loaded {turn}, by its EXIF tag. '
        if drawing is None:
            return f'{cause}Do the same to the labels.'
        return cause + (
            drawing.cure_if_turned
            or 'If your tool did not show it so, remove the tag and leave the pixels as they are. '
            'If it did, the export is wrong: export another format.'
        )
    if swapped:
        return 'If one of them was turned, turn the image until it lies as it did when annotated.'
    if drawing is None:
        return 'Annotate the image that is trained on, or resize the labels by nearest neighbour.'
    return 'Train on the image that was annotated, or annotate this one.'


def _check_fit(
    found: Sequence[int], size: Sequence[int] | None, image: Any, drawing: Drawing | None = None
) -> None:
    if size is None or tuple(found) == tuple(size):
        return
    cure = _cure_for_size(tuple(found) == tuple(size)[::-1], image, drawing)
    raise ScribbleError(
        f'its size is {found[1]}×{found[0]}, but that of {image or "the image"} is '
        f'{size[1]}×{size[0]}. {cure}'
    )


def read_scribbles(
    path: str | os.PathLike,
    classes: Sequence[str] | None = None,
    *,
    image: str | os.PathLike | None = None,
    size: Sequence[int] | None = None,
    slice: int | None = None,
    **options: Any,
) -> np.ndarray:
    """Read the scribbles of one image or slice, in any format, as H×W uint8 with 255 unlabelled.

    Args:
        image: The annotated image. Its name picks one image from a file of a whole set. If it
            exists, the labels must fit it, and strokes painted on a copy are told from it.
        size: The height and width that the labels must have.
        slice: Which slice of a volume, from 0.
        options: Those of `Reader`.

    Raises:
        ScribbleError: The file is damaged or ambiguous. The message names it and the cure.
    """
    return Reader(classes, **options).read(path, image, size, slice=slice)
