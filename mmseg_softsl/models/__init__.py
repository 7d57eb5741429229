"""Losses, decode heads and backbones, and the way from a segmentor to its loss."""
