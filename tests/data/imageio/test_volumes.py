"""Volumes: their slices, their fit to labels, and writing masks back."""

import gzip
import multiprocessing
import sys

import h5py
import nibabel
import nrrd
import numpy as np
import pytest
import tifffile

from mmseg_softsl.data import ScribbleError, read_scribbles
from mmseg_softsl.data.imageio.alignment import check_pair
from mmseg_softsl.data.imageio.images import read_image
from mmseg_softsl.data.imageio.volumes import open_volume

STACK = np.random.default_rng(0).integers(0, 4000, (5, 12, 12)).astype(np.int16)
AFFINE = np.array([[0, -0.7, 0, 30], [0.7, 0, 0, -20], [0, 0, 5, 9], [0, 0, 0, 1]])
FORMS = ['.nii', '.nii.gz', '.nrrd', '.h5', '.npy', '.tif']


def save(path, stack, affine=AFFINE):
    """Z×H×W as each form's users store it."""
    last = stack.transpose(1, 2, 0)
    if '.nii' in path.name:
        nibabel.save(nibabel.Nifti1Image(last, affine), path)
    elif path.suffix == '.nrrd':
        lps = np.diag([-1, -1, 1, 1]) @ affine
        place = {'space directions': lps[:3, :3].T, 'space origin': lps[:3, 3]}
        nrrd.write(str(path), last, {'space': 'left-posterior-superior', **place})
    elif path.suffix == '.h5':
        with h5py.File(path, 'w') as file:
            file.create_dataset('scan', data=stack).attrs['element_size_um'] = 5, 0.7, 0.7
    elif path.suffix == '.npy':
        np.save(path, stack)
    else:
        notes = dict(axes='ZYX', spacing=5.0, unit='um')
        tifffile.imwrite(path, stack, imagej=True, resolution=(4, 4), metadata=notes)
    return path


@pytest.mark.parametrize('form', FORMS)
def test_slices_are_read_and_masks_written_back_in_the_same_geometry(tmp_path, form):
    path, masks = save(tmp_path / f'a{form}', STACK), (STACK % 3).astype(np.uint8)
    assert np.array_equal([read_image(path, n)[..., 0] for n in range(5)], STACK)
    with pytest.raises(ScribbleError, match='slice='):
        read_image(path)
    volume, out = open_volume(path, unclear='slices'), tmp_path / f'mask{form}'
    out.write_bytes(volume.encode(masks))
    written = open_volume(out, labels=True)
    check_pair(volume, written)
    assert np.array_equal(written.array()[..., 0], masks)
    if '.nii' in form:
        assert np.allclose(nibabel.load(out).affine, AFFINE)
    elif form == '.nrrd':
        assert nrrd.read_header(str(out))['space origin'].tolist() == [-30, 20, 9]
    elif form == '.h5':
        with h5py.File(out) as file:
            assert file['label'].attrs['element_size_um'][0] == 5
    elif form == '.tif':
        with tifffile.TiffFile(out) as file:
            assert file.imagej_metadata['spacing'] == 5 and file.pages[0].resolution == (4, 4)


def test_a_nifti_scale_applies_to_the_image_and_not_to_its_mask(tmp_path):
    image = nibabel.Nifti1Image(STACK.T * 0.37 - 50, AFFINE, dtype=np.int16)
    nibabel.save(image, tmp_path / 'a.nii')
    volume = open_volume(tmp_path / 'a.nii')
    assert volume.read(2)[..., 0] == pytest.approx(STACK[2].T * 0.37 - 50, abs=0.05)
    mask = nibabel.Nifti1Image.from_bytes(volume.encode(np.full((5, 12, 12), 3, np.uint8)))
    assert (mask.get_fdata() == 3).all() and mask.get_data_dtype() == np.uint8


def test_bands_of_a_volume(tmp_path):
    both = np.stack([STACK, -STACK], -1)
    nibabel.save(nibabel.Nifti1Image(both.transpose(1, 2, 0, 3), AFFINE), tmp_path / 'a.nii')
    kinds = dict(kinds=['list', 'domain', 'domain', 'domain'])
    nrrd.write(str(tmp_path / 'a.nrrd'), both.transpose(3, 1, 2, 0), kinds)
    np.save(tmp_path / 'last.npy', both)
    np.save(tmp_path / 'first.npy', both.transpose(3, 0, 1, 2))
    with pytest.raises(ScribbleError, match='axes='):
        read_image(tmp_path / 'first.npy', 1)
    for name, axes in ('a.nii', None), ('a.nrrd', None), ('last.npy', None), ('first.npy', 'CZYX'):
        assert np.array_equal(read_image(tmp_path / name, 1, axes=axes), both[1])


@pytest.mark.parametrize(
    'form, stack, change, fault',
    [
        ('.nrrd', STACK, np.eye(4), None),
        ('.nii', STACK, np.eye(4) + 1e-5 * np.eye(4, k=1), None),
        ('.nii', STACK[1:], np.eye(4), '4 slices of 12×12'),
        ('.nii', STACK, np.diag([-1, 1, 1, 1]), 'orientation'),
        ('.nrrd', STACK, np.eye(4)[[1, 0, 2, 3]], 'orientation'),
        ('.nii', STACK, np.eye(4) + np.eye(4, k=3), 'origin'),
        ('.nii', STACK, np.diag([1, 1, 2, 1]), 'spacing'),
        ('.tif', STACK, np.eye(4), "axes='ZYX'"),
    ],
)
def test_labels_must_lie_on_their_image(tmp_path, form, stack, change, fault):
    image = open_volume(save(tmp_path / 'a.nii.gz', STACK))
    path = save(tmp_path / f'b{form}', stack, AFFINE @ change)
    if fault:
        with pytest.raises(ScribbleError, match=fault):
            check_pair(image, open_volume(path, labels=True))
    if not fault or form == '.tif':
        check_pair(image, open_volume(path, axes='ZYX' if fault else None, labels=True))
    with pytest.raises(ScribbleError, match='one flat image'):
        check_pair(image, tmp_path / 'b.png')


def test_hdf5_arrays_are_found_by_their_usual_names_or_asked_for(tmp_path):
    with h5py.File(tmp_path / 'a.h5', 'w') as file:
        file.update({'t1': STACK, 't2': STACK + 1, 'label': STACK % 2, 'x/scribble': STACK % 3})
    with pytest.raises(ScribbleError, match='t1.*key='):
        read_image(tmp_path / 'a.h5', 0)
    assert np.array_equal(read_image(tmp_path / 'a.h5', 0, key='t2')[..., 0], STACK[0] + 1)
    assert open_volume(tmp_path / 'a.h5', labels=True).array().max() == 2


def _total(path):
    return int(read_image(path, 2).sum())


def test_a_volume_is_decompressed_once_until_it_changes(tmp_path, monkeypatch):
    paths = [save(tmp_path / f'{n}.nii.gz', STACK + n) for n in range(3)]
    [read_image(path, 0) for path in paths[:2]]
    with monkeypatch.context() as patch:
        patch.setattr(gzip.GzipFile, '__init__', None)
        for index in range(5):
            for n, path in enumerate(paths[:2]):
                assert np.array_equal(read_image(path, index)[..., 0], STACK[index] + n)
    with multiprocessing.get_context('fork').Pool(1) as loader:
        assert loader.map(_total, paths) == [(STACK[2] + n).sum() for n in range(3)]
    save(paths[0], -STACK)
    assert _total(paths[0]) == -STACK[2].sum()


def test_a_missing_library_and_a_huge_volume_are_explained(tmp_path, monkeypatch):
    with h5py.File(tmp_path / 'a.h5', 'w') as file:
        file.create_dataset('image', (3000, 1000, 1000), np.uint8, chunks=True)
    with pytest.raises(ScribbleError, match='limit of 2,147,483,648 values'):
        read_image(tmp_path / 'a.h5', 0)
    path = save(tmp_path / 'a.nii', STACK)
    monkeypatch.setitem(sys.modules, 'nibabel', None)
    with pytest.raises(ScribbleError, match=r'pip install nibabel.*\[volumes\]'):
        read_image(path, 0)


def test_three_slices_that_tifffile_took_for_colour(tmp_path):
    path = tmp_path / 'a.tif'
    tifffile.imwrite(path, STACK[:3], photometric='rgb', planarconfig='separate')
    assert np.array_equal(read_image(path), STACK[:3].transpose(1, 2, 0))
    assert np.array_equal(read_image(path, 2)[..., 0], STACK[2])
    assert open_volume(path, labels=True).slices == 3


@pytest.mark.parametrize(
    'dtype, highest', [('u1', 4), ('u1', 200), ('i1', 4), ('i2', 255), ('u2', 7), ('i4', 3)]
)
def test_labels_that_nibabel_stretched_over_their_type_are_whole_again(tmp_path, dtype, highest):
    labels = (STACK % (highest + 1)).transpose(1, 2, 0)
    old = nibabel.Nifti1Image(labels.astype(dtype), AFFINE)
    for name, values in ('a.nii.gz', labels), ('a.nii', labels), ('b.nii', labels * 0.9):
        nibabel.save(nibabel.Nifti1Image(values.astype(float), AFFINE, old.header), tmp_path / name)
    for name in 'a.nii.gz', 'a.nii':
        assert np.array_equal(read_scribbles(tmp_path / name, slice=1), labels[..., 1])
    with pytest.raises(ScribbleError, match='interpolated'):
        read_scribbles(tmp_path / 'b.nii', slice=1)


@pytest.mark.parametrize('form', ['.nii.gz', '.nrrd'])
def test_the_third_axis_can_be_declared_channels(tmp_path, form):
    volume = open_volume(save(tmp_path / f'a{form}', STACK), pages='channels')
    assert np.array_equal(volume.read(), STACK.transpose(1, 2, 0))
    (tmp_path / f'b{form}').write_bytes(volume.encode(np.uint8(STACK[:1] % 3)))
    check_pair(volume, open_volume(tmp_path / f'b{form}', labels=True))
    assert np.array_equal(read_scribbles(tmp_path / f'b{form}'), STACK[0] % 3)


@pytest.mark.parametrize('orientation', range(1, 9))
def test_the_mask_of_a_turned_stack_is_stored_and_turned_alike(tmp_path, orientation):
    stack, tag = np.uint8(STACK[:, :7] % 9), [(274, 'H', 1, orientation, False)]
    tifffile.imwrite(tmp_path / 'a.tif', stack, extratags=tag)
    volume = open_volume(tmp_path / 'a.tif', pages='slices')
    shown = np.stack([volume.read(n)[..., 0] for n in range(5)])
    (tmp_path / 'b.tif').write_bytes(volume.encode(shown))
    assert np.array_equal(tifffile.imread(tmp_path / 'b.tif'), stack)
    assert np.array_equal(read_image(tmp_path / 'b.tif', 2)[..., 0], shown[2])


def test_spacing_is_that_of_the_slices_as_they_are_read(tmp_path):
    def spacing(name, **layout):
        return open_volume(tmp_path / name, unclear='slices', **layout).spacing

    for form in FORMS:
        save(tmp_path / f'a{form}', STACK, AFFINE @ np.diag([1, 2, 1, 1]))
    for name in 'a.nii', 'a.nii.gz', 'a.nrrd':
        assert spacing(name) == pytest.approx((5, 0.7, 1.4))
        assert spacing(name, axes='ZXY') == pytest.approx((0.7, 5, 1.4))
    assert spacing('a.h5') == (5, 0.7, 0.7) and spacing('a.tif') == (5, 0.25, 0.25)
    sizes = dict(axes='ZYX', PhysicalSizeX=2, PhysicalSizeY=3, PhysicalSizeZ=4)
    tifffile.imwrite(tmp_path / 'ome.tif', STACK, ome=True, metadata=sizes)
    tifffile.imwrite(tmp_path / 'map.gtif', STACK[0], extratags=[(33550, 'd', 3, (10, 20, 0))])
    tifffile.imwrite(tmp_path / 'print.tif', STACK[0], resolution=(72, 72))
    assert spacing('ome.tif') == (4, 3, 2) and spacing('map.gtif') == (None, 20, 10)
    assert spacing('print.tif') is spacing('a.npy') is None
    in_metres = nibabel.Nifti1Image(STACK, np.diag([0.002, 0.002, 0.004, 1]))
    in_metres.header.set_xyzt_units('meter')
    nibabel.save(in_metres, tmp_path / 'b.nii')
    assert spacing('b.nii') == pytest.approx((4, 2, 2))


def test_labels_whose_header_lost_its_place_are_read_only_when_vouched_for(tmp_path):
    nibabel = pytest.importorskip('nibabel')
    values, bare = np.arange(60, dtype=np.uint8).reshape(3, 4, 5) % 2, np.diag([2.0, 2, 5, 1])
    placed, elsewhere = bare.copy(), bare.copy()
    placed[:3, 3], elsewhere[:3, 3] = 30, 70
    for name, affine in dict(image=placed, bare=bare, elsewhere=elsewhere).items():
        nibabel.save(nibabel.Nifti1Image(values, affine), tmp_path / f'{name}.nii')
    options = dict(image=tmp_path / 'image.nii', slice=1)
    found = read_scribbles(tmp_path / 'bare.nii', axes='YXZ', **options)
    assert np.array_equal(found, values[..., 1])
    for name, axes in ('bare', None), ('elsewhere', 'YXZ'):
        with pytest.raises(ScribbleError, match='orientation, spacing or origin'):
            read_scribbles(tmp_path / f'{name}.nii', axes=axes, **options)
