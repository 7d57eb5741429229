"""Helpers for several layers."""
