"""Whole jobs on a model: predicting, labelling, exporting, and timing the loss."""
