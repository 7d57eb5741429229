"""3D Slicer's segmentations: names, layers and a cropped extent."""

import numpy as np
import pytest
from scans import CLASSES, DRAWN, LPS, ON_ZERO, SCAN, save_nifti, save_nrrd, shifted

from mmseg_softsl.data import Reader, ScribbleError

NAMED = [('background', 0, 1), ('liver', 0, 2)]
LAYERS = np.uint8([DRAWN == 0, DRAWN == 1])
FORMS = dict(
    named=(ON_ZERO, LPS, [*NAMED, ('left over', 0, 3)]),
    renumbered=(7 * LAYERS[0] + LAYERS[1], LPS, [('Liver', 0, 1), ('background', 0, 7)]),
    layers=(LAYERS, LPS, [('background', 0, 1), ('liver', 1, 1)]),
    old_layers=(255 * LAYERS, LPS, [('background', 0, None), ('liver', 1, None)]),
    cropped=(ON_ZERO[6:18, 3:45, 1:4], LPS @ shifted(6, 3, 1), NAMED),
    cropped_layers=(LAYERS[:, 6:, 3:, 1:], LPS @ shifted(6, 3, 1), [NAMED[0], ('liver', 1, 1)]),
)


@pytest.fixture
def read(tmp_path):
    image = save_nifti(tmp_path / 'a.nii', SCAN)

    def read(voxels, affine, segments, classes=CLASSES, **options):
        path = save_nrrd(tmp_path / 'a.seg.nrrd', voxels, affine, segments)
        return np.dstack(list(Reader(classes, **options).read_slices(path, image)))

    return read


@pytest.mark.parametrize('options', [{}, dict(values={1: 'background', 2: 'liver'})])
@pytest.mark.parametrize('form', FORMS)
def test_segments_go_by_their_names_and_their_origin(read, form, options):
    assert np.array_equal(read(*FORMS[form], **options), DRAWN)


def test_slices_along_another_axis(read):
    assert np.array_equal(read(*FORMS['cropped_layers'], axes='ZYX'), DRAWN.transpose(1, 2, 0))


def test_names_keep_every_letter(read):
    found = read(ON_ZERO, LPS, [('фон', 0, 1), ('肝', 0, 2)], ['肝', 'фон'])
    assert np.array_equal(found == 0, DRAWN == 1) and np.array_equal(found == 1, DRAWN == 0)


def test_a_region_buries_no_stroke_and_a_skipped_one_nothing(read):
    layers = np.uint8([*LAYERS, np.ones_like(DRAWN)])
    segments = [('background', 0, 1), ('liver', 1, 1), ('body', 2, 1)]
    assert np.array_equal(read(layers, LPS, segments, [*CLASSES, 'body']), np.minimum(DRAWN, 2))
    with pytest.raises(ScribbleError, match=r"skip=\['body'\]"):
        read(layers, LPS, segments)
    assert np.array_equal(read(layers, LPS, segments, skip=['body']), DRAWN)


def test_numbers_serve_where_names_are_no_classes_and_do_not_contradict_them(read):
    values = {1: 'background', 2: 'liver'}
    for names in ('Segment_1', 'Segment_2'), ('background', 'Leber'):
        segments = [(names[0], 0, 1), (names[1], 0, 2)]
        assert np.array_equal(read(ON_ZERO, LPS, segments, values=values), DRAWN)
    for options in dict(values=values), dict(unlabelled=0):
        with pytest.raises(ScribbleError, match="Did you mean 'liver'"):
            read(ON_ZERO, LPS, [('livr', 0, 1), ('background', 0, 2)], **options)


def test_the_empty_voxels_of_a_mask_are_its_background(read):
    mask = LAYERS[1, 8:18, 42:45, 1:4], LPS @ shifted(8, 42, 1), [('liver', 0, 1)]
    assert np.array_equal(read(*mask), DRAWN == 1)
    assert np.array_equal(read(*mask, unlabelled=0), np.where(DRAWN == 1, 1, 255))


def test_an_empty_segmentation_has_no_scribble(read):
    assert (read(np.zeros((1, 1, 1), np.uint8), np.eye(4), NAMED) == 255).all()


@pytest.mark.parametrize(
    'change', [shifted(6.4, 3, 1), shifted(21, 3, 1), shifted(6, 3, 1) @ np.diag([1, 0.9, 1, 1])]
)
def test_a_box_off_the_image_s_voxels_is_refused(read, change):
    with pytest.raises(ScribbleError, match='Resample'):
        read(FORMS['cropped'][0], LPS @ change, NAMED)


def test_a_value_without_a_segment_is_refused(read):
    with pytest.raises(ScribbleError, match='each of the values 2'):
        read(ON_ZERO, LPS, NAMED[:1])
