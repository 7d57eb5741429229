"""From the values of a label image, or of a slice, to its classes."""

from __future__ import annotations

import os

import numpy as np

from ..conventions import UNLABELLED
from ..errors import ScribbleError, warn
from .decoding import SMOOTHED, Pixels, looks_smoothed, too_lossy
from .hints import Diagnosis
from .painted import has_many_colours, read_painted
from .value_map import Meaning

_FEW = 4  # values; more than these may be a photo, or the fringes of soft strokes


def _refuse_smoothed(pixels: Pixels, read_as: dict, meaning: Meaning) -> None:
    levels = {
        value: seen if seen in range(UNLABELLED) and seen != meaning.blank else UNLABELLED
        for value, seen in read_as.items()
    }
    if looks_smoothed(pixels.labels(levels)):
        raise ScribbleError(f'its edges are anti-aliased, which invents classes. {SMOOTHED}')


def classify(
    pixels: Pixels, meaning: Meaning, image: str | os.PathLike | None = None
) -> np.ndarray:
    """H×W labels. Raises ScribbleError, with advice, if a value has no meaning."""
    photographic = bool(pixels.lossy) or has_many_colours(pixels)
    if photographic:
        painted = read_painted(pixels, meaning, image)
        if painted is not None:
            return painted
        if pixels.lossy:
            raise too_lossy(pixels.lossy)
    read_as, counts = meaning.tally(pixels)
    diagnosis = Diagnosis(counts, meaning)
    may_be_painted = meaning.options.values or any(isinstance(v, tuple) for v in counts)
    if len(diagnosis.strays) > _FEW and may_be_painted and not photographic:
        painted = read_painted(pixels, meaning, image)
        if painted is not None:
            return painted
    if len(counts) > _FEW and (diagnosis.strays or meaning.options.values is None):
        _refuse_smoothed(pixels, read_as, meaning)
    if diagnosis.strays:
        raise ScribbleError(diagnosis.explain_strays())
    if diagnosis.white_strokes:
        warn(diagnosis.explain_white())
    return pixels.labels({v: diagnosis.known.get(seen, UNLABELLED) for v, seen in read_as.items()})
