"""A mask's outlines as GeoJSON, for GIS tools and for QuPath."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any, Iterator

import numpy as np

from .conventions import UNLABELLED
from .errors import Message, Option, ScribbleError, warn
from .imageio.geometry import Geometry
from .imageio.stored import Georeference, Legend
from .imageio.suffixes import suffix_of
from .imageio.tiff_files import TIFF_SUFFIXES


def require_rasterio() -> Any:
    try:
        import rasterio.crs
        import rasterio.features
    except ImportError:
        needs = ' needs rasterio. Run `pip install rasterio`, or install the extra [polygons].'
        raise ScribbleError(Option('polygons', True), needs) from None
    return rasterio


def _coordinate_system(image: Path, place: Georeference) -> str | None:
    """Its name as GDAL reads it in GeoJSON: a code if it has one, and else its definition."""
    rasterio, system = require_rasterio(), None
    try:
        if place.wkt:
            system = rasterio.crs.CRS.from_wkt(place.wkt)
        elif suffix_of(image) in TIFF_SUFFIXES:
            with rasterio.open(image.resolve(), driver='GTiff') as file:
                system = file.crs
    except (ValueError, OSError):
        pass
    if not system:
        doubt = 'it names no known coordinate system, so choose that of its polygons in your GIS.'
        warn(Message(doubt, path=image))
        return None
    code = system.to_epsg(confidence_threshold=90)
    if code == 4326:  # the name that says that longitude comes first, as it does here
        return 'urn:ogc:def:crs:OGC:1.3:CRS84'
    return f'urn:ogc:def:crs:EPSG::{code}' if code else system.to_wkt()


def _features(masks: np.ndarray, geometry: Geometry, legend: Legend) -> Iterator[dict]:
    rasterio, place = require_rasterio(), geometry.georeference
    transform = rasterio.Affine(*(place.transform if place else np.eye(3))[:2].ravel())
    depth = len(masks) // geometry.time_points
    for index, mask in enumerate(masks):
        labelled = mask != UNLABELLED
        # Regions that touch only at a corner stay apart, as valid polygons must.
        for outline, number in rasterio.features.shapes(mask, labelled, 4, transform):
            number = int(number)
            # QuPath reads the first two properties. The flat ones become columns in a GIS.
            properties: dict = {'objectType': 'annotation', 'classification': {'name': str(number)}}
            if number < len(legend.entries):
                _, name, colour = legend.entries[number]
                properties['classification'] = dict(name=name, color=colour)
            properties.update({'class': properties['classification']['name'], 'number': number})
            if len(masks) > 1:
                outline['plane'] = dict(c=-1, z=index % depth, t=index // depth)
                properties['slice'] = index
            yield dict(type='Feature', geometry=outline, properties=properties)


def geojson(image: Path, masks: np.ndarray, geometry: Geometry, legend: Legend) -> bytes:
    """A polygon, with its holes, for each connected region of Z×H×W class numbers.

    The outlines follow the pixels' edges, so they cover exactly the pixels of their class.
    """
    start: dict = dict(type='FeatureCollection')
    system = geometry.georeference and _coordinate_system(image, geometry.georeference)
    if system:
        start['crs'] = dict(type='name', properties=dict(name=system))
    # One feature at a time, since text is much smaller than the lists that it is made from.
    lines = (json.dumps(each, separators=(',', ':')) for each in _features(masks, geometry, legend))
    return (json.dumps(start)[:-1] + ', "features": [\n' + ',\n'.join(lines) + '\n]}\n').encode()
