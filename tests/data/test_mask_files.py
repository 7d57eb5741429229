"""A mask lies where its image does, as GDAL, ITK, nibabel and tifffile read the two."""

import json
import os
import subprocess
import sys

import cv2
import h5py
import nibabel
import nrrd
import numpy as np
import pytest
import rasterio
import SimpleITK
import tifffile
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from scans import DRAWN, LPS, RAS, SCAN, save_nifti, save_nrrd, save_series

from mmseg_softsl.data import Reader, ScribbleError, read_image
from mmseg_softsl.data.imageio.geometry import footprint, geometry_of
from mmseg_softsl.data.imageio.image_stats import measure_images
from mmseg_softsl.data.imageio.suffixes import is_array_file
from mmseg_softsl.data.imageio.volumes import open_volume
from mmseg_softsl.data.mask_files import MaskFormat
from mmseg_softsl.data.outputs import Output

pytestmark = pytest.mark.filterwarnings('ignore::rasterio.errors.NotGeoreferencedWarning')

RGB = np.random.default_rng(0).integers(1, 250, (32, 48, 3)).astype(np.uint8)
MASK = RGB[..., 0] % 2
STACK = np.random.default_rng(1).integers(0, 250, (2, 3, 32, 48)).astype(np.uint8)
NAMES, PALETTE = ['sol & <eau>', 'forêt\\n'], [(1, 2, 3), (0, 200, 50)]
UTM, PLACE = CRS.from_epsg(32618), rasterio.Affine(10, 0, 500000, 0, -10, 4649000)
INSIDE = np.add.outer(np.arange(32), np.arange(48)) > 16
WORLD = '0.5\n0.1\n0.2\n-0.5\n500000.25\n4099999.75\n'


def form_of(path, values=None, **layout):
    volume = open_volume(path, **layout) if is_array_file(path) else None
    return MaskFormat(volume, values, path=path, classes=NAMES, palette=PALETTE)


def written(path, masks=MASK[None], **options):
    form = form_of(path, **options)
    mask = Output(path.parent / 'masks' / f'a{form.suffix}', form.stamp('stamp'), overwrite=True)
    form.write(mask, masks)
    assert mask.is_done()
    return mask.path


def save_map(path, pixels=RGB, inside=None, **options):
    height, width, count = pixels.shape
    options = {'driver': 'GTiff', 'crs': UTM, 'transform': PLACE, **options}
    shape = dict(height=height, width=width, count=count, dtype=pixels.dtype)
    with rasterio.open(path, 'w', **shape, **options) as file:
        file.write(pixels.transpose(2, 0, 1))
        if inside is not None:
            file.write_mask(inside)
    return path


def place_of(path):
    with rasterio.open(path) as file:
        points, system = file.gcps
        return file.transform, file.crs, [(p.row, p.col, p.x, p.y) for p in points], system


@pytest.mark.parametrize('order', ['LITTLE', 'BIG'])
@pytest.mark.parametrize(
    'options, size',
    [
        ({}, (10_000, 'mm')),
        (dict(transform=rasterio.Affine(8, 6, 5e5, 6, -8, 4e6), BIGTIFF='YES'), (10_000, 'mm')),
        (dict(crs=CRS.from_epsg(2263)), (3048.006, 'mm')),  # in US survey feet
        (dict(crs=CRS.from_proj4('+proj=laea +lat_0=12 +lon_0=34 +ellps=GRS80')), (10_000, 'mm')),
        (dict(crs='EPSG:4326', transform=rasterio.Affine(0.1, 0, 7, 0, -0.1, 50)), (0.1, 'degree')),
        (dict(transform=None, gcps=[GroundControlPoint(n, n * n, 7, n) for n in range(4)]), None),
    ],
)
def test_a_geotiff_keeps_its_place_in_either_byte_order(tmp_path, order, options, size):
    image = save_map(tmp_path / 'a.tif', ENDIANNESS=order, **options)
    mask, geometry = written(image), geometry_of(image)
    assert place_of(mask) == place_of(image)
    assert (geometry.spacing and (geometry.spacing.rows, geometry.unit)) == pytest.approx(size)
    assert (form_of(image).stamp('old') == 'old') == (order == 'LITTLE')


def test_a_tiff_holds_names_and_colours_and_still_reads_as_numbers(tmp_path):
    mask = written(save_map(tmp_path / 'a.tif'))
    with rasterio.open(mask) as file:
        assert file.nodata == 255 and [file.colormap(1)[n][:3] for n in (0, 1)] == PALETTE
        assert file.colorinterp[0].name == 'palette'
        assert [file.tags(1)[f'CLASS_{n}'] for n in (0, 1)] == NAMES
    readers = tifffile.imread, Image.open, read_image, lambda path: cv2.imread(str(path), -1)
    for read in readers:
        assert np.array_equal(np.squeeze(read(mask)), MASK)
    values = np.r_[7, 9, np.zeros(254)].astype(np.uint8)
    with rasterio.open(written(tmp_path / 'a.tif', values=values)) as file:
        assert file.nodata == 0 and file.colormap(1)[9][:3] == PALETTE[1]


@pytest.mark.parametrize(
    'name, world', [('a.png', 'a.pgw'), ('a.JPG', 'a.JGW'), ('a.tif', 'a.tfw'), ('a.bmp', 'a.wld')]
)
def test_a_world_file_and_its_projection_go_with_the_mask(tmp_path, name, world):
    image, wkt = tmp_path / name, UTM.to_wkt(version='WKT1_ESRI')
    Image.fromarray(RGB).save(image)
    (tmp_path / world).write_text(WORLD)
    (tmp_path / 'a.prj').write_text(wkt)
    mask, stamp = written(image), form_of(image).stamp('old')
    transform, system, *_ = place_of(mask)
    assert transform.almost_equals(place_of(image)[0]) and system.to_epsg() == 32618
    assert np.loadtxt(mask.with_suffix('.pgw')) == pytest.approx(np.loadtxt(tmp_path / world))
    assert mask.with_suffix('.prj').read_text() == wkt
    assert geometry_of(image).spacing.columns == pytest.approx(np.hypot(500, 100))

    (tmp_path / world).write_text(WORLD.replace('500000', '600000'))
    assert len({'old', stamp, form_of(image).stamp('old')}) == 3
    (tmp_path / world).unlink()
    assert os.listdir(written(image).parent) == ['a.png']


def test_a_world_file_reads_in_any_spelling_or_is_refused_by_name(tmp_path):
    Image.fromarray(RGB).save(tmp_path / 'a.png')

    def transform(content):
        (tmp_path / 'a.pgw').write_bytes(content)
        return geometry_of(tmp_path / 'a.png').georeference.transform.tolist()

    windows = WORLD.replace('\n', ' \r\n\r\n').replace('.', ',')
    assert transform(windows.encode('utf-16')) == transform(WORLD.encode())
    for broken in '', WORLD[:12], WORLD + '7', '0\n' * 6, WORLD.replace('0.1', 'nan'):
        with pytest.raises(ScribbleError, match=r'a\.pgw: .*six numbers'):
            transform(broken.encode())


def test_what_gdal_keeps_beside_a_png_goes_with_the_mask(tmp_path):
    image = save_map(tmp_path / 'a.png', driver='PNG')
    assert place_of(written(image)) == place_of(image) == (PLACE, UTM, [], None)


@pytest.mark.parametrize('orientation', range(1, 9))
def test_an_upright_mask_of_a_turned_photo_covers_the_same_ground(tmp_path, orientation):
    image, picture = tmp_path / 'a.png', Image.fromarray(RGB)
    tags = picture.getexif()
    tags[0x0112] = orientation
    picture.save(image, exif=tags)
    (tmp_path / 'a.pgw').write_text(WORLD)
    mask = written(image, read_image(image)[None, ..., 0])
    with rasterio.open(image) as source, rasterio.open(mask) as file:
        ground = [source.xy(row, column) for row, column in np.ndindex(5, 7)]
        assert np.array_equal(np.ravel(list(file.sample(ground))), RGB[:5, :7, 0].ravel())


def with_alpha(alpha, pixels=RGB):
    return np.dstack([pixels, np.broadcast_to(alpha, MASK.shape).astype(pixels.dtype)])


@pytest.mark.parametrize('kind', ['alpha', 'deep alpha', 'mask band', 'mask file', 'png'])
def test_exactly_what_lies_outside_the_footprint_is_255(tmp_path, kind):
    image = tmp_path / ('a.png' if kind == 'png' else 'a.tif')
    if kind == 'png':
        Image.fromarray(with_alpha(INSIDE * 255)).save(image)
    elif 'alpha' in kind:
        grey = RGB[..., :1].astype(np.uint16)
        pixels = with_alpha(INSIDE * 65535, grey) if 'deep' in kind else with_alpha(INSIDE * 255)
        save_map(image, pixels, ALPHA='YES')
    else:
        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=kind == 'mask band'):
            save_map(image, inside=INSIDE)
    with rasterio.open(image) as file:
        assert np.array_equal(file.dataset_mask() > 0, INSIDE)
    assert np.array_equal(Image.open(written(image)), np.where(INSIDE, MASK, 255))
    assert form_of(image).stamp('old') != 'old'
    assert measure_images({image: False}).bands == (1 if 'deep' in kind else 3)


def test_a_fourth_measurement_is_no_footprint_though_its_file_calls_it_alpha(tmp_path):
    def inside(pixels):
        return footprint(save_map(tmp_path / 'a.tif', pixels, ALPHA='YES'))

    assert inside(with_alpha(INSIDE * RGB[..., 1])) is None
    assert measure_images({tmp_path / 'a.tif': False}).bands == 4
    assert inside(with_alpha(0)) is None and inside(with_alpha(255)) is None
    assert not inside(with_alpha(0, 0 * RGB)).any()


def test_a_flat_tiff_keeps_its_pixel_size_and_one_without_gets_a_png(tmp_path):
    image = tmp_path / 'a.tif'
    for unit in 'micron', 'um', '\\u00B5m':
        tifffile.imwrite(
            image, RGB[..., 0], imagej=True, resolution=(4, 2), metadata={'unit': unit}
        )
        with tifffile.TiffFile(written(image)) as file:
            assert file.pages[0].resolution == (4, 2) and file.imagej_metadata['unit'] == unit
            assert [each['name'] for each in json.loads(file.imagej_metadata['Info'])] == NAMES
            assert np.array_equal(file.asarray(), MASK)
        assert geometry_of(image).spacing == pytest.approx((None, 5e-4, 2.5e-4))
    tifffile.imwrite(image, RGB, resolution=(300, 300))
    with Image.open(written(image)) as picture:
        assert (picture.format, picture.mode) == ('PNG', 'L')
        assert json.loads(picture.info['softsl classes'])[1]['colour'] == [0, 200, 50]


@pytest.mark.parametrize('dialect', ['imagej', 'ome'])
def test_a_stack_keeps_its_time_points_and_the_unit_of_each_axis(tmp_path, dialect):
    image = tmp_path / 'a.tif'
    if dialect == 'imagej':
        sizes = dict(unit='nm', zunit='micron', spacing=1.5, finterval=2, tunit='min', xorigin=3)
        options = dict(imagej=True, resolution=(0.005, 0.005))
    else:
        sizes = dict(PhysicalSizeX=200, PhysicalSizeXUnit='nm', PhysicalSizeY=0.2)
        sizes.update(PhysicalSizeZ=1.5, TimeIncrement=2)
        options = dict(ome=True, photometric='minisblack')
    tifffile.imwrite(image, STACK, metadata=dict(axes='TZYX', **sizes), **options)
    volume, geometry = open_volume(image), geometry_of(image)
    assert np.array_equal(volume.array(), STACK.reshape(6, 32, 48, 1))
    assert volume.spacing == pytest.approx((1500, 200, 200)) and geometry.time_points == 2
    assert geometry.spacing == pytest.approx((1.5e-3, 2e-4, 2e-4))
    mask = written(image, volume.array()[..., 0] % 2)
    with tifffile.TiffFile(mask) as file:
        assert file.series[0].axes == 'TZYX' and np.array_equal(file.asarray(), STACK % 2)
        found = (
            file.imagej_metadata or tifffile.xml2dict(file.ome_metadata)['OME']['Image']['Pixels']
        )
        assert sizes.items() <= found.items()
    assert np.array_equal(Reader().read(mask, image, slice=4), STACK[1, 1] % 2)


def save_positions(path, arrays, axes):
    with tifffile.TiffWriter(path, ome=True) as file:
        for n, array in enumerate(arrays, 1):
            place = dict(PositionX=[10 * n] * (array.size // array.shape[-1] // array.shape[-2]))
            metadata = dict(
                axes=axes, Name=f'well {n}', PhysicalSizeX=n, PhysicalSizeY=n, Plane=place
            )
            file.write(array, photometric='minisblack', metadata=metadata)
        file.write(RGB[:9, :9], metadata=dict(Name='label image'))
    return path


def test_series_of_different_sizes_get_a_mask_each(tmp_path):
    arrays = RGB[:24, :40, 0], RGB[..., 1]
    image = save_positions(tmp_path / 'a.ome.tif', arrays, 'YX')
    assert (
        geometry_of(image).series == ('1', '2') and '2 series' in open_volume(image).stored.notes[0]
    )
    for key, array in zip('12', arrays):
        with tifffile.TiffFile(
            written(image, read_image(image, key=key)[None, ..., 0], key=key)
        ) as file:
            assert np.array_equal(file.asarray(), array) and file.series[0].name == f'well {key}'
            pixels = tifffile.xml2dict(file.ome_metadata)['OME']['Image']['Pixels']
            assert (pixels['PhysicalSizeX'], pixels['Plane']['PositionX']) == (
                int(key),
                10 * int(key),
            )
    with pytest.raises(ScribbleError, match='its series are 1, 2'):
        read_image(image, key='3')


@pytest.mark.parametrize('axes', ['ZYX', 'CYX'])
def test_series_of_one_size_are_one_stack_whose_mask_has_the_same_series(tmp_path, axes):
    image = save_positions(tmp_path / 'a.ome.tif', STACK, axes)
    with tifffile.TiffFile(written(image, open_volume(image).array()[..., 0])) as file:
        assert [each.name for each in file.series] == ['well 1', 'well 2']
        assert np.array_equal(file.series[1].asarray(), STACK[1] if axes == 'ZYX' else STACK[1, 0])


@pytest.mark.parametrize('order', ['zyxc', 'czyx', 'xyzc', 'tzyxc', 'cztyx', 'tyxc'])
def test_ilastiks_axis_tags_are_obeyed_and_the_mask_has_its_own(tmp_path, order):
    def stored(values, keys):
        values = values[tuple(slice(None) if key in keys else 0 for key in 'tzyxc')]
        return values.transpose([sorted(keys, key='tzyxc'.index).index(key) for key in keys])

    whole, image = np.add.outer(STACK, np.arange(5, dtype=np.uint8)), tmp_path / 'a.h5'
    with h5py.File(image, 'w') as file:
        tags = json.dumps(dict(axes=[dict(key=key, typeFlags=2) for key in order]))
        file.create_dataset('data', data=stored(whole, order)).attrs['axistags'] = tags
    values = open_volume(image).array()
    assert np.array_equal(
        values, stored(whole, sorted(order, key='tzyxc'.index)).reshape(-1, 32, 48, 5)
    )
    mask = written(image, values[..., 0] % 2)
    with h5py.File(mask) as file:
        keys = ''.join(tag['key'] for tag in json.loads(file['label'].attrs['axistags'])['axes'])
        assert keys == order.replace('c', '')
        assert np.array_equal(file['label'], stored(whole, keys) % 2)
    assert np.array_equal(Reader().read(mask, image, slice=1), values[1, ..., 0] % 2)


@pytest.mark.parametrize('name', ['a.nii.gz', 'a.nrrd', 'series'])
def test_the_mask_of_a_scan_names_its_classes_and_reads_back_by_number(tmp_path, name):
    image = tmp_path / name
    if name == 'series':
        save_series(image)
    else:
        (save_nrrd if name == 'a.nrrd' else save_nifti)(image, SCAN)
    mask = written(image, DRAWN.transpose(2, 0, 1))
    seen = SimpleITK.ReadImage(str(mask))
    assert np.array_equal(SimpleITK.GetArrayFromImage(seen).T, DRAWN)
    assert seen.TransformIndexToPhysicalPoint((5, 7, 2)) == pytest.approx((LPS @ (5, 7, 2, 1))[:3])
    if name == 'a.nii.gz':
        assert (
            json.loads(nibabel.load(mask).header.extensions[0].get_content())[1]['name'] == NAMES[1]
        )
    else:
        fields = [seen.GetMetaData(f'Segment0_{field}') for field in ('Name', 'LabelValue')]
        assert fields == [NAMES[1], '1']
        assert nrrd.read_header(str(mask))['Segment0_Color'] == '0 0.784314 0.196078'
    assert np.array_equal(np.dstack(list(Reader(NAMES).read_slices(mask, image))), DRAWN)
    geometry = geometry_of(image)
    assert geometry.orientation == ''.join(nibabel.aff2axcodes(RAS))
    assert geometry.unit == 'mm' and geometry.spacing == pytest.approx((3, 0.5, 0.8))


def test_a_nifti_film_gets_a_mask_for_each_time_point(tmp_path):
    film = np.stack([SCAN, -SCAN], -1)
    image = save_nifti(tmp_path / 'a.nii', film)
    values = open_volume(image, axes='YXZT').array()[..., 0]
    assert np.array_equal(values[7], -SCAN[..., 1])
    mask = nibabel.load(written(image, np.uint8(values > 0), axes='YXZT'))
    assert np.array_equal(mask.dataobj, film > 0) and np.allclose(mask.affine, RAS)


def test_opencv_does_not_warn_of_geotiff_tags(tmp_path, capfd):
    image = str(save_map(tmp_path / 'a.tif'))
    assert cv2.imread(image) is not None and not capfd.readouterr().err
    bare = subprocess.run(
        [sys.executable, '-c', f'import cv2; cv2.imread({image!r})'], capture_output=True, text=True
    )
    if 'Unknown field' not in bare.stderr:
        pytest.skip('this OpenCV has no such warning')
