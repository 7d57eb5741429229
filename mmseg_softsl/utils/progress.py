"""The progress bar, which is all that a job prints."""

from __future__ import annotations

from typing import Iterable

from rich.console import Console
from rich.progress import track


def progress(items: Iterable, total: int, description: str) -> Iterable:
    return track(items, description, total, console=Console(stderr=True))
