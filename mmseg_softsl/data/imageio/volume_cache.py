"""Decompressed volumes: one copy on a machine, which all of a user's processes map.

A process locks each copy that it needs, and the system frees its locks however it ends. The first
and last act of a process is to delete the copies that nobody has locked. The locks are single
bytes of one file, since a file for each would run into the limit on open files.

On Windows, Python has no shared locks, but a file cannot be deleted while a process has it open.
So there, copies are deleted only by a process that can delete the file of locks, and is thus alone.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import multiprocessing.util
import os
import sys
import tempfile
import threading
from functools import lru_cache
from pathlib import Path
from typing import Callable, Hashable

import numpy as np

if sys.platform != 'win32':
    import fcntl

_LAYOUT = 3  # raise it when a copy of the same file would hold something else
_NAME_DIGITS = 15  # hexadecimal; twice such a number is still an offset in a file


def _name(key: Hashable) -> str:
    return hashlib.sha256(repr((_LAYOUT, key)).encode()).hexdigest()[:_NAME_DIGITS]


def _no_room(folder: Path, reason: object) -> OSError:
    return OSError(
        f'Decompressed volumes cannot be kept in {folder} ({reason}). Set TMPDIR to a folder of '
        'yours with room for them, or save the volumes uncompressed, which needs none.'
    )


def _private_folder(parent: str) -> Path:
    """Scans are often confidential, and the parent is often shared."""
    user = 0 if sys.platform == 'win32' else os.getuid()
    folder = Path(parent, f'softsl-volumes-{user}')
    folder.mkdir(mode=0o700, exist_ok=True)
    if folder.is_symlink() or folder.stat().st_uid != user:
        raise PermissionError(f"{folder.name} is a link, or another user's")
    return folder


class _Cache:
    """One process's view of the copies."""

    def __init__(self, parent: str) -> None:
        try:
            self.folder = _private_folder(parent)
            # It stays open, since closing any descriptor of it would free all of a process's locks.
            self._locks = self._open_locks()
        except OSError as error:
            raise _no_room(Path(parent), error) from None
        self._held: set[str] = set()
        self._writing = threading.Lock()  # the system's locks do not tell threads apart

    def _open_locks(self) -> int:
        return os.open(self.folder / 'locks', os.O_RDWR | os.O_CREAT, 0o600)

    def _is_alone(self) -> bool:
        """On Windows only."""
        os.close(self._locks)
        try:
            (self.folder / 'locks').unlink(missing_ok=True)
        except PermissionError:
            return False
        finally:
            self._locks = self._open_locks()
        return True

    def _lock(self, name: str, mode: str, to_write: bool = False) -> bool:
        """False if another process is in the way. Without locks, a copy may be written twice."""
        if sys.platform == 'win32':
            return mode != 'attempt' or self._is_alone()
        modes = dict(
            share=fcntl.LOCK_SH,
            wait=fcntl.LOCK_EX,
            attempt=fcntl.LOCK_EX | fcntl.LOCK_NB,
            free=fcntl.LOCK_UN,
        )
        try:
            fcntl.lockf(self._locks, modes[mode], 1, 2 * int(name, 16) + to_write)
        except OSError as error:  # any other error is of a file system that has no locks
            return error.errno not in (errno.EACCES, errno.EAGAIN)
        return True

    def hold(self, name: str) -> None:
        if name not in self._held:
            self._lock(name, 'share')
            self._held.add(name)

    def release(self, name: str) -> None:
        self._held.discard(name)
        self._lock(name, 'free')  # first, or two that end together would each leave it to the other
        if self._lock(name, 'attempt'):
            for path in self.folder.glob(f'{name}.*'):
                with contextlib.suppress(OSError):
                    path.unlink()
            self._lock(name, 'free')

    def release_all(self) -> None:
        for name in {path.name.partition('.')[0] for path in self.folder.glob('*.npy')}:
            with contextlib.suppress(ValueError):  # no name of ours
                self.release(name)

    def _write(self, path: Path, array: np.ndarray) -> None:
        partial = path.with_suffix(f'.{os.getpid()}.npy')
        header = dict(descr=array.dtype.str, fortran_order=False, shape=array.shape)
        try:
            _private_folder(str(self.folder.parent))  # the system may have tidied it away
            with partial.open('wb') as file:
                np.lib.format.write_array_header_1_0(file, header)
                for part in array:
                    file.write(part.tobytes())
            try:
                partial.replace(path)
            except PermissionError:  # on Windows, another process wrote it first and is reading it
                if not path.exists():
                    raise
        except OSError as error:
            reason = f'{error.strerror or error}; the next one takes {array.nbytes / 1e6:,.1f} MB'
            raise _no_room(self.folder, reason) from None
        finally:
            partial.unlink(missing_ok=True)

    def mapped(self, name: str, load: Callable[[], np.ndarray]) -> np.ndarray:
        self.hold(name)
        path = self.folder / f'{name}.npy'
        with contextlib.suppress(FileNotFoundError, ValueError, EOFError):  # or cut by a crash
            return np.load(str(path), mmap_mode='r')
        with self._writing:
            self._lock(name, 'wait', to_write=True)
            try:
                with contextlib.suppress(FileNotFoundError, ValueError, EOFError):
                    return np.load(str(path), mmap_mode='r')  # another wrote it meanwhile
                self._write(path, load())
            finally:
                self._lock(name, 'free', to_write=True)
        return np.load(str(path), mmap_mode='r')


@lru_cache(maxsize=None)
def _cache_of(process: int, parent: str) -> _Cache:
    """A forked process inherits no locks, so it has its own."""
    cache = _Cache(parent)
    cache.release_all()  # what a killed process left
    # Unlike `atexit`, this runs in a data loader's workers too. A negative priority puts it after
    # the end of a process's own workers, which hold locks.
    multiprocessing.util.Finalize(None, cache.release_all, exitpriority=-1)
    return cache


def _cache() -> _Cache:
    return _cache_of(os.getpid(), tempfile.gettempdir())


def kept(key: Hashable, load: Callable[[], np.ndarray]) -> np.ndarray:
    """A read-only map of what `load` returned, which one process calls once for each key.

    The key counts by its `repr`, which must be the same in every process.
    """
    return np.asarray(_cache().mapped(_name(key), load))


def hold(key: Hashable) -> None:
    """Keep the copy as long as this process lives, even if another makes it and ends."""
    _cache().hold(_name(key))


def release(key: Hashable) -> None:
    """Delete the copy, unless another process needs it."""
    _cache().release(_name(key))
