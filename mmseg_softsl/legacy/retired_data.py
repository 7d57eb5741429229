"""Readers of `data/` that only callers of earlier releases use. `names.py` has their old places."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Sequence

import numpy as np

from ..data.errors import ScribbleError
from ..data.formats import documents
from ..data.imageio.images import image_size
from ..data.masks.classify import classify
from ..data.masks.decoding import Colour, decode
from ..data.masks.value_map import Meaning
from ..data.names import explain_unknown, find_class
from ..data.reader_options import ReaderOptions
from ..data.shapes import Drawing


def parse_file(path: Path, encoding: str | None = None) -> list[tuple[str, list[Drawing]]]:
    """The format and all the drawings, once for each encoding under which the file is valid."""
    return [
        (document.kind, [document.drawing(index) for index in range(len(document.names))])
        for document in documents(path, encoding)
    ]


def class_number(name: str, classes: Sequence[str]) -> int:
    number = find_class(name, classes)
    if number is None:
        raise ScribbleError(explain_unknown([name], classes))
    return number


def read_label_image(
    raw: bytes, unlabelled: int | Colour, palette: Sequence[Colour] | None
) -> tuple[np.ndarray, bool]:
    """The labels in a file's bytes, and whether they were stored as numbers rather than colours."""
    pixels, meaning = decode(raw), Meaning(ReaderOptions(unlabelled=unlabelled, palette=palette))
    colours = [value for value in meaning.tally(pixels).counts if isinstance(value, tuple)]
    return classify(pixels, meaning), not colours


def upright_size(image: str | os.PathLike) -> tuple[int, int]:
    return image_size(image)
