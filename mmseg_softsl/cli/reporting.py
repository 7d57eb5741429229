"""What the commands print: notes and errors."""

from __future__ import annotations

import sys
from typing import Mapping, Sequence, TextIO

from ..data.errors import Message, counted

_MOST_NOTES = 20
_MOST_FILES = 10


def grouped(
    messages: Sequence[str], flags: Mapping[str, str] | None = None, verbose: bool | None = None
) -> list[str]:
    """What is said of several files is said once, with their names.

    Args:
        flags: The command's flags, as `flags_of` gives them.
        verbose: Whether to name every file. None for a command that has no `--verbose`.
    """
    by_text: dict[str, list[str]] = {}
    for each in dict.fromkeys(messages):
        message = Message(each).with_flags(flags or {})
        places = by_text.setdefault(message.text, [])
        if message.place:
            places.append(message.place)
    lines = []
    for text, places in by_text.items():
        if verbose and len(places) > 1:
            lines.append('\n    '.join([text, *places]))
            continue
        files = ', '.join(places[:_MOST_FILES])
        if len(places) > _MOST_FILES:
            files += f' and {len(places) - _MOST_FILES} more{_how_to_see(verbose)}'
        lines.append(f'{files}: {text}' if files else text)
    return lines


def _how_to_see(verbose: bool | None) -> str:
    return '' if verbose is None else ' (--verbose lists them)'


def report_notes(
    notes: Sequence[str],
    file: TextIO | None = None,
    flags: Mapping[str, str] | None = None,
    verbose: bool | None = None,
) -> None:
    lines = grouped(notes, flags, verbose)
    shown = lines if verbose else lines[:_MOST_NOTES]
    for line in shown:
        print('note:', line, file=file)
    if len(lines) > len(shown):
        print(
            f'and {counted(len(lines) - len(shown), "more note")}{_how_to_see(verbose)}', file=file
        )


def report_faults(
    faults: Sequence[str], flags: Mapping[str, str] | None = None, verbose: bool | None = None
) -> int:
    """List every error, and return the exit status."""
    lines = grouped(faults, flags, verbose)
    if not lines:
        return 0
    print(f'\n{counted(len(lines), "error")}:', *lines, sep='\n  ', file=sys.stderr)
    return 1
