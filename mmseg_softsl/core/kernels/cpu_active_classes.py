"""Which classes a vector of pixels must visit.

A class is asleep where y has it at the floor. If it is asleep in a pixel and its neighbours, a step
of H_CCE under a cosine leaves it so, unless its σ exceeds σ·y. The plane RIVAL bounds σ over a
pixel's sleeping classes, so skipping them changes nothing but rounding.

`awake` has a row for each vector of the ring, and in it one bit a class.
"""

from __future__ import annotations

import numpy as np

from ..scheme import CCE, COSINE, FLOOR, Form
from .cpu_ring import Sites
from .simd import WIDTH, inlined, lowest_bit

ASLEEP = 2 * FLOOR
BITS = 64


@inlined
def may_sleep(form: Form) -> bool:
    return form.similarity == COSINE and form.coupling == CCE


@inlined
def active_classes(
    awake: np.ndarray, sites: Sites, h: int, word: int, classes: int, everyone: bool
) -> int:
    """One word of the classes that are awake in the vector at `h` or beside it."""
    bits = -1 if everyone else 0
    for at in sites.own, sites.up, sites.down, sites.left, sites.right + WIDTH - 1:
        bits |= awake[(at + h) // WIDTH, word]
    return bits if word < classes // BITS else bits & (1 << classes % BITS) - 1


@inlined
def pop(bits: int, word: int) -> tuple[int, int]:
    """The first class in a word of `active_classes`, and the rest of that word."""
    return word * BITS + lowest_bit(bits), bits & bits - 1
