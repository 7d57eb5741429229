"""Backbones for small machines and for any number of bands."""
