"""Formats that are not read, and are told by name what to do instead."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, Callable, NamedTuple

from ..conventions import AS_NUMBERS
from ..errors import ErrorKind, Message
from . import qupath


class Refused(NamedTuple):
    title: str
    syntax: str
    recognise: Callable[[Any], bool]
    cure: str = 'Export the annotations as label images, or as COCO JSON.'


def _keys(*keys: str, within: str | None = None) -> Callable[[Any], bool]:
    """Whether the JSON object, or the first of a list of them, has all these keys."""

    def recognise(content: Any) -> bool:
        if within is not None:
            content = content.get(within) if isinstance(content, dict) else None
        first = content[0] if isinstance(content, list) and content else content
        return isinstance(first, dict) and all(key in first for key in keys)

    return recognise


def _path(path: str) -> Callable[[Any], bool]:
    return lambda root: root.find(path) is not None


def _is_geojson(content: Any) -> bool:
    geojson = _keys('type', 'features')(content) or _keys('type', 'geometry')(content)
    return geojson and not qupath.recognise(content)


def _is_via(content: Any) -> bool:
    first = next(iter(content.values()), None) if isinstance(content, dict) else None
    return _keys('_via_img_metadata')(content) or _keys('filename', 'regions')(first)


_AS_JSON = 'Export the project as "JSON", and give that file instead.'
_RASTERISE = f"Draw it into label images on the images' pixel grid, {AS_NUMBERS}."

REFUSED = (
    Refused("GeoJSON other than QuPath's", 'json', _is_geojson, _RASTERISE),
    Refused("Label Studio's JSON-MIN", 'json', _keys('annotator', 'annotation_id'), _AS_JSON),
    Refused('VGG Image Annotator JSON', 'json', _is_via),
    Refused("Cityscapes' polygon JSON", 'json', _keys('imgHeight', 'objects'), _RASTERISE),
    Refused('Supervisely JSON', 'json', _keys('size', 'objects')),
    Refused('Datumaro JSON', 'json', _keys('categories', 'items')),
    Refused('COCO panoptic JSON', 'json', _keys('segments_info', within='annotations')),
    Refused("a list of COCO's results", 'json', _keys('image_id', 'category_id', 'bbox')),
    Refused(
        "napari's table of shapes",
        'table',
        _keys('shape-type', 'vertex-index'),
        'Convert the layer to labels, give each class one value, and save that as TIFF.',
    ),
    Refused('CVAT for video', 'xml', _path('track'), 'Export it as "CVAT for images 1.1".'),
    Refused("the LabelMe web tool's XML", 'xml', _path('object/polygon/pt')),
    Refused("the LabelMe web tool's XML", 'xml', _path('object/segm')),
    Refused("Aperio ImageScope's XML", 'xml', _path('annotation/regions'), _RASTERISE),
    Refused("ASAP's XML", 'xml', lambda root: root.tag == 'asap_annotations', _RASTERISE),
    Refused('SVG', 'xml', lambda root: root.tag == 'svg', _RASTERISE),
)

_AS_PNG = 'Export the labels as PNG.'
_AS_NIFTI = 'Save it as NIfTI, or as one .nrrd file.'
_BY_NAME = {
    r'^task-\d+-annotation-\d+-by-.*\.(png|npy)$': (
        "Label Studio's export of brush labels, named by task and not by image",
        _AS_JSON,
    ),
    r'\.qpdata$': ("QuPath's own file", 'Export the objects as GeoJSON.'),
    r'\.(xlsx?|ods)$': ('a spreadsheet', 'Save it as CSV.'),
    r'\.svg$': ('SVG', _RASTERISE),
    r'\.(shp|gpkg|kml)$': ('a GIS layer', _RASTERISE),
    r'\.(psd|xcf|kra|ora)$': ("a paint program's own file", "Export the strokes' layer as PNG."),
    r'\.mat$': ('a MATLAB file', _AS_PNG),
    r'\.npz$': ('a NumPy archive', 'Save its labels as .npy.'),
    r'\.dcm$': ('a DICOM file of labels, such as SEG or RTSTRUCT', _AS_NIFTI),
    r'\.nhdr$': ('a detached NRRD header', _AS_NIFTI),
    r'\.(tar|tar\.gz|json\.gz|geojson\.gz|7z|rar)$': ('an archive', 'Unpack it.'),
}


def not_read(title: str, cure: str) -> Message:
    return Message(f'it is {title}, which is not read. {cure}', kind=ErrorKind.UNSUPPORTED_FORMAT)


def refusal_by_name(path: Path) -> Message:
    """For the formats that a file's name gives away; empty for the others."""
    for pattern, (title, cure) in _BY_NAME.items():
        if re.search(pattern, path.name.lower()):
            return not_read(title, cure)
    return Message()
