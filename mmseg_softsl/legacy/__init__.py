"""All that is kept only for earlier releases. Nothing else in the package depends on it.

`names.py` is the table of old names, `importer.py` serves it, and `retired.py` holds old code.
"""

from .importer import install

__all__ = ['install']
