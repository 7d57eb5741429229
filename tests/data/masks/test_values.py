"""`values`, numbers of any type, painted photos and volumes."""

import io
import pickle

import cv2
import nibabel
import numpy as np
import pytest
import tifffile
from drawn import BLUE, CLASSES, RED, painted, paletted, photo, save, stored, strokes
from PIL import Image

from mmseg_softsl.data import Reader, ScribbleError, read_scribbles

BLACK, WHITE = (0, 0, 0), (255, 255, 255)
BY_NUMBER, BY_COLOUR = {1: 'object', 2: 'background'}, {RED: 'object', BLUE: 'background'}

MEANT = {
    'grey': (stored(2, 1, 0), dict(values=BY_NUMBER)),
    'on 255': (stored(2, 1, 255), dict(values=BY_NUMBER)),
    'on 9': (stored(2, 1, 9), dict(values=BY_NUMBER, unlabelled=9)),
    'listed blank': (stored(2, 1, 9), dict(values={**BY_NUMBER, 9: None})),
    'grey as colour': (np.dstack([stored(2, 1, 0)] * 3), dict(values=BY_NUMBER)),
    'indices': (paletted(stored(2, 1, 0), [BLACK, BLUE, RED]), dict(values=BY_NUMBER)),
    'white strokes': (stored(128, 255, 0), dict(values={255: 'object', 128: 'background'})),
    'black strokes': (stored(0, 128, 255), dict(values={128: 1, BLACK: 0})),
    'wide': (stored(514, 257, 0, np.uint16), dict(values={257: 'object', 514: 'background'})),
    'colours': (stored(BLUE, RED, BLACK), dict(values=BY_COLOUR)),
    'as text': (stored(BLUE, RED, WHITE), dict(values={'#FF0000': 'Object', '0,0,255': '0'})),
    'palette': (paletted(stored(1, 2, 0), [WHITE, BLUE, RED]), dict(values=BY_COLOUR)),
    'on green': (stored(BLUE, RED, (0, 99, 0)), dict(values=BY_COLOUR, unlabelled=[0, 99, 0])),
}


@pytest.mark.filterwarnings('error::UserWarning')
@pytest.mark.parametrize('content, options', MEANT.values(), ids=MEANT)
def test_values_say_which_class_is_which_and_can_be_written_back(tmp_path, content, options):
    reader = pickle.loads(pickle.dumps(Reader(CLASSES, **options)))
    assert np.array_equal(reader.read(save(tmp_path / 'a.png', content)), strokes())
    back = save(tmp_path / 'b.png', reader.as_stored(strokes()))
    assert np.array_equal(reader.read(back), strokes())


@pytest.mark.parametrize(
    'content, values, stray',
    [
        (stored(3, 1, 0), BY_NUMBER, 3),
        (stored(0, 1, 255), BY_NUMBER, 0),
        (stored(128, 255, 0), {128: 'background'}, 255),
    ],
)
def test_a_stroke_that_values_leaves_out_is_not_erased(tmp_path, content, values, stray):
    with pytest.raises(ScribbleError, match=f"value {stray} is neither.*{stray}: 'NAME'"):
        read_scribbles(save(tmp_path / 'a.png', content), CLASSES, values=values)


@pytest.mark.parametrize('options', [{}, dict(unlabelled=0), dict(reduce_zero_label=True)])
def test_white_strokes_on_black_are_not_erased_in_silence(tmp_path, options):
    with pytest.warns(UserWarning, match=r'a\.png: .*values=\{255'):
        read_scribbles(save(tmp_path / 'a.png', stored(0, 255, 0)), CLASSES, **options)


@pytest.mark.parametrize(
    'options, cure',
    [
        (dict(values={1: 'objet'}), 'the classes are'),
        (dict(values={1: 2}), 'the classes are'),
        (dict(values={1.5: 'object'}), 'whole number'),
        (dict(values=[(1, 'object'), ('1', 'background')]), 'one class'),
        (dict(values=BY_NUMBER, reduce_zero_label=True), 'Unset reduce_zero_label'),
        (dict(values=BY_NUMBER, classes=None), 'classes='),
    ],
)
def test_values_that_make_no_sense(options, cure):
    with pytest.raises(ValueError, match=cure):
        Reader(**{'classes': CLASSES, **options})


def test_a_canvas_among_cityscapes_ids_is_not_taken_for_them(tmp_path):
    with pytest.raises(ScribbleError, match='unlabelled=20'):
        read_scribbles(save(tmp_path / 'a.png', stored(0, 7, 20)), list('abcdefghijklmnopqrs'))


def test_unlabelled_is_an_index_or_a_colour_of_a_palette_image(tmp_path):
    path = save(tmp_path / 'a.png', paletted(stored(1, 2, 0), [BLUE, BLACK, RED]))
    assert np.array_equal(read_scribbles(path, palette=[BLACK, RED], unlabelled=0), strokes())
    path = save(tmp_path / 'b.png', paletted(stored(0, 1, 2), [BLUE, RED, BLACK]))
    assert np.array_equal(read_scribbles(path, unlabelled=BLACK), strokes())


@pytest.mark.parametrize('dtype', 'u1 u2 u4 u8 i2 i4 i8 f2 f4 f8 >f8 >u2'.split())
def test_whole_numbers_of_any_type(tmp_path, dtype):
    for blank in [255, *[np.nan] * ('f' in dtype), *[-9999] * (dtype[0] == 'i')]:
        content = stored(0, 1, blank, dtype)
        tifffile.imwrite(tmp_path / f'{blank}.tif', content)
        np.save(tmp_path / f'{blank}.npy', content)
        for path in tmp_path.glob(f'{blank}.*'):
            options = dict(unlabelled=blank) if blank < 0 else {}
            assert np.array_equal(read_scribbles(path, CLASSES, **options), strokes()), path


def test_a_tiff_that_shows_zero_as_white_keeps_its_numbers(tmp_path):
    tifffile.imwrite(tmp_path / 'a.tif', strokes() == 1, photometric='miniswhite')
    assert np.array_equal(read_scribbles(tmp_path / 'a.tif'), strokes() == 1)
    tifffile.imwrite(tmp_path / 'b.tif', stored(0, 0.5, np.nan, float))
    with pytest.raises(ScribbleError, match='interpolated'):
        read_scribbles(tmp_path / 'b.tif')


@pytest.mark.parametrize('options', [dict(values=BY_COLOUR), dict(palette=[BLUE, RED])])
def test_painted_strokes_are_told_from_the_photo_s_own_red(tmp_path, options):
    bare, copy = photo(), painted()
    with pytest.warns(UserWarning, match='image='):
        found = read_scribbles(save(tmp_path / 'a.png', copy), CLASSES, **options)
    assert np.array_equal(found, strokes())
    bare[:9, :9] = copy[:9, :9] = RED
    path, image = save(tmp_path / 'b.png', copy), save(tmp_path / 'photo.png', bare)
    assert np.array_equal(read_scribbles(path, CLASSES, image=image, **options), strokes())


def test_painted_strokes_of_another_colour_are_asked_about(tmp_path):
    image = save(tmp_path / 'photo.png', photo())
    path = save(tmp_path / 'a.png', painted(WHITE, (237, 28, 36)))
    with pytest.raises(ScribbleError, match=r"\(237, 28, 36\): 'NAME'"):
        read_scribbles(path, CLASSES, image=image, values={WHITE: 0, RED: 1})
    values = {WHITE: 0, (237, 28, 36): 1}
    assert np.array_equal(read_scribbles(path, CLASSES, image=image, values=values), strokes())
    with pytest.raises(ScribbleError, match='bare photo'):
        read_scribbles(path, CLASSES, values=values)


@pytest.mark.parametrize('suffix', ['png', 'jpg'])
def test_a_soft_brush_on_a_real_photo_keeps_its_core(real_data, tmp_path, suffix):
    image = real_data / 'scribblesup/images/2007_000032.jpg'
    copy = np.array(Image.open(image))
    wide, core = (np.full(copy.shape[:2], 255, np.uint8) for _ in range(2))
    for number, ink, ends in (0, BLUE, [(20, 20), (450, 60)]), (1, RED, [(30, 250), (400, 120)]):
        cv2.line(copy, *ends, ink, 5, cv2.LINE_AA)
        cv2.line(wide, *ends, number, 9)
        cv2.line(core, *ends, number, 1)
    path = save(tmp_path / f'a.{suffix}', copy, quality=90)
    found = read_scribbles(path, CLASSES, image=image, values=BY_COLOUR)
    assert (found == wide)[found != 255].all() and (found == core)[core != 255].mean() > 0.95


def test_a_jpeg_mask_is_not_taken_for_a_painted_photo(tmp_path):
    content = io.BytesIO()
    Image.fromarray(stored(BLUE, RED, BLACK)).save(content, 'JPEG')
    path, image = save(tmp_path / 'a.png', Image.open(content)), tmp_path / 'dark.png'
    with pytest.raises(ScribbleError, match='once a JPEG'):
        read_scribbles(path, CLASSES, image=save(image, photo() // 12), values=BY_COLOUR)


def test_a_volume_is_read_by_slice_and_must_lie_as_its_image_does(tmp_path):
    volume = np.zeros((64, 96, 5), np.float32)
    volume[..., 1] = volume[..., 3] = stored(2, 1, 0)
    for name, affine in (
        ('labels', np.eye(4)),
        ('image', np.eye(4)),
        ('turned', np.eye(4)[[1, 0, 2, 3]]),
    ):
        nibabel.save(nibabel.Nifti1Image(volume, affine), tmp_path / f'{name}.nii.gz')
    np.save(tmp_path / 'labels.npy', volume)
    tifffile.imwrite(tmp_path / 'labels.tif', np.uint8(volume.transpose(2, 0, 1)))
    for name, axes in ('labels.nii.gz', None), ('labels.npy', 'YXZ'), ('labels.tif', None):
        options = dict(values=BY_NUMBER, axes=axes)
        found = read_scribbles(tmp_path / name, CLASSES, slice=3, **options)
        assert np.array_equal(found, strokes())
        assert Reader(CLASSES, **options).scribbled_slices(tmp_path / name) == [1, 3]
        with pytest.raises(ScribbleError, match='5 slices.*slice='):
            read_scribbles(tmp_path / name, CLASSES, **options)
    reader, path = Reader(CLASSES, values=BY_NUMBER), tmp_path / 'labels.nii.gz'
    assert reader.scribbled_slices(path, tmp_path / 'image.nii.gz') == [1, 3]
    with pytest.raises(ScribbleError, match='orientation'):
        reader.read(path, tmp_path / 'turned.nii.gz', slice=1)


def test_real_volumes_read_as_their_libraries_read_them(real_data):
    import h5py

    path = real_data / 'volumes/subject26_DE_scribble.nii.gz'
    expected = nibabel.load(path).get_fdata()[..., 4]
    found = read_scribbles(path, slice=4, unlabelled=4, image=path.with_name('subject26_DE.nii.gz'))
    assert np.array_equal(found, np.where(expected == 4, 255, expected))
    path = real_data / 'volumes/patient001_frame01.h5'
    with h5py.File(path) as file:
        assert np.array_equal(read_scribbles(path, slice=3), file['scribble'][3])
        assert np.array_equal(read_scribbles(path, slice=3, key='label'), file['label'][3])
