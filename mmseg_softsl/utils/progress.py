"""The progress bar, which is all that a job prints."""

from __future__ import annotations

import contextlib
from typing import Callable, Iterable, Iterator

from rich.console import Console
from rich.progress import Progress, track


def progress(items: Iterable, total: int, description: str) -> Iterable:
    return track(items, description, total, console=Console(stderr=True))


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """For a loop that is not ours. Call what it gives with the steps done and their total."""
    # Without a thread of its own to refresh it, since data loaders fork while it is shown.
    with Progress(console=Console(stderr=True), auto_refresh=False, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total, refresh=True)
