"""Laying the slices of a scan as those of another scan lie, by mirroring and transposing them.

A scan's *directions* are a 2×3 array: the unit vectors along which its row number and its column
number grow, in right, anterior, superior. Vectors are compared rather than letters such as 'RAS',
because the letters of an oblique scan change with a tilt of one degree.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple, Sequence

import numpy as np

from .imageio.volumes import Volume

_SAME_PLANE = np.cos(np.pi / 4)  # slices that are tilted further belong to another plane
_MOST_CANDIDATES = 50


class Turn(NamedTuple):
    """Transposes rows and columns if `swap`, and then reverses them. The results are views."""

    swap: bool = False
    reverse_rows: bool = False
    reverse_columns: bool = False

    def _reversed(self, array: np.ndarray, rows: int) -> np.ndarray:
        chosen = (rows, self.reverse_rows), (rows + 1, self.reverse_columns)
        return np.flip(array, tuple(axis for axis, reverse in chosen if reverse))

    def apply(self, array: np.ndarray, rows: int = 0) -> np.ndarray:
        """`rows` is the axis of the rows. The next one is that of the columns."""
        return self._reversed(array.swapaxes(rows, rows + 1) if self.swap else array, rows)

    def undo(self, array: np.ndarray, rows: int = 0) -> np.ndarray:
        array = self._reversed(array, rows)
        return array.swapaxes(rows, rows + 1) if self.swap else array


_TURNS = [Turn(*choice) for choice in itertools.product((False, True), repeat=3)]


def directions_of(volume: Volume | None) -> np.ndarray | None:
    """None if the header does not say how the scan lies in the body."""
    if volume is None or volume.stored.affine is None:
        return None
    axes = list(volume.voxel_axes.values())[:3]  # one for each column of the affine
    if 'Y' not in axes or 'X' not in axes:
        return None
    steps = volume.stored.affine[:3, [axes.index('Y'), axes.index('X')]].T
    if not (np.isfinite(steps).all() and np.cross(*steps).any()):
        return None
    return steps / np.linalg.norm(steps, axis=1, keepdims=True)


def in_same_plane(directions: np.ndarray, wanted: np.ndarray) -> bool:
    return bool(abs(np.cross(*directions) @ np.cross(*wanted)) >= _SAME_PLANE)


def turn_towards(directions: np.ndarray | None, wanted: np.ndarray | None) -> Turn:
    """The turn that brings these directions nearest to the wanted. Across planes none helps."""
    if directions is None or wanted is None or not in_same_plane(directions, wanted):
        return Turn()
    cosines = directions @ np.transpose(wanted)

    def agreement(turn: Turn) -> float:
        rows, columns = np.diag(cosines[::-1] if turn.swap else cosines)
        return (-rows if turn.reverse_rows else rows) + (
            -columns if turn.reverse_columns else columns
        )

    return max(_TURNS, key=agreement)


def commonest(scans: Sequence[np.ndarray]) -> np.ndarray:
    """The directions of the scan that lies most like the others."""
    stack = np.stack(scans)
    candidates = stack[:: -(-len(stack) // _MOST_CANDIDATES)]
    cosines = np.einsum('aij,bij->abi', candidates, stack).min(2)
    return candidates[cosines.clip(0).sum(1).argmax()]


def describe(directions: np.ndarray) -> str:
    """The nearest plane and directions, in words."""
    plane = ('sagittal', 'coronal', 'axial')[np.abs(np.cross(*directions)).argmax()]
    ends = ('left', 'right'), ('back', 'front'), ('feet', 'head')
    rows, columns = (
        ends[axis][int(vector[axis] > 0)]
        for vector, axis in zip(directions, np.abs(directions).argmax(1))
    )
    return f'{plane} slices with rows counted towards the {rows} and columns towards the {columns}'
