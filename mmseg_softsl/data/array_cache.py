"""Arrays that are slow to compute, kept on disk between runs.

It needs no locks. A file appears whole or not at all, two processes that miss the same key write
the same content, and a file that is deleted stays readable to a process that has mapped it.
(`imageio/volume_cache.py` has the opposite job: its copies must not outlive their processes.)
"""

from __future__ import annotations

import contextlib
import os
import re
import warnings
from pathlib import Path
from typing import Callable

import numpy as np

from .writing import replacing

# An entry, or what a killed process left of one. Nothing else in the folder is ever deleted.
_OURS = re.compile(r'[0-9a-f]{64}\.npy|\.[0-9a-f]{64}\.npy\.\d+\.part')
_SLACK = 0.05  # the share of the limit that a process writes between two looks at the folder


def cache_folder() -> Path:
    """`$SOFTSL_CACHE`, or else `mmseg_softsl` in the user's cache folder."""
    usual = Path(os.environ.get('XDG_CACHE_HOME') or '~/.cache', 'mmseg_softsl')
    return Path(os.environ.get('SOFTSL_CACHE') or usual).expanduser()


class ArrayCache:
    """Holds about `most_bytes` at most, by deleting the arrays that were used longest ago."""

    def __init__(self, folder: Path, most_bytes: float) -> None:
        self.folder, self.most_bytes = folder, most_bytes
        self._room = 0.0  # the bytes that may be written before the folder is measured again
        self._warned = False

    def get(self, key: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """The array of this key, which is a SHA-256 in hexadecimal. It may be a read-only map."""
        path = self.folder / f'{key}.npy'
        with contextlib.suppress(OSError, ValueError, EOFError):  # absent, or cut short by a crash
            array = np.load(path, mmap_mode='r')
            with contextlib.suppress(OSError):  # a folder that cannot be written is still of use
                os.utime(path)
            return array
        array = compute()
        try:
            self._keep(path, array)
        except OSError as error:
            if not self._warned:
                warnings.warn(
                    f'Nothing more can be cached in {self.folder} ({error.strerror or error}), so '
                    'the run is slower. Set SOFTSL_CACHE to a folder of yours that has room.',
                    stacklevel=2,
                )
            self._warned = True
        return array

    def _keep(self, path: Path, array: np.ndarray) -> None:
        if array.nbytes > self.most_bytes:
            return
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # features reveal their images
        if array.nbytes > self._room:
            self._room = max(_SLACK * self.most_bytes, array.nbytes)
            self._shrink_to(self.most_bytes - self._room)
        self._room -= array.nbytes
        with replacing(path) as partial, partial.open('wb') as file:
            np.save(file, array)

    def _shrink_to(self, most_bytes: float) -> None:
        files = []
        for path in self.folder.iterdir():
            with contextlib.suppress(FileNotFoundError):  # another process has just deleted it
                if _OURS.fullmatch(path.name):
                    status = path.stat()
                    files.append((status.st_mtime_ns, status.st_size, path))
        excess = sum(size for _, size, _ in files) - most_bytes
        for _, size, path in sorted(files):
            if excess <= 0:
                break
            excess -= size
            with contextlib.suppress(OSError):  # gone already, or on Windows still mapped
                path.unlink()
