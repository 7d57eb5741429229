"""The files of a job that can be resumed, and that overwrites nothing unasked.

Each carries a *stamp*: a hash of the settings and the files that it was made from. A PNG holds its
stamp and notes as text. Other formats have no such place, so theirs lie beside, in `.NAME.json`.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import tempfile
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Callable, Iterable, Iterator

import numpy as np

from .errors import Message, Option
from .writing import png_notes, replacing, write_atomically, write_png


def _sha256(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open('rb') as file:
        for block in iter(partial(file.read, 1 << 20), b''):
            digest.update(block)
    return digest.hexdigest()


@lru_cache(maxsize=4)  # one file may annotate many images
def _digest(path: Path, changed: int) -> str:
    return _sha256(path)


def fingerprint(settings: object, *sources: Path) -> str:
    """A stamp. The settings count by their `repr`, which must be the same in every run."""
    digests = [_digest(path, path.stat().st_ctime_ns) for path in sources]
    return hashlib.sha256(repr((settings, digests)).encode()).hexdigest()


@dataclass(frozen=True)
class Output:
    """A file to make. Another file at its path is a `FileExistsError`, unless `overwrite`."""

    path: Path
    stamp: str
    overwrite: bool = False

    def is_done(self, holds_result: Callable[[], bool] | None = None) -> bool:
        """Whether an earlier run made this very file.

        Args:
            holds_result: Asked of a file that lacks the stamp, as an earlier release's may.
        """
        if not self.path.exists():
            return False
        if self.notes().get('stamp') == self.stamp or (holds_result and holds_result()):
            return True
        if self.overwrite:
            return False
        raise FileExistsError(
            Message(
                'it exists, and was not made from this source with these settings. Choose another '
                'folder, or pass ',
                Option('overwrite', True),
                '.',
                path=self.path,
            )
        )

    def notes(self) -> dict[str, Any]:
        """Those that the file was written with, and its stamp."""
        if self._is_png:
            return png_notes(self.path)
        try:
            notes = json.loads(self._sidecar.read_bytes())
            return notes if notes['sha256'] == _sha256(self.path) else {}
        except (OSError, ValueError, LookupError, TypeError):
            return {}

    def write_png(self, pixels: np.ndarray, **notes: str) -> None:
        assert self._is_png, 'other formats take `write`'
        self.is_done()  # which refuses another's file
        write_png(self.path, pixels, stamp=self.stamp, **notes)

    def write(self, content: bytes, **notes: Any) -> None:
        with self.writing(**notes) as path:
            path.write_bytes(content)

    @contextlib.contextmanager
    def writing(self, **notes: Any) -> Iterator[Path]:
        """Where to write a file that is too large to hold in memory."""
        assert not self._is_png, 'a PNG takes `write_png`'
        self.is_done()
        with replacing(self.path) as path:
            yield path
            # The notes come first, so that an interruption leaves no new file without them.
            notes = dict(stamp=self.stamp, sha256=_sha256(path), **notes)
            write_atomically(self._sidecar, json.dumps(notes).encode())

    def remove_if_stale(self) -> None:
        """Under `overwrite`, delete an earlier run's file of another stamp, but never a user's."""
        if self.overwrite and self.notes().get('stamp') not in (None, self.stamp):
            self.path.unlink()
            self._sidecar.unlink(missing_ok=True)

    @property
    def _is_png(self) -> bool:
        return self.path.suffix.lower() == '.png'

    @property
    def _sidecar(self) -> Path:
        return self.path.with_name(f'.{self.path.name}.json')


def require_writable(folder: Path) -> None:
    """Refuse, before any work, a folder in which every result would fail. It creates nothing."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    try:
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        fault = f'nothing can be written there ({error.strerror}). Choose another folder with '
        raise OSError(Message(fault, Option('out'), '.', path=folder)) from None


def all_done(outputs: Iterable[Output]) -> bool:
    """Asks each of them, so that a file in the way is refused before any work."""
    return all([output.is_done() for output in outputs])
