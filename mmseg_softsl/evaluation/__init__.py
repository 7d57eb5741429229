"""Metrics that mmseg lacks."""
