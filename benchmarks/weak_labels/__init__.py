"""Boxes, full masks beside scribbles, and rounds of corrections, under the plans of `init`."""
