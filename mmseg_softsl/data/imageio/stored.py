"""What the header of an array file says, in the same terms for every format.

Axes are named by letters: Y rows, X columns, Z slices, C bands, S the bands within one TIFF page,
P such bands that may really be slices, and Q for an axis whose meaning the file does not state.
T is time in a file that has slices too. A time axis alone counts as Z.
"""

from __future__ import annotations

import importlib
import json
import unicodedata
from pathlib import Path
from typing import Any, Callable, NamedTuple, Sequence

import numpy as np

from ..errors import ScribbleError

_MILLIMETRES = {
    **dict.fromkeys(['μm', 'um', 'micron', 'micrometer', 'micrometre', '\\u00b5m'], 1e-3),
    **dict.fromkeys(['å', 'angstrom', '\\u00c5', '\\u212b'], 1e-7),
    **dict.fromkeys(['nm', 'nanometer', 'nanometre'], 1e-6),
    **dict.fromkeys(['mm', 'millimeter', 'millimetre'], 1.0),
    **dict.fromkeys(['cm', 'centimeter', 'centimetre'], 10.0),
    **dict.fromkeys(['m', 'meter', 'metre'], 1e3),
    **dict.fromkeys(['in', 'inch', 'inches'], 25.4),
    'pm': 1e-9,
    'km': 1e6,
}


def millimetres_in(unit: object) -> float | None:
    """The length of a unit, by any of its usual spellings. None if it is no known length."""
    name = unicodedata.normalize('NFKC', str(unit)).strip().lower()
    return _MILLIMETRES.get(name) or _MILLIMETRES.get(name.rstrip('s') if len(name) > 3 else '')


class Scale(NamedTuple):
    """A value is the stored number times the slope, plus the intercept.

    Where they differ from slice to slice, they are arrays that broadcast to the stored shape.
    """

    slope: float | np.ndarray
    intercept: float | np.ndarray


class Segment(NamedTuple):
    """A named part of a label volume."""

    name: str
    layer: int  # its place along the axis C
    value: int | None  # None if it has the layer to itself, in any value but 0


class Georeference(NamedTuple):
    transform: np.ndarray  # 3×3, from a pixel's corner as (column, row, 1) to the map
    epsg: int | None  # the coordinate system, if it has a code
    wkt: str = ''  # or its definition, if a sidecar gives that
    millimetres: float | None = None  # in the map's unit, if that is a known length
    in_degrees: bool = False


class LegendEntry(NamedTuple):
    value: int
    name: str
    colour: tuple[int, ...]  # RGB


class Legend(NamedTuple):
    """What the values of a mask mean."""

    entries: tuple[LegendEntry, ...] = ()
    nodata: int | None = None

    def as_json(self) -> str:
        """One line of ASCII, for the formats that have a place for text but none for classes."""
        return json.dumps([entry._asdict() for entry in self.entries])


class Stored(NamedTuple):
    """What a file's header says of its array, and how to get it."""

    shape: tuple[int, ...]
    axes: str
    load: Callable[[], np.ndarray]  # the stored numbers, before any scale
    encode: Callable[..., bytes]  # a mask, and perhaps its `Legend`, as a file of this geometry
    affine: np.ndarray | None = None  # from indices to right, anterior, superior, in millimetres
    nodata: float | None = None
    orientation: int = 1  # as in EXIF
    scale: Scale | None = None
    mapped: Callable[[], np.ndarray] | None = None  # as `load`, if it lies uncompressed in the file
    spacing: Sequence[float | None] = ()  # along each axis, as far as it is stated
    georeference: Georeference | None = None
    segments: tuple[Segment, ...] = ()
    data_files: tuple[Path, ...] = ()  # those that hold the values, if they are others
    mask_suffix: str = ''  # of what `encode` gives, if that is another format
    notes: tuple[str, ...] = ()  # what is unusual about it, and had to be assumed
    millimetres: float | None = None  # in the unit of `spacing`, if that is a known length
    other_affines: tuple[np.ndarray, ...] = ()  # where other tools take it to lie
    colours: np.ndarray | None = None  # the RGB of each stored number, in a palette image
    alpha: int | None = None  # the band that it declares as opacity
    mask_band: Callable[[], np.ndarray] | None = None  # H×W, and 0 where it has no data
    has_geo_tags: bool = False  # which may be control points, and so give no `georeference`
    series: tuple[str, ...] = ()  # the keys of its images, if this array is not all of them
    # Its traits that a release once read or wrote wrongly. They enter the stamp of its mask, so
    # that a mask from that release does not pass as done.
    revised: tuple[str, ...] = ()


def library(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ScribbleError(
            f'reading it needs {package}. Run `pip install {package}`; the extra [volumes] brings '
            'all that volumes need.'
        ) from None


def memory_map(
    path: Path, dtype: np.dtype, offset: int, shape: tuple[int, ...], order: Any = 'C'
) -> Callable[[], np.ndarray]:
    """A map holds its file open, so it is made anew for each use."""
    return lambda: np.asarray(np.memmap(str(path), dtype, 'r', offset, shape, order))
