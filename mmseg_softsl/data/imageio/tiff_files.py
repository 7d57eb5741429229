"""TIFF files: plain ones, and those of ImageJ, OME and GeoTIFF."""

from __future__ import annotations

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ..text import parse_json, readings
from .stored import Georeference, Stored, memory_map

TIFF_SUFFIXES = ('.tif', '.tiff', '.gtif', '.gtiff')
_ORIENTATION, _GDAL_NODATA = 274, 42113
_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _GEO_KEYS = 33550, 33922, 34264, 34735
_RASTER_TYPE, _GEOGRAPHIC_CRS, _PROJECTED_CRS = 1025, 2048, 3072  # among those keys
_PIXEL_IS_POINT, _USER_DEFINED = 2, 32767


def _georeference(tags: Any) -> Georeference | None:
    """None also for a file that has only control points, which define no grid."""
    scale, tie, matrix, directory = (
        np.ravel(tags.valueof(code, ()))
        for code in (_PIXEL_SCALE, _TIE_POINTS, _TRANSFORMATION, _GEO_KEYS)
    )
    if len(scale) >= 2 and len(tie) >= 6:
        transform = np.diag([scale[0], -scale[1], 1.0])
        transform[:2, 2] = tie[3:5] - transform[:2, :2] @ tie[:2]
    elif len(matrix) == 16:
        transform = np.vstack([matrix[[0, 1, 3]], matrix[[4, 5, 7]], (0, 0, 1)])
    else:
        return None
    if not (np.isfinite(transform).all() and np.linalg.det(transform)):
        return None
    keys = dict(zip(directory[4::4].tolist(), directory[7::4].tolist()))
    if keys.get(_RASTER_TYPE) == _PIXEL_IS_POINT:  # then it places the pixels' centres
        transform[:2, 2] -= transform[:2, :2] @ (0.5, 0.5)
    code = keys.get(_PROJECTED_CRS, keys.get(_GEOGRAPHIC_CRS))
    return Georeference(transform, None if code in (0, _USER_DEFINED) else code)


def spacing_file(path: Path) -> Path:
    """nnU-Net keeps the spacing of `case_0000.tif` and `case.tif` in `case.json`."""
    return path.with_name(re.sub(r'_\d{4}$', '', path.stem) + '.json')


def _spacing_beside(path: Path) -> dict[str, float]:
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):  # it is another's file
        content = parse_json(next(readings(spacing_file(path).read_bytes()), ''))
        slices, rows, columns = map(float, content['spacing'])
        return dict(Z=slices, Y=rows, X=columns)
    return {}


def _full_series(file: Any) -> list:
    """Without thumbnails and masks. Pages that were appended one by one are a series each."""
    series = [s for s in file.series if not (s.keyframe.is_reduced or s.keyframe.is_mask)]
    largest = max(series or file.series, key=lambda each: each.size)
    return [each for each in series if each.shape == largest.shape] or [largest]


def _geometry(file: Any, tifffile: Any) -> dict:
    """The arguments of `imwrite` that repeat a stack's voxel size."""
    if file.is_ome:
        images = tifffile.xml2dict(file.ome_metadata)['OME']['Image']
        pixels = (images[0] if isinstance(images, list) else images)['Pixels']
        return dict(ome=True, metadata={k: v for k, v in pixels.items() if 'PhysicalSize' in k})
    page, notes = file.pages[0], file.imagej_metadata or {}
    return dict(
        imagej=True,
        resolution=page.resolution,
        resolutionunit=page.resolutionunit,
        metadata={key: notes[key] for key in ('spacing', 'unit', 'finterval') if key in notes},
    )


def _spacing(file: Any, tifffile: Any) -> dict[str, float]:
    """By axis. A bare resolution is that of a print or a screen, so it does not count."""
    page = file.pages[0]
    if file.is_ome:
        sizes = _geometry(file, tifffile)['metadata']
        return {axis: sizes.get(f'PhysicalSize{axis}') for axis in 'ZYX'}
    if file.is_imagej and 'unit' in file.imagej_metadata and all(page.resolution):
        columns, rows = (1 / pixels for pixels in page.resolution)
        return dict(Z=file.imagej_metadata.get('spacing', 1), Y=rows, X=columns)
    return dict(zip('XY', page.tags.valueof(_PIXEL_SCALE, ())))


def open_tiff(path: Path, key: str | None, labels: bool) -> Stored:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = _full_series(file)
        page, shape, named = series[0].keyframe, series[0].shape, series[0].axes
        nodata, orientation = (page.tags.valueof(tag) for tag in (_GDAL_NODATA, _ORIENTATION))
        # Unless told otherwise, tifffile writes a stack of three or four slices as one in colour.
        may_be_slices = file.is_shaped and named == 'SYX' and page.photometric == 2
        # In ImageJ's files the colour table is only a way to show the values.
        colours = page.colormap if page.photometric == 3 and not file.is_imagej else None
        steps = _spacing(file, tifffile)
        if len(shape) > 2 or len(series) > 1:
            steps = _spacing_beside(path) or steps
        georeference, mapped = _georeference(page.tags), None
        if len(series) == 1 and colours is None and series[0].dataoffset is not None:
            dtype = series[0].dtype.newbyteorder(file.byteorder)
            mapped = memory_map(path, dtype, series[0].dataoffset, shape)
    axes = ''.join(a if a in 'YXZCS' else 'Z' if a == 'T' else 'Q' for a in named)
    if len(series) > 1:
        shape, axes = (len(series), *shape), 'Q' + axes
    elif may_be_slices:
        axes = 'PYX'
    if colours is not None and not labels:
        table = (colours.T >> 8 if colours.max() > 255 else colours.T).astype(np.uint8)
        shape, axes = (*shape, 3), axes + 'S'
    else:
        table = None

    def load() -> np.ndarray:
        with tifffile.TiffFile(path) as file:
            parts = [each.asarray() for each in _full_series(file)]
        values = parts[0] if len(parts) == 1 else np.stack(parts)
        return values if table is None else table[values]

    def encode(mask: np.ndarray) -> bytes:
        with tifffile.TiffFile(path) as file:
            options = _geometry(file, tifffile)
        options['metadata']['axes'] = ('TYX' if 'T' in named else 'ZYX')[-mask.ndim :]
        if orientation:  # the mask is stored as the image is, so it must be turned alike
            options['extratags'] = [(_ORIENTATION, 'H', 1, int(orientation), False)]
        content = io.BytesIO()
        tifffile.imwrite(content, mask, photometric='minisblack', compression='zlib', **options)
        return content.getvalue()

    nodata = None if nodata is None else float(nodata.replace(',', '.'))
    # ImageJ's files often call their slices channels, so a single third axis has the slices' step.
    spacing = [steps.get(axis if axis in 'YXS' else 'Z') for axis in axes]
    turn = int(orientation or 1)
    return Stored(
        shape,
        axes,
        load,
        encode,
        None,
        nodata,
        turn,
        mapped=mapped,
        spacing=spacing,
        georeference=georeference,
    )
