"""Writing files so that an interruption leaves either the whole file or none."""

from __future__ import annotations

import contextlib
import errno
import io
import os
from pathlib import Path
from typing import Iterator

import numpy as np
from PIL import Image, PngImagePlugin

from .errors import Message

_PREFIX = 'softsl '  # of the names of our notes in a PNG
_CURES = {
    errno.ENOSPC: 'Free some space, or write to another disk.',
    errno.EDQUOT: 'Free some space, or write to another disk.',
    errno.EFBIG: 'Write to a disk that takes larger files.',
}


@contextlib.contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Within it, a failure to write there is told of `path`, and not of a temporary file."""
    try:
        yield
    except OSError as error:
        target = path.absolute()
        named = Path(os.fsdecode(error.filename)).absolute() if error.filename else target
        on_the_way = named in (target, *target.parents) or target in named.parents
        if not error.errno or isinstance(error.args[0], Message):
            raise
        if not (on_the_way or named.suffix == '.part'):
            raise
        cure = _CURES.get(error.errno, 'Choose a folder that you can write to.')
        explained = type(error)(
            Message(f'it cannot be written ({error.strerror}). {cure}', path=path)
        )
        explained.errno = error.errno
        raise explained from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden file to write, which becomes `path` if all goes well."""
    partial = path.with_name(f'.{path.name}.{os.getpid()}.part')
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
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
