"""Where an image lies on a map: from GeoTIFF tags, or from the files that GIS tools put beside it.

Those *sidecars* are a world file (`a.pgw`), a projection (`a.prj`) and GDAL's `a.png.aux.xml`.
"""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..errors import ScribbleError, reading
from ..text import parse_xml, readings
from .stored import Georeference, Legend

PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _GEO_KEYS = 33550, 33922, 34264, 34735
# Then the keys' numbers and texts, and a satellite's camera model (RPCs).
GEO_TAGS = PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _GEO_KEYS, 34736, 34737, 50844
_MODEL, _RASTER_TYPE, _GEOGRAPHIC_CRS, _PROJECTED_CRS, _LINEAR_UNIT = 1024, 1025, 2048, 3072, 3076
_GEOGRAPHIC_MODEL, _PIXEL_IS_POINT, _USER_DEFINED, _METRE = 2, 2, 32767, 9001
_MILLIMETRES = {_METRE: 1000.0, 9002: 304.8, 9003: 1200_000 / 3937}  # feet, and US survey feet
_MOST_BYTES = 2**24  # of a sidecar


def _is_grid(transform: np.ndarray) -> bool:
    return bool(np.isfinite(transform).all() and np.linalg.det(transform))


def from_tags(tags: Any) -> Georeference | None:
    """None also for a file that has only control points, which define no grid."""
    scale, tie, matrix, directory = (np.ravel(tags.valueof(code, ())) for code in GEO_TAGS[:4])
    if len(scale) >= 2 and len(tie) >= 6:
        transform = np.diag([scale[0], -scale[1], 1.0])
        transform[:2, 2] = tie[3:5] - transform[:2, :2] @ tie[:2]
    elif len(matrix) == 16:
        transform = np.vstack([matrix[[0, 1, 3]], matrix[[4, 5, 7]], (0, 0, 1)])
    else:
        return None
    if not _is_grid(transform):
        return None
    keys = dict(zip(directory[4::4].tolist(), directory[7::4].tolist()))
    if keys.get(_RASTER_TYPE) == _PIXEL_IS_POINT:  # then it places the pixels' centres
        transform[:2, 2] -= transform[:2, :2] @ (0.5, 0.5)
    code = keys.get(_PROJECTED_CRS, keys.get(_GEOGRAPHIC_CRS))
    projected = _PROJECTED_CRS in keys and keys.get(_MODEL) != _GEOGRAPHIC_MODEL
    return Georeference(
        transform,
        None if code in (0, _USER_DEFINED) else code,
        # A projection's code implies its unit. Without the table of codes, metres are assumed.
        millimetres=_MILLIMETRES.get(keys.get(_LINEAR_UNIT, _METRE)) if projected else None,
        in_degrees=not projected and code is not None,
    )


def _text_beside(image: Path, *endings: str) -> tuple[Path, str]:
    """The first of these files that exists, and its text. An ending may be in either case."""
    for ending in endings:
        for cased in ending.lower(), ending.upper(), ending:
            path = image.with_name(image.stem + cased)
            if path.is_file():
                with reading(path):
                    if path.stat().st_size > _MOST_BYTES:
                        raise ScribbleError('it is too large for a georeference. Move it away.')
                    return path, next(readings(path.read_bytes()), '').strip()
    return image, ''


def _six_numbers(words: list[str], path: Path, order: list[int]) -> np.ndarray:
    """As a transform, whose first two rows take the numbers in this order."""
    try:
        numbers = np.array([float(word.replace(',', '.').replace('−', '-')) for word in words])
    except ValueError:
        numbers = np.empty(0)
    if len(numbers) == 6:
        transform = np.append(numbers[order], (0, 0, 1)).reshape(3, 3)
        if _is_grid(transform):
            return transform
    raise ScribbleError(
        'it should hold the six numbers that place its image on a map. Export it again, or '
        'remove it.',
        path=path,
    )


def _from_world_file(image: Path) -> np.ndarray | None:
    suffix = image.suffix
    path, text = _text_beside(image, f'{suffix[:2]}{suffix[-1:]}w', f'{suffix}w', '.wld')
    if path == image:
        return None
    transform = _six_numbers(text.split(), path, [0, 2, 4, 1, 3, 5])
    transform[:2, 2] -= transform[:2, :2] @ (0.5, 0.5)  # it places the first pixel's centre
    return transform


def _from_aux_xml(image: Path) -> tuple[np.ndarray | None, str]:
    path, text = _text_beside(image, f'{image.suffix}.aux.xml')
    if not text:
        return None, ''
    with reading(path):
        root = parse_xml(text)
    numbers, wkt = root.findtext('geotransform'), root.findtext('srs', '').strip()
    return _six_numbers(numbers.split(','), path, [1, 2, 0, 4, 5, 3]) if numbers else None, wkt


def _with_system(transform: np.ndarray, wkt: str) -> Georeference:
    """Of a projection's units, the last is that of the map's coordinates."""
    kind = wkt.partition('[')[0].strip().upper()
    units = re.findall(r'UNIT\s*\[\s*"[^"]*"\s*,\s*(\d*\.?\d+(?:E[-+]?\d+)?)', wkt.upper())
    metres = float(units[-1]) if units and kind.startswith('PROJ') else None
    return Georeference(transform, None, wkt, metres and 1000 * metres, kind.startswith('GEOG'))


def from_sidecars(image: Path, own: Georeference | None = None) -> Georeference | None:
    """None if they add nothing to the image's own georeference.

    As in GDAL, `.aux.xml` overrides the image's tags, and they override a world file.
    """
    transform, wkt = _from_aux_xml(image)
    if own is not None and transform is None and not wkt:
        return None
    if transform is None:
        transform = _from_world_file(image) if own is None else own.transform
    if transform is None:
        return None
    if own is not None and not wkt:
        return own._replace(transform=transform)
    return _with_system(transform, wkt or _text_beside(image, '.prj')[1])


def to_stored_pixels(orientation: int, size: tuple[int, int]) -> np.ndarray:
    """3×3, from the upright image of this size. GIS tools ignore an orientation tag."""
    to_stored = np.eye(3)
    if orientation in (2, 3, 6, 7):
        to_stored[0] = -1, 0, size[1]
    if orientation in (3, 4, 7, 8):
        to_stored[1] = 0, -1, size[0]
    if orientation in (5, 6, 7, 8):
        to_stored = to_stored[[1, 0, 2]]
    return to_stored


def pixel_size(place: Georeference) -> tuple[float, float]:
    """The distances between rows and between columns, in the map's unit."""
    return math.hypot(*place.transform[:2, 1]), math.hypot(*place.transform[:2, 0])


def _aux_xml(place: Georeference, legend: Legend) -> bytes:
    add = ElementTree.SubElement
    root = ElementTree.Element('PAMDataset')
    if place.wkt:
        add(root, 'SRS').text = place.wkt
    numbers = place.transform[:2, [2, 0, 1]].ravel().tolist()
    add(root, 'GeoTransform').text = ', '.join(map(repr, numbers))
    if legend.nodata is not None:
        band = add(root, 'PAMRasterBand', band='1')
        add(band, 'NoDataValue').text = str(legend.nodata)
        names, by_value = add(band, 'CategoryNames'), {e.value: e.name for e in legend.entries}
        for value in range(min(max(by_value, default=-1), 255) + 1):
            add(names, 'Category').text = by_value.get(value, '')
    return ElementTree.tostring(root, encoding='utf-8')


def sidecars(mask: Path, place: Georeference | None, legend: Legend) -> dict[Path, bytes]:
    """The files that place a mask, and their contents, which are empty where one is not needed.

    GDAL, and so QGIS, takes the coordinate system from `.aux.xml` and not from `.prj`.
    """
    world = mask.with_suffix(f'{mask.suffix[:2]}{mask.suffix[-1]}w')
    paths = world, mask.with_suffix('.prj'), mask.with_name(f'{mask.name}.aux.xml')
    if place is None:
        return dict.fromkeys(paths, b'')
    numbers = *place.transform[:2, :2].T.ravel(), *place.transform[:2] @ (0.5, 0.5, 1)
    lines = ''.join(f'{float(number)!r}\n' for number in numbers)
    return dict(zip(paths, (lines.encode(), place.wkt.encode(), _aux_xml(place, legend))))
