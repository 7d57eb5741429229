"""Pixels that are drawn at random, and whose classes a person then gives."""
