"""Strokes painted on a copy of the photo: the pixels that have a class's colour, and had not."""

from __future__ import annotations

import os

import cv2
import numpy as np

from ..conventions import UNLABELLED
from ..errors import Option, ScribbleError, warn
from ..imageio.images import read_image
from ..reader_options import stored_value
from .decoding import Pixels, Value
from .hints import setting
from .value_map import Meaning

_NOISE = 24  # how far two JPEG decoders, or a second compression, move a level
_FRINGE = 8  # in pixels: how far a soft brush or a JPEG block spreads a stroke's colour


def _photo(image: str | os.PathLike | None, size: tuple) -> np.ndarray | None:
    if image is None or not os.path.isfile(image):
        return None
    try:
        photo = read_image(image)
    except ScribbleError:  # such as a volume
        return None
    if photo.dtype != np.uint8 or photo.shape[:2] != size:
        return None
    return np.ascontiguousarray(photo[..., [0, 1, 2] if photo.shape[2] > 2 else [0, 0, 0]])


def _distance(picture: np.ndarray, other: np.ndarray | tuple) -> np.ndarray:
    """The largest difference of any band."""
    gaps = cv2.absdiff(picture, (*other, 0) if isinstance(other, tuple) else other)
    return np.maximum(np.maximum(gaps[..., 0], gaps[..., 1]), gaps[..., 2])


def _grown(mask: np.ndarray, by: int) -> np.ndarray:
    return cv2.dilate(mask.astype(np.uint8), np.ones((2 * by + 1,) * 2, np.uint8)) > 0


def _inks(meaning: Meaning) -> dict[tuple, int]:
    listed = map(stored_value, meaning.options.values or meaning.options.palette or ())
    inks: dict[tuple, int] = {
        v if isinstance(v, tuple) else (v,) * 3: meaning.table.get(v, UNLABELLED) for v in listed
    }
    return {ink: n for ink, n in inks.items() if 0 <= min(ink) <= max(ink) <= 255}


def has_many_colours(pixels: Pixels) -> bool:
    """From a sample, as counting all the colours of a photo is slow."""
    step = max(int(np.sqrt(pixels.values[..., 0].size / 4096)), 1)
    return pixels.values.ndim == 3 and len(Pixels(pixels.values[::step, ::step]).tally()) > 512


def _ask_for(strokes: np.ndarray, meaning: Meaning) -> ScribbleError:
    """Name the colours of strokes that have no class."""
    found = Pixels(strokes[None]).tally().most_common(8)
    colours: list[Value] = [colour for colour, count in found if count >= found[0][1] / 20]
    names = [*(meaning.options.classes or range(UNLABELLED))]
    values = {c: names[n] if n < len(names) else None for c, n in _inks(meaning).items()}
    if not colours or found[0][1] < len(strokes) / 20:
        return ScribbleError(
            'it is a copy of its photo with strokes of no plain colour that has a class. Give the '
            "strokes' colours as ",
            Option('values'),
            ', and paint with an opaque brush.',
        )
    return ScribbleError(
        f'it is a copy of its photo, with strokes whose colours {colours} have no class. Set ',
        setting({**values, **dict.fromkeys(colours, 'NAME')}, meaning.options),
        ', with each NAME a class.',
    )


def _against(
    picture: np.ndarray, photo: np.ndarray, lossy: bool, meaning: Meaning
) -> np.ndarray | None:
    change, inks = _distance(picture, photo), _inks(meaning)
    changed = change > _NOISE
    # Black and white prove nothing: a plain canvas shares them with many photos.
    telling = (_distance(picture, (0, 0, 0)) > _NOISE) & (_distance(picture, (255,) * 3) > _NOISE)
    labels = np.full(change.shape, UNLABELLED, np.uint8)
    inked = np.zeros(change.shape, bool)
    for ink, number in inks.items():
        # Compression blurs a stroke, but leaves its core far nearer to the ink than to the photo.
        near = _distance(picture, ink) <= (_distance(photo, ink) // 3 if lossy else 0)
        labels[near & changed] = number
        inked |= near
    telling &= ~inked
    if (telling & ~changed).sum() <= (telling & changed).sum():
        return None
    others = (change > (4 if lossy else 2) * _NOISE) & ~_grown(inked & changed, 2)
    if others.sum() > (8 if lossy else 0):
        raise _ask_for(picture[others], meaning)
    return labels


def _is_photographic(colours: np.ndarray) -> bool:
    """A canvas is plain, but for faint noise and the strokes whose colours compression spoilt."""
    sample = colours[:: len(colours) // 4096 + 1].astype(int)
    apart = sample[np.abs(sample - np.median(sample, 0)).max(1) > _NOISE] if len(sample) else sample
    return len(apart) > len(sample) / 10 and len(np.unique(apart, axis=0)) > 32


def _alone(picture: np.ndarray, meaning: Meaning) -> np.ndarray | None:
    labels = np.full(picture.shape[:2], UNLABELLED, np.uint8)
    inks = _inks(meaning)
    for ink, number in inks.items():
        labels[_distance(picture, ink) == 0] = number
    if not _is_photographic(picture[~_grown(labels != UNLABELLED, _FRINGE)]):
        return None
    if not inks or any(len(set(ink)) == 1 for ink in inks):
        raise ScribbleError(
            'it looks like a photo. If strokes are painted on it, give their colours as ',
            Option('values'),
            '. Black, white and grey also need the bare photo, as ',
            Option('image'),
            '.',
        )
    warn(
        'its painted strokes were read without a bare photo that matches, so other colours and '
        "pixels of the photo that have a stroke's colour go unnoticed. Give that photo as ",
        Option('image'),
        '.',
    )
    return labels


def read_painted(
    pixels: Pixels, meaning: Meaning, image: str | os.PathLike | None
) -> np.ndarray | None:
    """The labels, or None if this is not a painted photo."""
    if pixels.values.dtype != np.uint8 or (pixels.drawn is not None and not pixels.drawn.all()):
        return None
    picture = np.ascontiguousarray(pixels.colours())
    photo = _photo(image, picture.shape[:2])
    labels = None if photo is None else _against(picture, photo, bool(pixels.lossy), meaning)
    if labels is not None or pixels.lossy:
        return labels
    return _alone(picture, meaning)
