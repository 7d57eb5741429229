"""The frames of an enhanced DICOM file, each of which has its own position and scale.

They are stated in *functional groups* (DICOM PS3.3, C.7.6.16): sequences that hold either for one
frame or for all. SimpleITK does not show sequences, so pydicom reads them.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import ScribbleError
from .stored import library


class Frame(NamedTuple):
    """What the file does not state is empty or None."""

    position: tuple[float, ...]
    directions: tuple[float, ...]  # along a row, and then down a column
    spacing: tuple[float, ...]  # between rows, and then between columns
    slope: float | None
    intercept: float

    def affine(self, default: np.ndarray) -> np.ndarray:
        """From columns and rows to left, posterior, superior."""
        affine = default.copy()
        if self.directions:
            steps = self.spacing[::-1] or np.linalg.norm(default[:3, :2], axis=0)
            affine[:3, :2] = np.reshape(self.directions, (2, 3)).T * steps
        if self.position:
            affine[:3, 3] = self.position
        return affine


def _frame(groups: list[Any]) -> Frame:
    def numbers(sequence: str, name: str) -> tuple[float, ...]:
        values = (item.get(name) for group in groups for item in group.get(sequence) or ())
        found = next((value for value in values if value not in (None, '')), ())
        return tuple(np.array(found, float).ravel().tolist())

    slope, intercept = (
        numbers('PixelValueTransformationSequence', name)
        for name in ('RescaleSlope', 'RescaleIntercept')
    )
    return Frame(
        numbers('PlanePositionSequence', 'ImagePositionPatient'),
        numbers('PlaneOrientationSequence', 'ImageOrientationPatient'),
        numbers('PixelMeasuresSequence', 'PixelSpacing'),
        slope[0] if slope else None,
        intercept[0] if intercept else 0.0,
    )


def frames_of(path: Path) -> list[Frame]:
    """In the order in which they are stored. A file of an older class, such as a film, has none."""
    file = library('pydicom', 'pydicom').dcmread(path, stop_before_pixels=True, force=True)
    shared, each = (
        list(file.get(f'{kind}FunctionalGroupsSequence') or ()) for kind in ('Shared', 'PerFrame')
    )
    if each and len(each) != int(file.NumberOfFrames):
        raise ScribbleError(
            f'it has {file.NumberOfFrames} frames, and describes {len(each)}. Export it again.'
        )
    return [_frame([own, *shared]) for own in each]


def stored_frames(path: Path) -> np.ndarray:
    """The numbers before any scale, as columns, rows, frames."""
    file = library('pydicom', 'pydicom').dcmread(path, force=True)
    try:
        return file.pixel_array.swapaxes(0, 2)
    except (RuntimeError, NotImplementedError):
        raise ScribbleError(
            'pydicom lacks a decoder for its frames. Run `pip install python-gdcm`, or convert it '
            'with dcm2niix.'
        ) from None
