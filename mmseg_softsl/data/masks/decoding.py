"""Label images: from however they were saved to the numbers or colours that they hold."""

from __future__ import annotations

import io
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple, Sequence, Tuple, Union

import cv2
import numpy as np
from PIL import Image, ImageOps

from ..conventions import MAX_PIXELS, UNLABELLED, check_file, check_size
from ..errors import ErrorKind, Message, Option, ScribbleError
from ..imageio.suffixes import is_array_file
from ..imageio.volumes import Volume, is_volume, open_volume

Colour = Sequence[int]
Value = Union[int, Tuple[int, ...], str]  # a number, a colour, or EMPTY

_STRIP = 2**22  # pixels
EMPTY = 'transparent'  # or NaN
SMOOTHED = 'Draw with a hard pencil, resize by nearest neighbour, and save as PNG.'


def _code(colours: np.ndarray) -> np.ndarray:
    """Each colour, of up to 16 bits a band, as one number."""
    red, green, blue = (colours[..., band].astype(np.int64) for band in range(3))
    return red << 32 | green << 16 | blue


class Pixels(NamedTuple):
    """What a label image stores, before it is given a meaning."""

    values: np.ndarray  # H×W whole numbers, or H×W×3 colours
    drawn: np.ndarray | None = None  # false where it is transparent or NaN
    table: np.ndarray | None = None  # the colour of each number, in a palette image
    lossy: str = ''  # the format, if that changes values

    def _codes(self) -> np.ndarray:
        return _code(self.values) if self.values.ndim == 3 else self.values

    def _strips(self) -> list[Pixels]:
        """Of a large image, since codes and indices take eight bytes a pixel. Else empty."""
        rows = max(_STRIP // max(self.values.shape[1], 1), 1)
        parts = [slice(top, top + rows) for top in range(0, len(self.values), rows)]
        return [
            Pixels(self.values[part], None if self.drawn is None else self.drawn[part])
            for part in (parts if len(parts) > 1 else ())
        ]

    def tally(self) -> Counter[Value]:
        """How many pixels hold each value."""
        if self._strips():
            return sum((strip.tally() for strip in self._strips()), Counter())
        codes = self._codes()
        codes = codes.ravel() if self.drawn is None else codes[self.drawn]
        found: Counter[Value] = Counter()
        if self.drawn is not None and len(codes) < self.drawn.size:
            found[EMPTY] = self.drawn.size - len(codes)
        if len(codes):
            # Scribbles are nearly all one value, which is left out of the sorting.
            sample = np.sort(codes[:: len(codes) // 101 + 1])
            usual = sample[len(sample) // 2]
            rare, counts = np.unique(codes[codes != usual], return_counts=True)
            every = zip([int(usual), *rare.tolist()], [len(codes) - counts.sum(), *counts])
            for code, count in every:
                colour = code >> 32, code >> 16 & 0xFFFF, code & 0xFFFF
                found[colour if self.values.ndim == 3 else code] = int(count)
        return found

    def labels(self, classes: dict[Value, int]) -> np.ndarray:
        """Given the class of every value in the tally."""
        if self._strips():
            return np.concatenate([strip.labels(classes) for strip in self._strips()])
        known = sorted(value for value in classes if value != EMPTY)
        numbers = np.array([*(classes[value] for value in known), UNLABELLED], np.uint8)
        if self.values.dtype == np.uint8 and self.values.ndim == 2:
            labels = cv2.LUT(self.values, numbers[np.searchsorted(known, range(256))])
        else:
            codes = _code(np.reshape(known, (-1, 3))) if self.values.ndim == 3 else known
            labels = numbers[np.searchsorted(codes, self._codes())]
        if self.drawn is not None:
            labels[~self.drawn] = UNLABELLED
        return labels

    def colours(self) -> np.ndarray:
        if self.table is not None:
            return self.table[self.values]
        return self.values if self.values.ndim == 3 else np.dstack([self.values] * 3)


def _open(raw: bytes) -> Image.Image:
    """Open, without yet decoding, a picture that is whole and within the limit."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter('ignore', Image.DecompressionBombWarning)  # ours is the limit
            picture = Image.open(io.BytesIO(raw))
            check_size(picture.height, picture.width)
            picture.verify()
            picture = Image.open(io.BytesIO(raw))
    except Image.DecompressionBombError:
        raise ScribbleError(
            f'it is past the limit of {MAX_PIXELS:,} pixels. Tile it.', kind=ErrorKind.TOO_LARGE
        ) from None
    except ScribbleError:
        raise
    except (OSError, SyntaxError, ValueError, IndexError) as error:
        raise _damaged(error) from None
    if getattr(picture, 'n_frames', 1) > 1 and picture.format != 'MPO':  # a JPEG with a preview
        raise ScribbleError('it holds several frames. Save it as a TIFF stack, or a file for each.')
    return picture


def _loss_of(picture: Image.Image) -> str:
    if 'jpeg' in str(picture.info.get('compression')):
        return 'JPEG'
    return '' if picture.format in ('PNG', 'TIFF', 'BMP', 'GIF') else str(picture.format)


def too_lossy(form: str) -> ScribbleError:
    return ScribbleError(
        f'it is {form} data; JPEG and other lossy compression changes label values. Export the '
        'labels again as PNG. Strokes painted on a photo need their colours, as ',
        Option('values'),
        ', and the photo, as ',
        Option('image'),
        '.',
    )


def open_picture(raw: bytes) -> Image.Image:
    """Open, without yet decoding, a lossless picture that is whole and within the limit."""
    picture = _open(raw)
    if _loss_of(picture):
        raise too_lossy(_loss_of(picture))
    return picture


def _damaged(error: Exception) -> ScribbleError:
    return ScribbleError(f'it is truncated or no image ({error}). Copy or export it again.')


def from_array(values: np.ndarray) -> Pixels:
    """H×W, or H×W×C with one band or three, of any numeric type."""
    values = np.atleast_3d(values)
    if values.shape[2] not in (1, 3):
        raise ScribbleError(
            f'it has {values.shape[2]} bands. Save one band of class numbers.',
        )
    if values.shape[2] == 1 and values.dtype != np.uint8:
        with np.errstate(invalid='ignore'):
            as_bytes = values.astype(np.uint8)
        if np.array_equal(as_bytes, values):  # as is usual, and several times faster
            values = as_bytes
    drawn: Any = None
    if values.dtype.kind == 'f':
        drawn = ~np.isnan(values).any(2)
        values = np.where(drawn[..., None], values, 0).astype(float)
        if not (np.abs(values) < 2**62).all():
            raise ScribbleError('it holds infinite or vast numbers. Save unlabelled pixels as NaN.')
        # Arithmetic in floats leaves whole numbers slightly off.
        if np.abs(values - values.round()).max() > 1e-3:
            raise ScribbleError(f'it holds fractions, so it was interpolated. {SMOOTHED}')
        values = values.round().astype(np.int64)
    if values.shape[2] == 3 and not 0 <= values.min() <= values.max() <= 0xFFFF:
        raise ScribbleError('its three bands are no colours. Save one band of class numbers.')
    return Pixels(values[..., 0] if values.shape[2] == 1 else values, drawn)


def merged(parts: Sequence[tuple[Any, np.ndarray]], canvas: np.ndarray) -> np.ndarray:
    """Paint each value where its mask is true. The smaller wins, so no region buries a stroke."""
    for value, mask in sorted(parts, key=lambda part: -np.count_nonzero(part[1])):
        canvas[mask] = value
    return canvas


def _merged_planes(planes: np.ndarray) -> np.ndarray:
    """H×W×L as H×W. What is commonest in them all is the canvas."""
    pixels = from_array(planes.reshape(len(planes), -1))
    (canvas, _), *others = pixels.tally().most_common()
    values = pixels.values.reshape(planes.shape)
    if pixels.drawn is not None:
        values = np.where(pixels.drawn.reshape(planes.shape), values, np.nan)
    parts = [(value, (values == value).any(2)) for value, _ in others if value != EMPTY]
    return merged(
        parts, np.full(planes.shape[:2], np.nan if canvas == EMPTY else canvas, values.dtype)
    )


def from_volume(volume: Volume, slice: int | None) -> Pixels:
    values = volume.read(slice)
    if volume.layered:
        return from_array(_merged_planes(values))
    if volume.bands not in (1, 3):
        as_slices = Message(
            ' If they are slices, set ', Option('axes', volume.axes.replace('C', 'Z')), '.'
        )
        raise ScribbleError(
            f'it has {volume.bands} bands, and labels have one. If each holds some of the strokes, '
            'in class numbers, merge them with ',
            Option('axes', volume.axes.replace('C', 'L')),
            '.',
            '' if 'Z' in volume.axes else as_slices,
        )
    return from_array(values)


def _needs_tifffile(raw: bytes) -> bool:
    """Pillow lacks most wide types, and turns the numbers over where the file shows 0 as white."""
    import tifffile

    try:
        with tifffile.TiffFile(io.BytesIO(raw)) as file:
            page: Any = file.pages[0]
            wide = page.bitspersample > 16 or page.sampleformat == 3
            return wide or (page.photometric == 0 and 262 in page.tags)
    except Exception:  # Pillow will say what is wrong with it
        return False


def decode(raw: bytes) -> Pixels:
    picture = _open(raw)
    lossy = _loss_of(picture)
    try:
        stored = str([tile[3] for tile in getattr(picture, 'tile', [])])
        picture.load()
        picture = ImageOps.exif_transpose(picture) or picture
    except (OSError, SyntaxError, ValueError) as error:
        raise _damaged(error) from None
    if (
        picture.mode not in ('1', 'L', 'LA', 'P', 'RGB', 'RGBA', 'I', 'F')
        and 'I;16' not in picture.mode
    ):
        raise ScribbleError(f'its colour mode is {picture.mode}. Save it as grey, palette or RGB.')
    pixels, opacity, table = np.array(picture), None, None
    if picture.mode == '1':
        pixels = (pixels != 0).astype(np.uint8)
    if pixels.ndim == 3 and ';16' in stored:  # Pillow would keep only the high bytes
        deep = np.asarray(cv2.imdecode(np.frombuffer(raw, np.uint8), cv2.IMREAD_UNCHANGED))
        pixels = deep[..., [2, 1, 0, 3][: deep.shape[2]]]
    for bits in 2, 4:
        if f'L;{bits}' in stored:  # Pillow stretches these to 0–255
            pixels = pixels // (255 // (2**bits - 1))
    if 'transparency' in picture.info:
        key = picture.info['transparency']
        if picture.mode == 'P':
            opacity = np.array(picture.convert('RGBA'))[..., 3]
        else:
            opacity = (np.atleast_3d(pixels) != key).any(2)
    if pixels.ndim == 3 and pixels.shape[2] in (2, 4):
        pixels, opacity = (
            pixels[..., 0] if pixels.shape[2] == 2 else pixels[..., :3],
            pixels[..., -1],
        )
    if picture.mode == 'P':
        table = np.zeros((256, 3), np.uint8)
        entries = np.reshape(picture.getpalette() or [], (-1, 3))
        table[: len(entries)] = entries
    if opacity is None:
        return from_array(pixels)._replace(table=table, lossy=lossy)
    drawn = opacity > 0
    if drawn.any() and opacity[drawn].min() != opacity.max():
        raise ScribbleError(f'its strokes fade out, so it is anti-aliased. {SMOOTHED}')
    return Pixels(pixels, drawn, table, lossy)


def load(
    path: Path, slice: int | None = None, key: str | None = None, axes: str | None = None
) -> Pixels:
    """A label image, or one slice of a label volume."""
    if not is_volume(path):
        if slice:
            raise ScribbleError(f'it is one flat image, so it has no slice {slice}.')
        check_file(path)
        raw = path.read_bytes()
        if not (is_array_file(path) and _needs_tifffile(raw)):
            return decode(raw)
        axes = None
    return from_volume(open_volume(path, key, axes=axes, labels=True), slice)


def looks_smoothed(numbers: np.ndarray) -> bool:
    """Whether several byte values occur only as steps between flat regions, as if anti-aliased."""
    if min(numbers.shape) < 3:
        return False
    inner, between = numbers[1:-1, 1:-1], np.False_
    sides = (numbers[1:-1, :-2], numbers[1:-1, 2:]), (numbers[:-2, 1:-1], numbers[2:, 1:-1])
    for one, other in sides:
        between = between | (np.minimum(one, other) < inner) & (inner < np.maximum(one, other))
    steps = np.bincount(inner[between], minlength=256)
    if np.count_nonzero(steps) < 3:  # as in nearly all labels, which are read at every iteration
        return False
    counts = sum(np.bincount(row, minlength=256) for row in numbers)  # which copies to int64
    values, fringes = (np.count_nonzero(x) for x in (counts, (steps > 0) & (steps >= 0.8 * counts)))
    flat = (numbers[1:-1, 1:] == numbers[1:-1, :-1]).mean()
    return bool(values >= 5 and flat > 0.6 and fringes >= max(3, values / 3))
