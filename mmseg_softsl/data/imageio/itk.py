"""What the formats that SimpleITK reads have in common."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import Any, Iterator

import numpy as np

from ..errors import ScribbleError
from .stored import library

LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])


def simple_itk() -> Any:
    return library('SimpleITK', 'SimpleITK')


@contextlib.contextmanager
def _failing_as(path: Path) -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:  # whose first lines name ITK's own source files
        reason = str(error).strip().splitlines()[-1].rpartition('): ')[2]
        raise ScribbleError(
            f'it cannot be read ({reason}). Copy or export it again.', path=path
        ) from None


def read_header(path: Path, image_io: str) -> Any:
    """A reader that knows the file's size, geometry and tags."""
    reader = simple_itk().ImageFileReader()
    reader.SetImageIO(image_io)
    reader.SetFileName(str(path))
    with _failing_as(path):
        reader.ReadImageInformation()
    return reader


def read_values(path: Path, image_io: str) -> np.ndarray:
    """In ITK's order of axes, which has the columns first; then the components, if several."""
    sitk = simple_itk()
    with _failing_as(path):
        image = sitk.ReadImage(str(path), imageIO=image_io)
    values, count = sitk.GetArrayFromImage(image), image.GetDimension()
    return values.transpose(*reversed(range(count)), *range(count, values.ndim))


def dtype_of(header: Any) -> np.dtype:
    sitk = simple_itk()
    return sitk.GetArrayFromImage(sitk.Image([1, 1], header.GetPixelID())).dtype


def lps_affine(header: Any) -> np.ndarray:
    """4×4, from the first three indices to left, posterior, superior."""
    count = header.GetDimension()
    steps = np.reshape(header.GetDirection(), (count, count)) * header.GetSpacing()
    affine, size = np.eye(4), min(count, 3)
    affine[:size, :size], affine[:size, 3] = steps[:size, :size], header.GetOrigin()[:size]
    return affine
