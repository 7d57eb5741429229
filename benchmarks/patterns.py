"""The flag `--only`, which picks some of a study's runs by their fields."""

from __future__ import annotations

import argparse
from fnmatch import fnmatch
from typing import Sequence, TypeVar

Run = TypeVar('Run', bound=tuple)


def add_only(parser: argparse.ArgumentParser, fields: Sequence[str], example: str) -> None:
    form = '/'.join(fields).upper()
    parser.add_argument(
        '--only',
        nargs='*',
        default=['*'],
        metavar='PATTERN',
        help=f"train only the runs that match {form}, as '{example}'",
    )


def matching(runs: Sequence[Run], patterns: Sequence[str]) -> list[Run]:
    """In the order of the patterns, so that the first ones are trained first."""
    found = (run for each in patterns for run in runs if fnmatch('/'.join(map(str, run)), each))
    return list(dict.fromkeys(found))
