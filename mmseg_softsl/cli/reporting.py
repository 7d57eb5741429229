"""What the commands print: progress, notes and errors."""

from __future__ import annotations

import sys
from typing import Iterable, Mapping, Sequence, TextIO

from rich.console import Console
from rich.progress import track

from ..data.errors import Message, counted

_MOST_NOTES = 20
_MOST_FILES = 10


def progress(items: Iterable, total: int, description: str) -> Iterable:
    return track(items, description, total, console=Console(stderr=True))


def _lines(messages: Sequence[str], flags: Mapping[str, str] | None) -> list[str]:
    """What is said of several files is said once, under their names."""
    by_text: dict[str, list[str]] = {}
    for each in dict.fromkeys(messages):
        message = Message(each).with_flags(flags or {})
        places = by_text.setdefault(message.text, [])
        if message.place:
            places.append(message.place)
    lines = []
    for text, places in by_text.items():
        files = ', '.join(places[:_MOST_FILES])
        if len(places) > _MOST_FILES:
            files += f' and {len(places) - _MOST_FILES} more'
        lines.append(f'{files}: {text}' if files else text)
    return lines


def report_notes(
    notes: Sequence[str], file: TextIO | None = None, flags: Mapping[str, str] | None = None
) -> None:
    lines = _lines(notes, flags)
    for line in lines[:_MOST_NOTES]:
        print('note:', line, file=file)
    if len(lines) > _MOST_NOTES:
        print(f'and {len(lines) - _MOST_NOTES} more notes', file=file)


def report_faults(faults: Sequence[str], flags: Mapping[str, str] | None = None) -> int:
    """List every error, and return the exit status. `flags_of` gives a command's flags."""
    lines = _lines(faults, flags)
    if not lines:
        return 0
    print(f'\n{counted(len(lines), "error")}:', *lines, sep='\n  ', file=sys.stderr)
    return 1
