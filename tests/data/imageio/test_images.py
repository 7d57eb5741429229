"""`read_image`, against the arrays that other libraries were given to write."""

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

from mmseg_softsl.data import ScribbleError, pictures
from mmseg_softsl.data.imageio import images
from mmseg_softsl.data.imageio.images import image_size, read_image
from mmseg_softsl.data.imageio.intensity import missing, rescale, sample_pixels, window_of


def levels(*shape, dtype=np.uint16):
    most = 255 if dtype == np.uint8 else 4095
    return np.random.default_rng(0).integers(0, most, shape).astype(dtype)


def same(found, expected):
    return found.dtype == expected.dtype and np.array_equal(found, expected, equal_nan=True)


@pytest.mark.parametrize('dtype', [np.uint8, np.uint16, np.int16, np.float32, np.float64])
@pytest.mark.parametrize('bands', [2, 3, 4, 8])
def test_every_tiff_layout_gives_the_stored_values(tmp_path, dtype, bands):
    image = levels(20, 36, bands, dtype=dtype)
    planes, grey = image.transpose(2, 0, 1), dict(photometric='minisblack')
    layouts = [
        (image, dict(planarconfig='contig', compression='lzw', **grey)),
        (image, dict(planarconfig='contig', tile=(16, 16), byteorder='>', bigtiff=True, **grey)),
        (planes, dict(planarconfig='separate', compression='zlib', **grey)),
        (planes, dict(ome=True, metadata=dict(axes='CYX'), **grey)),
    ]
    for number, (stored, options) in enumerate(layouts):
        tifffile.imwrite(tmp_path / f'{number}.TIF', stored, **options)
        assert same(read_image(tmp_path / f'{number}.TIF'), image)
        assert image_size(tmp_path / f'{number}.TIF') == (20, 36)


@pytest.mark.parametrize('appended', [False, True])
def test_pages_of_no_stated_meaning_need_the_option(tmp_path, appended):
    stack, path = levels(5, 20, 36), tmp_path / 'a.tif'
    for part in stack if appended else [stack]:
        tifffile.imwrite(path, part, append=True)
    with pytest.raises(ScribbleError, match="a.tif: .*pages='channels'"):
        read_image(path)
    assert same(read_image(path, pages='channels'), stack.transpose(1, 2, 0))
    assert same(read_image(path, 3), stack[3, ..., None])
    for index in None, 5, -1:
        with pytest.raises(ScribbleError, match='from 0 to 4'):
            read_image(path, index, pages='slices')


def test_a_hyperstack_has_slices_and_channels_and_a_thumbnail_is_neither(tmp_path):
    stack = levels(5, 2, 20, 36)
    tifffile.imwrite(tmp_path / 'a.tif', stack, imagej=True, metadata=dict(axes='ZCYX'))
    assert same(read_image(tmp_path / 'a.tif', 4), stack[4].transpose(1, 2, 0))
    with tifffile.TiffWriter(tmp_path / 'b.tif') as file:
        file.write(stack[0, 0], metadata=None)
        file.write(stack[0, 0, ::2, ::2], subfiletype=1, metadata=None)
    assert same(read_image(tmp_path / 'b.tif')[..., 0], stack[0, 0])


def test_pictures_keep_their_depth_and_are_rgb(tmp_path):
    deep = levels(20, 36, 3)
    cv2.imwrite(str(tmp_path / 'deep.png'), deep[..., ::-1])
    assert same(read_image(tmp_path / 'deep.png'), deep)
    for bands in 1, 2, 3, 4:
        image = levels(20, 36, bands, dtype=np.uint8)
        Image.fromarray(image.squeeze()).save(tmp_path / 'é.png')
        assert same(read_image(tmp_path / 'é.png'), image)
    indexed = Image.fromarray(image[..., :3]).quantize(8)
    for name in 'indexed.png', 'indexed.tif':
        indexed.save(tmp_path / name)
        assert same(read_image(tmp_path / name), np.array(indexed.convert('RGB')))


@pytest.mark.parametrize('suffix', ['png', 'tif', 'jpg'])
def test_orientation_tags_are_obeyed(tmp_path, suffix):
    picture = Image.fromarray(levels(20, 36, dtype=np.uint8))
    for orientation in range(1, 9):
        path, tags = tmp_path / f'{orientation}.{suffix}', picture.getexif()
        tags[0x0112] = orientation
        picture.save(path, exif=tags)
        with Image.open(path) as saved:
            expected = np.array(ImageOps.exif_transpose(saved if suffix == 'jpg' else picture))
        assert np.abs(read_image(path)[..., 0] - expected.astype(int)).max() <= 2 * (
            suffix == 'jpg'
        )
        assert image_size(path) == expected.shape


@pytest.mark.parametrize('name', ['a.png', 'a.tif', 'a.npy', 'a.nii.gz', 'a.h5', 'a.nrrd'])
def test_a_damaged_file_is_named(tmp_path, name):
    (tmp_path / name).write_bytes(b'broken' * 99)
    with pytest.raises(ScribbleError, match=f'{name}: .*again'):
        read_image(tmp_path / name)


def test_the_limit_is_met_before_decoding(tmp_path):
    Image.new('1', (13_500, 13_500)).save(tmp_path / 'a.png')
    tifffile.imwrite(tmp_path / 'a.tif', shape=(12_000, 12_000), dtype=np.uint8)
    for name in 'a.png', 'a.tif':
        for function in read_image, images.check_limit:
            with pytest.raises(ScribbleError, match='limit of 134,217,728 pixels'):
                function(tmp_path / name)


def test_no_data_and_hot_pixels_do_not_move_the_window():
    values = np.linspace(10, 20, 10_000, dtype=np.float32).reshape(100, 100, 1)
    values[0, :5, 0] = np.nan, np.inf, -3.4e38, -9999, 1e6
    assert missing(values, -9999).sum() == 4
    window = window_of(sample_pixels(values, -9999))
    assert window == pytest.approx(np.array([[10, 20]]), abs=0.03)
    scaled = rescale(values, window)
    assert scaled[0, :3, 0].tolist() == [0, 0, 0] and 255 < scaled.max() < 2000
    assert len(np.unique(scaled[1:])) == 9_900


def test_a_long_tail_neither_darkens_the_rest_nor_loses_its_levels():
    values = np.r_[np.linspace(0, 100, 9900), np.linspace(200, 2000, 100)].reshape(-1, 1, 1)
    scaled = rescale(values, window_of(sample_pixels(values, None))).ravel()
    assert scaled[9899] > 4 * 255 * 100 / 2000 and (np.diff(scaled) > 0).all()


@pytest.mark.parametrize('bands', [1, 2, 3, 4, 8])
def test_what_only_the_last_band_shows_can_be_seen(bands):
    image = np.full((40, 40, bands), 300, np.float32)
    image[:20, :, -1], image[-1, -1] = 450, np.nan
    picture = pictures.displayable(image)
    assert picture.shape == (40, 40, 3) and np.ptp(picture[[0, 30], 0], axis=0).max() == 255


def test_a_shrunk_picture_keeps_a_click():
    labels = np.full((4001, 1700), 255, np.uint8)
    labels[4000, 1699] = 1
    image, small = pictures.shrunk(labels[..., None], labels)
    assert image.shape[:2] == small.shape and max(small.shape) <= 800 and small[-1, -1] == 1
