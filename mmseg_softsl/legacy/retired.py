"""Code that only callers of earlier releases use. `names.py` gives each piece its old place.

This module is imported when one of them is first asked for, so it may import any layer.
"""

from __future__ import annotations

import ast
import re
from pathlib import Path

from ..data import errors
from ..data.outputs import Output
from ..data.reader_options import OPTIONS
from .names import MOVED

MODULES = {old: new for old, new in MOVED.items() if new and ':' not in old}
MEMBERS: dict[str, dict[str, str]] = {}  # those that `restore_members` has yet to restore


def restore_members() -> None:
    """Nothing is left to do: a module gets its old members when it is imported."""


_SETTING = re.compile(
    rf'\b({"|".join([*OPTIONS, "seg_map_suffix", "img_suffix", "image"])})='
    r"(\{.*?\}|\[.*?\]|\(.*?\)|'.*?'|True|-?\d+|(?![^\s,.;]))"
)


def as_flags(advice: str, **renamed: str) -> str:
    """For plain text; a `Message` has `with_flags`."""

    def flag(setting: re.Match) -> str:
        try:
            value = ast.literal_eval(setting[2]) if setting[2] else ...
        except (SyntaxError, ValueError):
            return setting[0]
        name = {'image': 'images', **renamed}.get(setting[1], setting[1])
        return errors.Option(name, value).as_flag('--' + name.replace('_', '-'))

    return _SETTING.sub(flag, advice)


def warn(doubt: str) -> None:
    errors.warn(doubt)


def is_done(target: Path, stamp: str, overwrite: bool) -> bool:
    return Output(target, stamp, overwrite).is_done()
