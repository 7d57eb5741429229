"""GeoJSON outlines, as OGR reads them for QGIS, and as our reader of QuPath's files does."""

import json
import sys

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
import tifffile
from PIL import Image
from rasterio.crs import CRS

from mmseg_softsl.data import ScribbleError, read_scribbles
from mmseg_softsl.data.imageio.volumes import open_volume
from mmseg_softsl.data.mask_files import MaskFormat

NAMES, PALETTE = ['sky', 'a "road"', 'forêt'], [(0, 0, 9), (9, 0, 0), (0, 9, 0)]
PLACE = rasterio.Affine(0.5, 0.1, 7, 0.2, -0.5, 50)


def noise(seed, shape=(20, 28)):
    """With holes, islands in holes, and regions that touch at a corner."""
    return np.random.default_rng(seed).choice(
        np.uint8([0, 1, 2, 255]), shape, p=[0.6, 0.3, 0.05, 0.05]
    )


def polygons(image, masks):
    volume = open_volume(image) if image.suffix == '.tif' else None
    path = image.with_suffix('.geojson')
    path.write_bytes(MaskFormat(volume, path=image, classes=NAMES, palette=PALETTE).polygons(masks))
    return path


def painted(path, shape, transform):
    """Each pixel takes the class of the one polygon that holds its centre."""
    meta, _, outlines, columns = pyogrio.raw.read(path, columns=['class', 'number'])
    rows, across = np.indices(shape) + 0.5
    centres, mask = (
        np.tensordot(np.reshape(transform, (3, 3)), [across, rows, np.ones(shape)], 1)[:2],
        np.full(shape, 255),
    )
    outlines = shapely.from_wkb(outlines)
    assert shapely.is_valid(outlines).all() and shapely.get_num_interior_rings(outlines).any()
    for outline, name, number in zip(outlines, *columns):
        inside = shapely.contains_xy(outline, *centres)
        assert name == NAMES[number] and (mask[inside] == 255).all()
        assert outline.area == pytest.approx(inside.sum() * abs(transform.determinant))
        mask[inside] = number
    return mask, meta['crs']


@pytest.mark.parametrize('seed', range(4))
def test_outlines_in_pixels_give_the_mask_back(tmp_path, seed):
    mask, image = noise(seed), tmp_path / 'a.png'
    Image.fromarray(mask).save(image)
    path = polygons(image, mask[None])
    assert np.array_equal(painted(path, mask.shape, rasterio.Affine.identity())[0], mask)
    assert np.array_equal(read_scribbles(path, NAMES, image=image), mask)
    for feature in json.loads(path.read_text())['features']:
        number = feature['properties']['number']
        assert feature['properties']['classification']['color'] == list(PALETTE[number])


@pytest.mark.parametrize('suffix, driver', [('.tif', 'GTiff'), ('.png', 'PNG')])
@pytest.mark.parametrize('system', ['EPSG:32618', 'EPSG:4326', '+proj=laea +lat_0=12 +ellps=GRS80'])
def test_outlines_on_a_map_give_the_mask_back(tmp_path, suffix, driver, system):
    mask, image, system = noise(0), tmp_path / f'a{suffix}', CRS.from_user_input(system)
    with rasterio.open(image, 'w', driver, 28, 20, 1, system, PLACE, 'uint8') as file:
        file.write(mask, 1)
    found, named = painted(polygons(image, mask[None]), mask.shape, PLACE)
    assert np.array_equal(found, mask) and CRS.from_user_input(named) == system


def test_the_outlines_of_a_stack_name_their_plane(tmp_path):
    masks, image = np.full((2, 3, 8, 8), 255, np.uint8), tmp_path / 'a.tif'
    masks[1, 2, 3:5, 1:7] = 1
    tifffile.imwrite(image, masks, imagej=True, metadata=dict(axes='TZYX'))
    (feature,) = json.loads(polygons(image, masks.reshape(6, 8, 8)).read_text())['features']
    assert feature['geometry']['plane'] == dict(c=-1, z=2, t=1)
    assert shapely.geometry.shape(feature['geometry']).bounds == (1, 3, 7, 5)


def test_a_missing_system_and_a_missing_library_are_explained(tmp_path, monkeypatch):
    image, masks = tmp_path / 'a.png', np.full((1, 4, 4), 255, np.uint8)
    Image.fromarray(masks[0]).save(image)
    (tmp_path / 'a.pgw').write_text('1 0 0 -1 5 5')
    with pytest.warns(UserWarning, match='no known coordinate system'):
        assert json.loads(polygons(image, masks).read_text())['features'] == []
    monkeypatch.setitem(sys.modules, 'rasterio.features', None)
    with pytest.raises(ScribbleError, match='pip install rasterio'):
        polygons(image, masks)
