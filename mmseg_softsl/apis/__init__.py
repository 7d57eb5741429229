"""Whole jobs on a model: labelling images of any size, and timing the loss."""
