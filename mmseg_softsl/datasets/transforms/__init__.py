"""Transforms that keep strokes, image depth and a record of padding."""
