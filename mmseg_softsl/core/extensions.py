"""Functions that serve retired options, such as listed `strides`.

They live in `legacy/`, which no live code imports. `legacy.install` enters them here by name.
"""

from __future__ import annotations

from typing import Callable

EXTENSIONS: dict[str, Callable] = {}
