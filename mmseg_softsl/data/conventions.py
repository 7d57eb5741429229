"""What all readers share: the unlabelled value, the limits, and the meaning of label numbers."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Collection

import numpy as np

from .errors import ErrorKind, Message, ScribbleError, first_few

UNLABELLED = 255
MAX_PIXELS = 2**27  # about 11,500 × 11,500
MAX_FILE_BYTES = 2**29
DENSE = 0.7  # a labelled share that neither scribbles nor 50% blocks reach
AS_NUMBERS = f'as class numbers from 0 on a canvas of {UNLABELLED}'
MEANINGLESS = 'neither a class nor unlabelled'

# The raw ids of Cityscapes' 19 training classes, in order. Its other ids, up to 33, are void.
CITYSCAPES_IDS = (7, 8, 11, 12, 13, 17, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 31, 32, 33)


def is_dense(labels: np.ndarray) -> bool:
    """Whether the labels are a full mask, and not scribbles."""
    return int(np.count_nonzero(labels != UNLABELLED)) > DENSE * labels.size


def check_size(height: int, width: int) -> None:
    if height < 1 or width < 1:
        raise ScribbleError(f'its size, {width}×{height}, is not positive. Correct it.')
    if height * width > MAX_PIXELS:
        raise ScribbleError(
            f'its size, {width}×{height}, is past the limit of {MAX_PIXELS:,} pixels. Cut it '
            'into tiles.',
            kind=ErrorKind.TOO_LARGE,
        )


def check_exists(path: str | os.PathLike) -> None:
    if not os.path.isfile(path):
        raise FileNotFoundError(Message('there is no such file. Check the path.', path=path))


def check_file(path: Path) -> None:
    check_exists(path)
    size = path.stat().st_size
    if not size:
        raise ScribbleError('it is empty. Export it again.')
    if size > MAX_FILE_BYTES:
        raise ScribbleError(
            f'it is past the limit of {MAX_FILE_BYTES >> 20} MiB. Export it again, in parts.',
            kind=ErrorKind.TOO_LARGE,
        )


def explain_strays(strays: Collection[object], classes: int) -> Message:
    """How every complaint about values without a meaning begins; `hints.py` finds the cure."""
    shown = first_few(strays)
    subject = f'values {shown} are' if len(strays) > 1 else f'value {shown} is'
    count = f' (there are {classes} classes)' if classes else ''
    return Message(f'{subject} {MEANINGLESS}{count}.', kind=ErrorKind.UNKNOWN_VALUES)
