"""Writing files so that an interruption leaves either the whole file or none."""

from __future__ import annotations

import contextlib
import io
import os
from pathlib import Path
from typing import Iterator

import numpy as np
from PIL import Image, PngImagePlugin

_PREFIX = 'softsl '  # of the names of our notes in a PNG


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden file to write, which becomes `path` if all goes well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f'.{path.name}.{os.getpid()}.part')
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


def write_png(path: Path, pixels: np.ndarray, **notes: str) -> None:
    """Notes travel in the file as text, such as a stamp of what it was made from."""
    chunks, content = PngImagePlugin.PngInfo(), io.BytesIO()
    for name, text in notes.items():
        chunks.add_text(_PREFIX + name, text)
    Image.fromarray(pixels).save(content, 'PNG', pnginfo=chunks)
    write_atomically(path, content.getvalue())


def png_notes(path: Path) -> dict[str, str]:
    try:
        with Image.open(path) as picture:
            texts = {str(key): text for key, text in picture.info.items()}
    except (OSError, Image.DecompressionBombError):
        return {}
    return {key[len(_PREFIX) :]: text for key, text in texts.items() if key.startswith(_PREFIX)}


def note_of(path: Path, name: str) -> str | None:
    return png_notes(path).get(name)
