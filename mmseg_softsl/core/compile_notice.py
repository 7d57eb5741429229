"""A notice that explains the pause while kernels compile."""

from __future__ import annotations

import sys
import threading
from contextlib import contextmanager
from typing import Iterator

_DELAY = 3.0  # seconds; loading a compiled kernel from its cache takes less
_begun: set[str] = set()


@contextmanager
def compiling(what: str) -> Iterator[None]:
    """Wrap a call that may compile `what`. The first such call says so, if it takes long."""
    if what in _begun:
        yield
        return
    _begun.add(what)
    notice = f'Compiling {what}. This can take a minute, and is cached for later runs.'
    timer = threading.Timer(_DELAY, print, [notice], dict(file=sys.stderr, flush=True))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()  # leaves no thread behind for a forked data-loader worker
