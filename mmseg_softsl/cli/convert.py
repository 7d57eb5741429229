"""Write scribbles of any readable format as grey PNGs of class numbers, with 255 for unlabelled.

A volume keeps its format.
"""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from ..data import Reader
from ..data.conventions import DENSE
from ..data.errors import Option, reading, warn
from ..data.formats import SHAPE_SUFFIXES
from ..data.pairing import Source
from .flags import add_batch, reader_of
from .jobs import write_all


def define(parser: argparse.ArgumentParser) -> None:
    add_batch(parser, 'a folder of scribble files, or one file')


def _read(
    reader: Reader, source: Source, image: Path | str | None, slice: int | None = None
) -> np.ndarray:
    labels = reader.read(source.path, image, entry=source.entry, slice=slice)
    if source.path.suffix.lower() not in SHAPE_SUFFIXES and (labels == 0).mean() > DENSE:
        with reading(source.path):
            warn(
                'most of it is written as class 0. That is right for a dense mask; for scribbles, '
                'say which values are strokes, and of which class, with ',
                Option('values'),
                '.',
            )
    return labels


def run(args: argparse.Namespace) -> int:
    reader = reader_of(args)
    return write_all(args, partial(_read, reader), reader)
