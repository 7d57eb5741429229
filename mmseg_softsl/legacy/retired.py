"""Code that only callers of earlier releases use. `names.py` gives each piece its old place.

This module is imported when one of them is first asked for, so it may import any layer.
"""

from __future__ import annotations

from .names import MOVED

MODULES = {old: new for old, new in MOVED.items() if new and ':' not in old}
MEMBERS: dict[str, dict[str, str]] = {}  # those that `restore_members` has yet to restore


def restore_members() -> None:
    """Nothing is left to do: a module gets its old members when it is imported."""
