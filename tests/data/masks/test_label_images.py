import io
import struct
import zlib

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from mmseg_softsl.data import ScribbleError, read_scribbles

CLASSES = ['ground', 'cat', 'dog']
COLOURS = [(0, 0, 0), (128, 0, 0), (0, 128, 0)]
TABLE = np.array([*COLOURS, *[(9, 9, 200)] * 252, (255, 255, 255)], np.uint8)


def strokes(seed=0, shape=(20, 30)):
    return np.random.default_rng(seed).choice(np.uint8([0, 1, 2] + [255] * 20), shape)


def paletted(indices, table):
    picture = Image.fromarray(indices).convert('P')
    picture.putpalette(np.uint8(table).ravel().tolist())
    return picture


def with_alpha(pixels, labels, opacity=255):
    return Image.fromarray(
        np.dstack([pixels * np.atleast_3d(labels != 255), np.uint8(labels != 255) * opacity])
    )


def blank_as(labels, value, dtype=np.uint8):
    return Image.fromarray(np.where(labels == 255, value, labels.astype(int)).astype(dtype))


def optimised(labels):
    """Grey turned into a renumbered palette, as PNG optimisers do."""
    return paletted(
        np.uint8((labels.astype(int) + 1) % 256), [[255] * 3, *([n] * 3 for n in range(3))]
    )


FORMS = {
    'grey.png': (Image.fromarray, {}),
    'GREY.PNG': (Image.fromarray, {}),
    'grey.bmp': (Image.fromarray, {}),
    'grey.Tif': (Image.fromarray, {}),
    'palette.png': (lambda x: paletted(x, TABLE), {}),
    'palette.bmp': (lambda x: paletted(x, TABLE), {}),
    'optimised.png': (optimised, {}),
    'rgb.png': (lambda x: Image.fromarray(x).convert('RGB'), {}),
    'rgb with palette.png': (lambda x: Image.fromarray(x).convert('RGB'), dict(palette=COLOURS)),
    'rgba.tiff': (lambda x: Image.fromarray(x).convert('RGBA'), {}),
    'deep.png': (lambda x: blank_as(x, 255, np.uint16), {}),
    'deep full.tif': (lambda x: blank_as(x, 65535, np.uint16), {}),
    'widened.png': (lambda x: Image.fromarray(x.astype(np.uint16) * 257), {}),
    'signed.tif': (lambda x: blank_as(x, -1, np.int32), dict(unlabelled=-1)),
    'float.tif': (lambda x: blank_as(x, 255, np.float32), {}),
    'count.png': (lambda x: blank_as(x, 3), dict(unlabelled=3)),
    '254.png': (lambda x: blank_as(x, 254), dict(unlabelled=254)),
    'from one.png': (lambda x: Image.fromarray(x + np.uint8(1)), dict(reduce_zero_label=True)),
    'colour.png': (lambda x: Image.fromarray(TABLE[x]), dict(palette=COLOURS)),
    'renumbered.png': (lambda x: paletted(255 - x, TABLE[::-1]), dict(palette=COLOURS)),
    'on blue.png': (
        lambda x: Image.fromarray(TABLE[np.minimum(x, 3)]),
        dict(palette=COLOURS, unlabelled=(9, 9, 200)),
    ),
    'layer.png': (lambda x: with_alpha(TABLE[x], x), dict(palette=COLOURS)),
    'faint layer.png': (lambda x: with_alpha(TABLE[x], x, 128), dict(palette=COLOURS)),
    'grey layer.png': (lambda x: with_alpha(x[..., None], x), {}),
    'levels.png': (
        lambda x: Image.fromarray(np.where(x == 255, x, x * np.uint8(50))),
        dict(palette=[(0, 0, 0), (50, 50, 50), (100, 100, 100)]),
    ),
}


@given(st.integers(0, 999), st.tuples(st.integers(1, 25), st.integers(1, 25)))
def test_every_form_reads_as_the_clean_file(tmp_path_factory, seed, shape):
    labels, folder = strokes(seed, shape), tmp_path_factory.mktemp('forms')
    for name, (form, options) in FORMS.items():
        form(labels).save(folder / name)
        found = read_scribbles(folder / name, CLASSES, **options)
        assert found.dtype == np.uint8 and np.array_equal(found, labels), name


def test_deep_colour_and_shallow_grey_keep_their_numbers(tmp_path):
    cv2.imwrite(str(tmp_path / 'deep.png'), np.dstack([strokes().astype(np.uint16)] * 3))
    assert np.array_equal(read_scribbles(tmp_path / 'deep.png'), strokes())
    (tmp_path / 'two bits.png').write_bytes(png(4, 1, 2, b'\0\x1b'))
    assert read_scribbles(tmp_path / 'two bits.png', unlabelled=3).tolist() == [[0, 1, 2, 255]]


def png(width, height, bits, rows):
    def chunk(body):
        return struct.pack('>I', len(body) - 4) + body + struct.pack('>I', zlib.crc32(body))

    header = b'IHDR' + struct.pack('>IIBBBBB', width, height, bits, 0, 0, 0, 0)
    return b'\x89PNG\r\n\x1a\n' + b''.join(
        map(chunk, [header, b'IDAT' + zlib.compress(rows), b'IEND'])
    )


def test_cityscapes_ids_are_those_of_its_training_classes(tmp_path):
    Image.fromarray(np.uint8([[0, 7, 9, 11, 26, 29, 33, 255]])).save(tmp_path / 'a.png')
    found = read_scribbles(tmp_path / 'a.png', raw_ids='cityscapes')
    assert found.tolist() == [[255, 0, 255, 2, 13, 255, 18, 255]]
    with pytest.raises(ScribbleError, match='raw Cityscapes ids'):
        read_scribbles(tmp_path / 'a.png', list('abcdefghijklmnopqrs'))


def saved(pixels, form='PNG', **options):
    content = io.BytesIO()
    Image.fromarray(pixels).save(content, form, **options)
    return content.getvalue()


def smooth_line(background, colour):
    canvas = np.full((60, 80, len(colour)), background, np.uint8)
    return cv2.line(canvas, (5, 8), (70, 50), colour, 3, cv2.LINE_AA).squeeze()


REFUSED = {
    'jpeg': (saved(strokes(), 'JPEG'), {}, 'JPEG.*as PNG'),
    'smooth grey': (saved(smooth_line(255, (1,))), {}, 'anti-aliased'),
    'smooth colour': (saved(smooth_line(255, COLOURS[1])), dict(palette=COLOURS), 'anti-aliased'),
    'smooth layer': (
        saved(smooth_line(0, (128, 0, 0, 255))),
        dict(palette=COLOURS),
        'anti-aliased',
    ),
    'no palette': (saved(TABLE[strokes()]), {}, 'palette='),
    'unknown colour': (saved(TABLE[strokes()]), dict(palette=COLOURS[:2]), r'\(0, 128, 0\)'),
    'stray value': (saved(strokes()), dict(classes=CLASSES[:2]), "2: 'NAME'"),
    'large value': (saved(np.uint16([[1, 1000]])), {}, 'unlabelled=1000'),
    'other size': (saved(strokes()), dict(size=(20, 31)), '30×20.*31×20'),
    'truncated': (saved(strokes())[:-30], {}, 'truncated'),
    'truncated bmp': (saved(strokes(), 'BMP')[:-30], {}, 'truncated'),
    'empty': (b'', {}, 'empty'),
    'huge': (png(12000, 12000, 8, b''), {}, 'past the limit'),
    'vast': (png(10**6, 10**6, 8, b''), {}, 'past the limit'),
    'volume': (
        saved(strokes(), 'TIFF', save_all=True, append_images=[Image.fromarray(strokes())]),
        {},
        'frames',
    ),
}


@pytest.mark.parametrize('content, options, cure', REFUSED.values(), ids=REFUSED)
def test_what_is_ambiguous_is_refused_by_name(tmp_path, content, options, cure):
    (tmp_path / 'bad.png').write_bytes(content)
    with pytest.raises(ScribbleError, match=f'bad.png: .*{cure}'):
        read_scribbles(tmp_path / 'bad.png', **options)


def test_labels_must_fit_the_image_as_exif_turns_it(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.new('RGB', (30, 20)).save(tmp_path / 'photo.jpg', exif=exif)
    assert cv2.imread(str(tmp_path / 'photo.jpg')).shape[:2] == (30, 20)
    Image.fromarray(strokes().T).save(tmp_path / 'upright.png')
    Image.fromarray(strokes()).save(tmp_path / 'stored.png')
    assert read_scribbles(tmp_path / 'upright.png', image=tmp_path / 'photo.jpg').shape == (30, 20)
    with pytest.raises(ScribbleError, match='EXIF'):
        read_scribbles(tmp_path / 'stored.png', image=tmp_path / 'photo.jpg')


def test_real_label_images_read_as_pillow_reads_them(real_data):
    paths = [
        *real_data.glob('scribblesup/[sm]*/*'),
        *sorted(real_data.glob('camvid/masks/val/*'))[:9],
    ]
    paths += sorted(real_data.glob('voc_sample/VOC2012/pascal_2012_scribble/*'))
    assert len(paths) > 100
    for path in paths:
        assert np.array_equal(read_scribbles(path), np.array(Image.open(path))), path
