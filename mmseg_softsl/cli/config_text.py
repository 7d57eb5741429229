"""Moved to `utils/config_text.py`."""

from ..utils.config_text import *  # noqa: F403
