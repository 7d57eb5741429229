"""What all readers share: the unlabelled value, the limits, and the meaning of label numbers."""

from __future__ import annotations

import contextlib
import warnings
from contextvars import ContextVar
from pathlib import Path
from typing import Collection, Iterator

UNLABELLED = 255
MAX_PIXELS = 2**27  # about 11,500 × 11,500
MAX_FILE_BYTES = 2**29
DENSE = 0.7  # a labelled share that neither scribbles nor 50% blocks reach
MEANINGLESS = 'neither a class nor unlabelled'

# The raw ids of Cityscapes' 19 training classes, in order. Its other ids, up to 33, are void.
CITYSCAPES_IDS = (7, 8, 11, 12, 13, 17, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 31, 32, 33)


class ScribbleError(ValueError):
    """Annotations that cannot be read without guessing. The message gives the cure."""


_file: ContextVar[Path | None] = ContextVar('file', default=None)


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Within it, errors and warnings begin with the file's name."""
    token = _file.set(path)
    try:
        yield
    except ScribbleError as error:
        raise type(error)(f'{path}: ' * (f'{path}: ' not in str(error)) + str(error)) from None
    finally:
        _file.reset(token)


def warn(doubt: str) -> None:
    warnings.warn(f'{_file.get()}: {doubt}' if _file.get() else doubt, stacklevel=2)


def check_size(height: int, width: int) -> None:
    if height < 1 or width < 1:
        raise ScribbleError(f'its size, {width}×{height}, is not positive. Correct it.')
    if height * width > MAX_PIXELS:
        raise ScribbleError(
            f'its size, {width}×{height}, is past the limit of {MAX_PIXELS:,} pixels. Cut it '
            'into tiles.'
        )


def check_file(path: Path) -> None:
    if not path.is_file():
        raise FileNotFoundError(f'{path}: there is no such file. Check the path.')
    if not 0 < path.stat().st_size <= MAX_FILE_BYTES:
        raise ScribbleError(
            f'it is empty or past the limit of {MAX_FILE_BYTES >> 20} MiB. Export it again, in '
            'parts if it is large.'
        )


def explain_strays(strays: Collection[object], classes: int) -> str:
    """How every complaint about values without a meaning begins; `hints.py` finds the cure."""
    shown = ', '.join(map(str, list(strays)[:6])) + ', …' * (len(strays) > 6)
    subject = f'values {shown} are' if len(strays) > 1 else f'value {shown} is'
    return f'{subject} {MEANINGLESS}' + f' (there are {classes} classes)' * (classes > 0) + '.'
