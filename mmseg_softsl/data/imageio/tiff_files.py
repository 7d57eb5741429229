"""TIFF files: plain ones, and those of ImageJ, OME and GeoTIFF."""

from __future__ import annotations

import contextlib
import re
from functools import partial
from pathlib import Path
from typing import Any, Callable

import numpy as np

from ..errors import Option, ScribbleError, first_few
from ..text import parse_json, readings
from .georeference import GEO_TAGS, from_tags
from .stored import Stored, memory_map
from .tiff_metadata import GDAL_NODATA, ORIENTATION, calibration, encode_mask

TIFF_SUFFIXES = ('.tif', '.tiff', '.gtif', '.gtiff')
_RGB, _PALETTE, _ALPHAS = 2, 3, (1, 2)  # of the tags for the photometry and the extra samples
# What a slide scanner saves beside the slide.
_PREVIEW = re.compile(r'(label|macro|overview|thumbnail)( image)?', re.IGNORECASE)


def spacing_file(path: Path) -> Path:
    """nnU-Net keeps the spacing of `case_0000.tif` and `case.tif` in `case.json`."""
    return path.with_name(re.sub(r'_\d{4}$', '', path.stem) + '.json')


def _spacing_beside(path: Path) -> dict[str, float]:
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):  # it is another's file
        content = parse_json(next(readings(spacing_file(path).read_bytes()), ''))
        slices, rows, columns = map(float, content['spacing'])
        return dict(Z=slices, Y=rows, X=columns)
    return {}


def _full_series(file: Any) -> dict[str, int]:
    """Without previews and masks: the key of each, and its place among tifffile's series."""
    numbers = [
        n
        for n, each in enumerate(file.series)
        if not (each.keyframe.is_reduced or each.keyframe.is_mask or _PREVIEW.fullmatch(each.name))
    ]
    return {str(key): n for key, n in enumerate(numbers or range(len(file.series)), 1)}


def _choose_series(file: Any, key: str | None) -> tuple[list[int], tuple[str, ...]]:
    """The series to read, and the keys of all if those are not all.

    Series of one shape make one stack, because pages that were appended are a series each.
    """
    every = _full_series(file)
    largest = max((file.series[n] for n in every.values()), key=lambda each: each.size)
    alike = [n for n in every.values() if file.series[n].shape == largest.shape]
    if len(alike) == len(every):
        return alike, ()
    if key is not None and str(key) not in every:
        raise ScribbleError(
            f'its series are {first_few(every)}. Correct ', Option('key', key, 'LoadImage'), '.'
        )
    return alike if key is None else [every[str(key)]], tuple(every)


def _axes(file: Any, series: list) -> str:
    named = series[0].axes
    # Unless told otherwise, tifffile writes a stack of three or four slices as one in colour.
    if file.is_shaped and named == 'SYX' and series[0].keyframe.photometric == _RGB:
        return 'PYX' if len(series) == 1 else 'QSYX'
    axes = ''.join(axis if axis in 'TZYXCS' else 'Q' for axis in named)
    axes = axes if 'Z' in axes else axes.replace('T', 'Z')
    if len(series) == 1:
        return axes
    if not file.is_ome or axes in ('YX', 'YXS'):
        return 'Q' + axes
    return ('T' if 'Z' in axes else 'Z') + axes  # the positions of a microscope's stage


def _palette(file: Any, page: Any) -> np.ndarray | None:
    """The colours, if they are the image. A microscope's table is only a way to show its values."""
    if page.photometric != _PALETTE or page.bitspersample > 8 or file.is_imagej or file.is_ome:
        return None
    table = page.colormap.T
    return (table >> 8 if table.max() > 255 else table).astype(np.uint8)


def _read_series(path: Path, numbers: list[int]) -> np.ndarray:
    import tifffile

    with tifffile.TiffFile(path) as file:
        parts = [file.series[n].asarray() for n in numbers]
    return parts[0] if len(parts) == 1 else np.stack(parts)


def _mask_band(path: Path, file: Any, page: Any) -> Callable[[], np.ndarray] | None:
    """GDAL keeps it as another page, or in `NAME.tif.msk`."""
    size = page.imagelength, page.imagewidth
    for n, each in enumerate(file.series):
        if each.keyframe.is_mask and each.shape == size:
            return partial(_read_series, path, [n])
    beside = path.with_name(f'{path.name}.msk')
    return partial(_read_series, beside, [0]) if beside.is_file() else None


def _revised(file: Any, page: Any, has_geo_tags: bool) -> tuple[str, ...]:
    traits = {
        'big-endian georeference': has_geo_tags and file.byteorder == '>',
        'several units': bool({'yunit', 'zunit'} & set(file.imagej_metadata or ())),
        'display colours': page.photometric == _PALETTE and file.is_ome,
    }
    return tuple(trait for trait, holds in traits.items() if holds)


def open_tiff(path: Path, key: str | None, labels: bool) -> Stored:
    import tifffile

    with tifffile.TiffFile(path) as file:
        numbers, keys = _choose_series(file, key)
        series = [file.series[n] for n in numbers]
        page, shape, axes = series[0].keyframe, series[0].shape, _axes(file, series)
        steps, millimetres = calibration(file, series[0])
        mapped, notes = None, []
        if len(series) > 1:
            shape = len(series), *shape
        elif series[0].dataoffset is not None:
            dtype = series[0].dtype.newbyteorder(file.byteorder)
            mapped = memory_map(path, dtype, series[0].dataoffset, shape)
        if len(shape) > 2 and _spacing_beside(path):
            steps, millimetres = _spacing_beside(path), None
        if keys and key is None:
            notes.append(f'its {len(keys)} series differ in size, and only the largest is read.')
        nodata = page.tags.valueof(GDAL_NODATA)
        has_geo_tags = any(code in page.tags for code in GEO_TAGS)
        has_alpha = bool(page.extrasamples) and page.extrasamples[-1] in _ALPHAS
        return Stored(
            shape,
            axes,
            partial(_read_series, path, numbers),
            partial(encode_mask, path, numbers),
            nodata=None if nodata is None else float(nodata.replace(',', '.')),
            orientation=int(page.tags.valueof(ORIENTATION) or 1),
            mapped=mapped,
            # ImageJ's files often call their slices channels, so those have the slices' step too.
            spacing=[steps.get(axis if axis in 'TYXS' else 'Z') for axis in axes],
            georeference=from_tags(page.tags),
            notes=tuple(notes),
            millimetres=millimetres,
            colours=None if labels else _palette(file, page),
            alpha=page.samplesperpixel - 1 if has_alpha else None,
            mask_band=_mask_band(path, file, page),
            has_geo_tags=has_geo_tags,
            series=keys,
            revised=_revised(file, page, has_geo_tags),
        )
