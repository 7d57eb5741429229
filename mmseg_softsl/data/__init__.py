"""Scribble data: read, draw, synthesise, check, picture. Labels are H×W uint8 arrays."""

from .conventions import UNLABELLED
from .errors import ScribbleError
from .imageio.images import read_image
from .reader import Reader, read_scribbles

__all__ = ['UNLABELLED', 'Reader', 'ScribbleError', 'read_image', 'read_scribbles']
