"""All that is kept only for earlier releases. Nothing else in the package imports it.

`names.py` is the table of old names, `importer.py` serves it, and the other modules hold old code.
"""

from functools import partial
from importlib import import_module
from typing import Any

from ..core.extensions import EXTENSIONS
from . import importer

__all__ = ['install']


def _call(module: str, name: str, *arguments: Any) -> Any:
    """The module is imported only now, since it imports torch."""
    return getattr(import_module(module, __name__), name)(*arguments)


def install() -> None:
    """Make the old names importable, and the retired options work."""
    importer.install()
    EXTENSIONS.update(
        coarse_to_fine_plan=partial(_call, '.pyramid', 'plan_for'),
        coarse_to_fine_tiles=partial(_call, '.tiles', 'CoarseToFineTiles'),
        ending_on_pixels=partial(_call, '.tiles', 'ending_on_pixels'),
    )
