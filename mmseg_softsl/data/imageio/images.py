"""Images in their files' own values: any depth, any number of bands."""

from __future__ import annotations

import contextlib
import os
import warnings
from pathlib import Path
from typing import Any, Iterator, NamedTuple

import cv2
import numpy as np
from PIL import Image

from ..conventions import MAX_PIXELS, check_size
from ..errors import ErrorKind, ScribbleError, message_of
from .axes import upright
from .channel_files import channel_paths
from .intensity import SAMPLE, some_pixels
from .suffixes import is_array_file, suffix_of
from .tiff_files import TIFF_SUFFIXES
from .volumes import header_of, naming, open_volume

_EXIF_ORIENTATION = 0x0112

# mmseg's loader decodes with OpenCV, which warns of each GeoTIFF tag of each image that it reads.
# OpenCV has no finer switch than its level. Its own variable brings the warnings back.
if 'OPENCV_LOG_LEVEL' not in os.environ:
    _logging: Any = getattr(cv2.utils, 'logging', cv2)  # where it is depends on the version
    _logging.setLogLevel(min(_logging.getLogLevel(), 2))  # errors only


class _Opened(NamedTuple):
    picture: Image.Image
    orientation: int


@contextlib.contextmanager
def _opened(path: str | os.PathLike) -> Iterator[_Opened]:
    """A picture that is within the limit and not yet decoded."""
    with naming(path), warnings.catch_warnings():
        warnings.simplefilter('ignore', Image.DecompressionBombWarning)  # ours is the limit
        try:
            picture = Image.open(path)
        except Image.DecompressionBombError:
            raise ScribbleError(
                f'it is past the limit of {MAX_PIXELS:,} pixels. Cut it into tiles.',
                kind=ErrorKind.TOO_LARGE,
            ) from None
        with picture:
            check_size(picture.height, picture.width)
            # Asking a PNG for a tag that it has not shown would decode it.
            tags = picture.getexif() if 'exif' in picture.info else {}
            yield _Opened(picture, tags.get(_EXIF_ORIENTATION, 1))


class PictureHeader(NamedTuple):
    size: tuple[int, int]  # upright
    orientation: int
    alpha: int | None  # the band of `read_image` that holds its opacity


def picture_header(path: str | os.PathLike) -> PictureHeader:
    with _opened(path) as (picture, orientation):
        size = picture.size if orientation in (5, 6, 7, 8) else picture.size[::-1]
        keyed = 'transparency' in picture.info and picture.mode in ('P', 'RGB')
        alpha = 3 if keyed else {'LA': 1, 'RGBA': 3}.get(picture.mode)
        return PictureHeader(size, orientation, alpha)


def image_size(path: str | os.PathLike) -> tuple[int, int]:
    """The upright height and width of an image or a slice, from its header. It guards the limit."""
    if is_array_file(path):
        return open_volume(path, unclear='slices').size
    return picture_header(path).size


def check_limit(path: str | os.PathLike) -> None:
    """Refuse an image that is too large before any loader decodes it. Other faults are theirs."""
    try:
        image_size(path)
    except (ScribbleError, OSError) as error:
        if message_of(error).kind is ErrorKind.TOO_LARGE:
            raise


def is_opacity(pixels: np.ndarray) -> bool:
    """Whether the last band of …×C looks like opacity: where it is not 0, it is nearly all full."""
    pixels = some_pixels(pixels, SAMPLE)
    shown = pixels[:, -1][pixels[:, -1] > 0]
    if not shown.size:  # a blank tile beyond the edge of a mosaic, or else an empty channel
        return bool((pixels == pixels[0]).all())
    return bool(np.isin(shown, (255, 65535)).mean() > 0.9)


def has_alpha(path: str | os.PathLike, pixels: np.ndarray) -> bool:
    """Whether the last band of a file's n×C pixels is only opacity."""
    if pixels.shape[1] not in (2, 4):
        return False
    last = pixels[:, -1]
    opaque = (last == last[0]).all() and last[0] in (255, 65535)
    # An array file's last band may as well be a saturated measurement.
    if is_array_file(path):
        declared = suffix_of(path) in TIFF_SUFFIXES and header_of(path).alpha is not None
        return bool(opaque or (declared and is_opacity(pixels)))
    return bool(opaque or np.isin(last, (0, 255, 65535)).mean() > 0.9)


def _read_picture(path: str | os.PathLike) -> np.ndarray:
    with _opened(path) as (picture, orientation):
        # Pillow would cut 16-bit colour to 8 bits.
        pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
        if pixels is None:
            raise ScribbleError('it is truncated or no image. Copy or export it again.')
        pixels = np.atleast_3d(pixels)
        if pixels.shape[2] >= 3:
            pixels = pixels[
                ..., [0, 3] if picture.mode == 'LA' else [2, 1, 0, 3][: pixels.shape[2]]
            ]
    return np.ascontiguousarray(upright(pixels, orientation))


def read_image(
    path: str | os.PathLike,
    slice: int | None = None,
    *,
    key: str | None = None,
    pages: str | None = None,
    axes: str | None = None,
    channel_files: int | None = None,
) -> np.ndarray:
    """Read an image, or one slice of a volume, as H×W×C in the file's own values and band order.

    Colour is RGB, and no-data stays as it is stored. An orientation tag is obeyed.

    Args:
        slice: Which slice of a volume, from 0.
        key: Which array of an HDF5 file, if it is not called 'image'.
        pages: 'channels' or 'slices', for a file whose third axis could be either.
        axes: The meaning of every stored axis, such as 'YXZ' or 'CZYX'.
        channel_files: How many files hold the channels, as nnU-Net's `_0000`, `_0001`, … do.

    Raises:
        ScribbleError: The file is damaged, ambiguous or too large. The message gives the cure.
    """
    if is_array_file(path):
        unclear = None if slice is None else 'slices'
        volume = open_volume(path, key, pages, axes, unclear=unclear, channel_files=channel_files)
        return volume.read(slice)
    if slice:
        raise ScribbleError(f'it is one flat image, so it has no slice {slice}.', path=path)
    files = channel_paths(path, channel_files)
    parts = [_read_picture(file) for file in files]
    for file, part in zip(files, parts):
        if part.shape[:2] != parts[0].shape[:2]:
            raise ScribbleError(
                f'it is a channel of {path}, but of another size. Resize it.', path=file
            )
    return parts[0] if len(parts) == 1 else np.concatenate(parts, -1)


def image_files(path: str | os.PathLike, channel_files: int | None = None) -> list[Path]:
    """All that an image is read from: its channels, the files of a series, or detached data."""
    files = []
    for each in channel_paths(path, channel_files):
        files += [] if each.is_dir() else [each]
        if each.is_dir() or suffix_of(each) == '.mhd':
            files += header_of(each).data_files
    return files
