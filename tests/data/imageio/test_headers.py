"""Headers that are easily misread: the labels must land on the voxels that they were drawn on."""

import tracemalloc

import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile
from PIL import Image
from scans import DRAWN, LPS, RAS, SCAN, save_dicom, save_nifti, save_nrrd, save_series, shifted

from mmseg_softsl.data import Reader, ScribbleError, read_image
from mmseg_softsl.data.imageio.geometry import geometry_of
from mmseg_softsl.data.imageio.image_stats import measure_images
from mmseg_softsl.data.imageio.volumes import open_volume
from mmseg_softsl.data.masks import decoding

MIRROR = shifted(31, 0, 0) @ np.diag([-1, 1, 1, 1])


def labels_on(image, labels):
    return np.dstack(list(Reader().read_slices(labels, image)))


def drawn_in_itk(image, path, crop=np.s_[:, :, :]):
    """As 3D Slicer and ITK-SNAP save labels: on the image's grid as ITK reads it."""
    labels = SimpleITK.GetImageFromArray(DRAWN.T)
    labels.CopyInformation(SimpleITK.ReadImage(str(image)))
    SimpleITK.WriteImage(labels[crop], str(path))
    return path


def save_forms(path, sform, qform, code=2, unit='mm'):
    image = nibabel.Nifti1Image(SCAN, None)
    image.set_qform(qform, 1)
    image.set_sform(sform, code)
    image.header.set_xyzt_units(unit)
    nibabel.save(image, path)
    return path


@pytest.mark.parametrize('code', [1, 2])  # ITK takes the sform only if it is the scanner's
@pytest.mark.parametrize('change', [MIRROR, shifted(0.4, 70, 0)])
def test_labels_fit_a_nifti_by_whichever_form_their_tool_took(tmp_path, code, change):
    image = save_forms(tmp_path / 'a.nii', RAS @ change, RAS, code)
    for labels in (
        drawn_in_itk(image, tmp_path / 'a.seg.nrrd', np.s_[5:19, 2:46, 1:4]),
        drawn_in_itk(image, tmp_path / 'snap.nii'),
        save_nifti(tmp_path / 'nibabel.nii', DRAWN, nibabel.load(image).affine),
    ):
        assert np.array_equal(labels_on(image, labels), DRAWN), labels
    notes = open_volume(image).stored.notes
    assert ('sform' in ''.join(notes)) == (change is MIRROR)


def test_forms_that_leave_a_doubt_are_refused(tmp_path):
    image = save_forms(tmp_path / 'a.nii', RAS @ shifted(2, 0, 0), RAS)
    with pytest.raises(ScribbleError, match='sform and the qform'):
        labels_on(image, drawn_in_itk(image, tmp_path / 'a.seg.nrrd', np.s_[5:19, :, :]))
    stale = save_forms(tmp_path / 'b.nii', RAS @ MIRROR, RAS)  # turned over, but for its qform
    with pytest.raises(ScribbleError, match='orientation'):
        labels_on(save_nifti(tmp_path / 'c.nii', SCAN), stale)


@pytest.mark.parametrize('unit, millimetres', [('micron', 1e-3), ('meter', 1e3)])
def test_a_niftis_unit_scales_its_origin_too(tmp_path, unit, millimetres):
    image = save_forms(tmp_path / 'a.nii', RAS, RAS, unit=unit)
    assert geometry_of(image).spacing.slices == pytest.approx(3 * millimetres)
    without_unit = save_nifti(tmp_path / 'b.nii', DRAWN)
    for labels in drawn_in_itk(image, tmp_path / 'a.nrrd'), without_unit:
        assert np.array_equal(labels_on(image, labels), DRAWN)


@pytest.mark.parametrize('space', ['RAS', 'left-anterior-superior', 'LPS', 'scanner-xyz', None])
def test_an_nrrd_lies_where_itk_puts_it(tmp_path, space):
    release = SimpleITK.Version.MajorVersion(), SimpleITK.Version.MinorVersion()
    if space == 'left-anterior-superior' and release < (2, 6):
        pytest.skip('SimpleITK 2.4 takes this space to LPS by reversing x, where it is y')
    fields = {'space directions': LPS[:3, :3].T, 'space origin': LPS[:3, 3]}
    fields.update({'space': space} if space else {'space dimension': 3})
    nrrd.write(str(tmp_path / 'a.nrrd'), SCAN, fields)
    labels = drawn_in_itk(tmp_path / 'a.nrrd', tmp_path / 'a.nii')
    assert np.array_equal(labels_on(tmp_path / 'a.nrrd', labels), DRAWN)


@pytest.mark.parametrize('level', [0, 2])
def test_flat_nrrd_labels_lie_on_their_dicom_image(tmp_path, level):
    image, labels = save_dicom(tmp_path / 'a.dcm', level), tmp_path / 'a.nrrd'
    drawn = SimpleITK.GetImageFromArray(DRAWN[..., 1].T)
    drawn.CopyInformation(SimpleITK.ReadImage(str(image))[:, :, 0])
    SimpleITK.WriteImage(drawn, str(labels))
    assert np.array_equal(Reader().read(labels, image), DRAWN[..., 1].T)


@pytest.mark.parametrize('dtype, channels', [('u1', 2), ('u2', 1), ('u2', 2)])
def test_the_colour_table_of_a_microscopes_channel_is_not_its_values(tmp_path, dtype, channels):
    values = (SCAN[..., :channels] + 900).astype(dtype)
    table = np.zeros((3, 256**values.itemsize), np.uint16)
    table[1] = np.linspace(0, 65535, table.shape[1])
    options = dict(ome=True, photometric='palette', colormap=table, metadata=dict(axes='CYX'))
    tifffile.imwrite(tmp_path / 'a.ome.tif', values.transpose(2, 0, 1), **options)
    found = read_image(tmp_path / 'a.ome.tif')
    assert found.dtype == dtype and np.array_equal(found, values)


def item(**tags):
    one = pydicom.Dataset()
    one.update(tags)
    return [one]


def save_enhanced(path, order, scales, positions=None):
    """Frame n holds slice `order[n]` of the scan."""
    directions = (LPS[:3, :2] / (0.5, 0.8)).T.ravel().round(6).tolist()
    frames = [
        item(
            PlanePositionSequence=item(ImagePositionPatient=(LPS @ (0, 0, z, 1))[:3].tolist()),
            PixelValueTransformationSequence=item(RescaleSlope=slope, RescaleIntercept=intercept),
        )[0]
        for z, (slope, intercept) in zip(positions or order, scales)
    ]
    raw = [(SCAN[..., z].T - intercept) / slope for z, (slope, intercept) in zip(order, scales)]
    single = (
        'ImagePositionPatient ImageOrientationPatient PixelSpacing RescaleSlope RescaleIntercept'
    )
    return save_dicom(
        path,
        **dict.fromkeys(single.split()),
        SOPClassUID=pydicom.uid.EnhancedCTImageStorage,
        NumberOfFrames=len(order),
        SharedFunctionalGroupsSequence=item(
            PlaneOrientationSequence=item(ImageOrientationPatient=directions),
            PixelMeasuresSequence=item(PixelSpacing=[0.8, 0.5], SliceThickness=1),
        ),
        PerFrameFunctionalGroupsSequence=frames,
        PixelData=np.array(raw).astype('<u2').tobytes(),
    )


@pytest.mark.parametrize('order', [range(6), range(5, -1, -1), [2, 0, 4, 1, 5, 3]])
@pytest.mark.parametrize('own_scales', [False, True])
def test_each_frame_has_its_own_position_and_scale(tmp_path, order, own_scales):
    scales = [(0.5 ** (1 + n % 3 * own_scales), -1024 - n * own_scales) for n in range(6)]
    image = save_enhanced(tmp_path / 'a.dcm', order, scales)
    volume = open_volume(image)
    assert np.array_equal(volume.array()[..., 0].transpose(1, 2, 0), SCAN)
    assert np.allclose(volume.stored.affine, RAS) and volume.spacing == pytest.approx((3, 0.5, 0.8))
    assert np.array_equal(labels_on(image, save_nrrd(tmp_path / 'a.nrrd', DRAWN)), DRAWN)


def test_phases_are_refused_and_a_film_of_one_slice_keeps_its_order(tmp_path):
    scales = [(1, -1024)] * 6
    with pytest.raises(ScribbleError, match='frame 1 and frame 4 lie at the same position.*phases'):
        open_volume(save_enhanced(tmp_path / 'a.dcm', range(6), scales, [0, 1, 2] * 2))
    film = open_volume(save_enhanced(tmp_path / 'b.dcm', range(6), scales, [1] * 6))
    assert np.array_equal(film.array()[..., 0].transpose(1, 2, 0), SCAN)


def test_a_vendors_own_file_is_passed_over_and_a_damaged_slice_is_not(tmp_path):
    no_image = dict.fromkeys(['PixelData', 'Rows', 'Columns'])
    save_dicom(save_series(tmp_path) / 'csa.dcm', SOPClassUID='1.3.12.2.1107.5.9.1', **no_image)
    volume = open_volume(tmp_path)
    assert volume.slices == 6 and 'csa.dcm holds no image' in volume.stored.notes[0]
    save_dicom(tmp_path / 'cut.dcm', 5, **no_image)
    with pytest.raises(ScribbleError, match=r'cut\.dcm: it cannot be read'):
        open_volume(tmp_path)


def peak_of(job):
    tracemalloc.start()
    try:
        return job(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_large_images_and_labels_need_no_wide_copies(tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, '_STRIP', 2**16)
    image, colours = np.ones((2000, 2000), np.uint16), np.zeros((1000, 1000, 3), np.uint8)
    image[::2], colours[::7, :9, 0] = 900, 255
    tifffile.imwrite(tmp_path / 'a.tif', image)
    Image.fromarray(colours).save(tmp_path / 'a.png')
    _, peak = peak_of(lambda: measure_images({tmp_path / 'a.tif': False}))
    assert peak < 2 * image.nbytes
    reader = Reader(['a'], values={(255, 0, 0): 'a'})
    labels, peak = peak_of(lambda: reader.read(tmp_path / 'a.png'))
    assert np.array_equal(labels == 0, colours[..., 0] > 0) and peak < 3 * colours.nbytes
