"""Keeps the compiled CPU kernels on disk."""

from __future__ import annotations

import zlib
from pathlib import Path
from typing import Any, Callable

from numba import njit

from .simd import allocating

_CORE = Path(__file__).parents[1]
_CONSTANTS = 'correction', 'graphs', 'problem', 'reference', 'scheme', 'terms'
_SOURCES = [
    *sorted(_CORE.glob('kernels/cpu_*.py')),
    _CORE / 'kernels/simd.py',
    *(_CORE / f'{name}.py' for name in _CONSTANTS),
]
_VERSION = zlib.crc32(b''.join(path.read_bytes() for path in _SOURCES))


def cached(function: Callable) -> Any:
    # numba's cache would notice a change to the function's own file alone.
    function.__qualname__ += f'_{_VERSION:x}'
    try:
        return njit(error_model='numpy', nogil=True, cache=True)(function)
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return allocating(function)
