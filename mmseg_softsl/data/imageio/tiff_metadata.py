"""The pixel size that ImageJ and OME record in a TIFF, and masks that repeat all its geometry."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any, NamedTuple, Sequence
from xml.etree import ElementTree

import numpy as np

from .georeference import GEO_TAGS, PIXEL_SCALE
from .stored import Legend, millimetres_in

ORIENTATION, _COLOUR_MAP, _GDAL_METADATA, GDAL_NODATA = 274, 320, 42112, 42113
_IMAGEJ_KEYS = (
    'spacing', 'unit', 'yunit', 'zunit', 'tunit', 'finterval', 'fps', 'xorigin', 'yorigin',
    'zorigin',
)  # fmt: skip


class Calibration(NamedTuple):
    steps: dict[str, float]  # along Z, Y and X, all in the unit of X
    millimetres: float | None = None  # in that unit


def _first(elements: Any) -> dict:
    """`xml2dict` makes a list only of an element that is repeated."""
    return elements[0] if isinstance(elements, list) else elements or {}


def _ome_image(file: Any, series: Any) -> dict:
    import tifffile

    images = tifffile.xml2dict(file.ome_metadata)['OME']['Image']
    images = images if isinstance(images, list) else [images]
    index = next(n for n, each in enumerate(file.series) if each is series)
    return images[min(index, len(images) - 1)]


def _in_one_unit(steps: dict[str, Any], units: dict[str, str]) -> Calibration:
    lengths = {axis: millimetres_in(unit) for axis, unit in units.items()}
    common, converted = lengths['X'], {}
    for axis, step in steps.items():
        own = lengths[axis]
        if isinstance(step, (int, float)):
            converted[axis] = step * (own / common) if own and common else step
    return Calibration(converted, common)


def calibration(file: Any, series: Any) -> Calibration:
    """A bare resolution is that of a print or a screen, so it does not count."""
    page = series.keyframe
    if file.is_ome:
        pixels = _ome_image(file, series)['Pixels']
        return _in_one_unit(
            {axis: pixels.get(f'PhysicalSize{axis}') for axis in 'ZYX'},
            {axis: pixels.get(f'PhysicalSize{axis}Unit', 'µm') for axis in 'ZYX'},
        )
    notes = file.imagej_metadata or {}
    if 'unit' in notes and all(page.resolution):
        columns, rows = (1 / pixels for pixels in page.resolution)
        return _in_one_unit(
            dict(Z=notes.get('spacing', 1), Y=rows, X=columns),
            {axis: notes.get(f'{axis.lower()}unit', notes['unit']) for axis in 'ZYX'},
        )
    return Calibration(dict(zip('XY', page.tags.valueof(PIXEL_SCALE, ()))))


def _copied_tags(page: Any) -> list[tuple]:
    """From their values, since their bytes are in the image's byte order."""
    copied = []
    for tag in (page.tags[code] for code in (ORIENTATION, *GEO_TAGS) if code in page.tags):
        value = tag.value.encode() if isinstance(tag.value, str) else tag.value
        copied.append((tag.code, tag.dtype, tag.count, value, tag.code != ORIENTATION))
    return copied


def _gdal_tags(legend: Legend) -> list[tuple]:
    root = ElementTree.Element('GDALMetadata')
    for entry in legend.entries:
        item = ElementTree.SubElement(root, 'Item', name=f'CLASS_{entry.value}', sample='0')
        # GDAL escapes a value once more than XML needs, and so unescapes it twice.
        item.text = entry.name.replace('&', '&amp;')
    tags = [(GDAL_NODATA, 's', 0, str(legend.nodata), True)]
    names = (_GDAL_METADATA, 's', 0, ElementTree.tostring(root, encoding='utf-8'), True)
    return [*tags, names] if legend.entries else tags


def _colour_tag(legend: Legend) -> tuple:
    """ImageJ and GDAL show these colours.

    The mask still calls itself grey, since OpenCV would turn a palette image into RGB, and a
    script that expects class numbers would get colours.
    """
    table = np.zeros((3, 256), np.uint16)
    for entry in legend.entries:
        table[:, entry.value] = np.multiply(entry.colour, 257)
    return _COLOUR_MAP, 'H', table.size, table.ravel(), False


def _ome_metadata(image: dict, planes: int) -> dict:
    pixels = image['Pixels']
    metadata = {k: v for k, v in pixels.items() if k.startswith(('PhysicalSize', 'TimeIncrement'))}
    stage = _first(pixels.get('Plane')).items()
    position = {k: [v] * planes for k, v in stage if k.startswith(('PositionX', 'PositionY'))}
    name = {'Name': str(image['Name'])} if 'Name' in image else {}
    return {**metadata, **name, **({'Plane': position} if position else {})}


def _imagej_metadata(file: Any) -> dict:
    """Its description is ASCII, in which ImageJ writes µ as \\u00B5."""
    notes = file.imagej_metadata or {}
    return {
        key: ''.join(c if c.isascii() else f'\\u{ord(c):04X}' for c in str(notes[key]))
        for key in _IMAGEJ_KEYS
        if key in notes
    }


def _mask_axes(series: Any, count: int) -> str:
    own = ''.join(axis for axis in series.axes if axis in 'TZYX')
    return own if len(own) == count and own.endswith('YX') else 'TZYX'[-count:]


def encode_mask(
    path: Path, numbers: Sequence[int], mask: np.ndarray, legend: Legend | None = None
) -> bytes:
    """A TIFF in the dialect of the image: OME, GeoTIFF, or else ImageJ's.

    Args:
        numbers: The image's series that the mask covers. Several are its first axis.
    """
    import tifffile

    options: dict = dict(photometric='minisblack', compression='zlib')
    names = legend.as_json() if legend and legend.entries else ''
    content = io.BytesIO()
    with tifffile.TiffFile(path) as file:
        series = [file.series[n] for n in numbers]
        page = series[0].keyframe
        tags, on_map = _copied_tags(page), any(code in page.tags for code in GEO_TAGS)
        if legend and on_map:
            tags += _gdal_tags(legend)
        if legend and legend.entries and mask.dtype == np.uint8:
            tags.append(_colour_tag(legend))
        options['extratags'] = tags
        if file.is_ome:
            apart = len(series) > 1 and mask.ndim > 2 and len(mask) == len(series)
            with tifffile.TiffWriter(content, ome=True) as writer:
                for each, part in zip(series, mask if apart else [mask]):
                    metadata = _ome_metadata(
                        _ome_image(file, each), np.prod(part.shape[:-2], dtype=int)
                    )
                    metadata.update({'Description': names} if names else {})
                    metadata['axes'] = _mask_axes(each, part.ndim)
                    writer.write(part, metadata=metadata, **options)
        elif on_map and not file.is_imagej:
            tifffile.imwrite(content, mask, metadata=None, **options)
        else:
            axes = _mask_axes(series[0], mask.ndim)
            tifffile.imwrite(
                content,
                mask,
                imagej=mask.dtype in (np.uint8, np.uint16) and axes != 'ZTYX',
                resolution=page.resolution,
                resolutionunit=page.resolutionunit,
                metadata={
                    'axes': axes,
                    **_imagej_metadata(file),
                    **({'Info': names} if names else {}),
                },
                **options,
            )
    return content.getvalue()
