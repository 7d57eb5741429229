"""Runs a job on several threads: on torch's own where they can be had.

After each operation torch's OpenMP threads spin for some milliseconds. Threads of ours would have
to share the cores with them, and would gain nothing on one image.
"""

from __future__ import annotations

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, Callable

import torch

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PROCESS = os.getpid()


@lru_cache(maxsize=None)
def _openmp_parallel() -> Any:
    """The entry point of a parallel region in the OpenMP library that torch has loaded, if any."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes = _CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel


def run_shares(share: Callable[[int], None], count: int) -> None:
    """Call `share(0)` to `share(count - 1)`, at once where there are threads for it."""
    waiting, errors = list(range(count)), []

    def work(_: object = None) -> None:
        while waiting:
            try:
                number = waiting.pop()
            except IndexError:  # another thread took the last
                return
            try:
                share(number)
            except BaseException as error:  # ctypes would only print it
                errors.append(error)

    # OpenMP's threads do not survive a fork, and waiting for them would hang.
    parallel = _openmp_parallel() if os.getpid() == _PROCESS else None
    if count == 1:
        work()
    elif parallel:
        parallel(_CALLBACK(work), None, torch.get_num_threads(), 0)
    else:
        with ThreadPoolExecutor(count) as executor:
            list(executor.map(work, range(count)))
    if errors:
        raise errors[0]
