"""Decompressed volumes, kept on disk so that any number of them can be read slice by slice."""

from __future__ import annotations

import mmap
import os
import tempfile
import threading
from typing import IO, Callable, Hashable, NamedTuple

import numpy as np


class _Entry(NamedTuple):
    file: IO[bytes]
    start: int
    shape: tuple[int, ...]
    dtype: np.dtype


# The files have no name, so they vanish however the process ends. A forked loader reads what its
# parent kept, and adds to a file of its own.
_files: dict[int, IO[bytes]] = {}
_kept: dict[Hashable, _Entry] = {}
_lock = threading.Lock()


def _keep(array: np.ndarray) -> _Entry:
    try:
        if os.getpid() not in _files:
            _files[os.getpid()] = tempfile.TemporaryFile()  # noqa: SIM115
        file = _files[os.getpid()]
        start = file.seek(0, os.SEEK_END)
        for part in array:
            file.write(part.tobytes())
        file.flush()
    except OSError as error:
        raise OSError(
            f'Decompressed volumes cannot be kept in {tempfile.gettempdir()} ({error}). Set TMPDIR '
            'to a folder with room for them.'
        ) from None
    return _Entry(file, start, array.shape, array.dtype)


def kept(key: Hashable, load: Callable[[], np.ndarray]) -> np.ndarray:
    """A read-only map of what `load` returned, which is called once for each key."""
    with _lock:
        if key not in _kept:
            _kept[key] = _keep(load())
    file, start, shape, dtype = _kept[key]
    memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    return np.frombuffer(memory, dtype, int(np.prod(shape)), start).reshape(shape)
