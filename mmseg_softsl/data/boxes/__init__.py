"""Boxes: reading them, what they say about pixels, and what `init` learns from them."""
