"""Finding images and scribble files, and pairing them."""

from .listing import Source, find_images, find_scribbles, list_files
from .matching import Pair, Pairs, find_pairs, images_apart, pair

__all__ = [
    'Pair',
    'Pairs',
    'Source',
    'find_images',
    'find_pairs',
    'find_scribbles',
    'images_apart',
    'list_files',
    'pair',
]
