"""One decompressed copy for all processes, no larger than the raw data, and gone afterwards."""

import multiprocessing
import os
import resource
import signal
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import h5py
import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from scans import save_dicom

from mmseg_softsl.data import read_image
from mmseg_softsl.data.imageio import volume_cache
from mmseg_softsl.data.imageio.volumes import open_volume

STACK = np.random.default_rng(0).integers(0, 4000, (6, 40, 50)).astype(np.int16)
LAST = STACK.transpose(1, 2, 0)
FORK = multiprocessing.get_context('fork')


@pytest.fixture
def copies(tmp_path, monkeypatch):
    (tmp_path / 'tmp').mkdir()
    monkeypatch.setattr(tempfile, 'tempdir', str(tmp_path / 'tmp'))
    return lambda: list(tmp_path.glob('tmp/*/*.npy'))


def scan(path):
    image = nibabel.Nifti1Image(LAST, np.eye(4))
    image.header.set_slope_inter(0.5, -1024)
    nibabel.save(image, path)
    return path


def run(*jobs):
    processes = [FORK.Process(target=job) for job in jobs]
    for step in FORK.Process.start, FORK.Process.join:
        for process in processes:
            step(process)
    return [process.exitcode for process in processes]


def test_a_scaled_scan_is_kept_as_its_stored_numbers(tmp_path, copies):
    path = scan(tmp_path / 'a.nii.gz')
    assert np.array_equal(read_image(path, 4)[..., 0], nibabel.load(path).get_fdata()[..., 4])
    (copy,) = copies()
    assert copy.stat().st_size <= STACK.nbytes + 128 and copy.parent.stat().st_mode & 0o77 == 0
    open_volume(path).release()
    assert not copies()


@pytest.mark.parametrize('dtype', ['u1', '<i2', '<u2'])
def test_a_series_with_a_scale_for_each_slice_is_kept_as_its_stored_numbers(
    tmp_path, copies, dtype
):
    limits, slopes = np.iinfo(dtype), [1, 0.000317, 2, 41.0625]
    raw = np.random.default_rng(0).integers(limits.min, limits.max, (4, 48, 32)).astype(dtype)
    bits = dict(BitsAllocated=limits.bits, BitsStored=limits.bits, HighBit=limits.bits - 1)
    for index, slope in enumerate(slopes):
        tags = dict(bits, PixelRepresentation=int(limits.min < 0), RescaleIntercept=-index)
        save_dicom(
            tmp_path / f'a/{index}.dcm', index, slope, **tags, PixelData=raw[index].tobytes()
        )
    for index, slope in enumerate(slopes):
        expected = raw[index].T.astype(float) * slope - index
        assert read_image(tmp_path / 'a', index)[..., 0] == pytest.approx(expected, 1e-6, 1e-6)
    assert copies()[0].stat().st_size <= raw.nbytes + 128


def test_processes_share_one_copy_while_any_of_them_needs_it(tmp_path, copies):
    def load():
        with open(tmp_path / 'loads', 'a') as file:
            file.write('.')
        return STACK

    def worker():
        assert np.array_equal(volume_cache.kept('scan', load), STACK)

    volume_cache.hold('scan')
    assert run(worker, worker, worker) + run(worker) == [0] * 4
    assert (tmp_path / 'loads').read_text() == '.' and len(copies()) == 1
    volume_cache.release('scan')
    assert run(worker) == [0] and not copies()


def test_what_a_killed_process_left_is_deleted_by_the_next(copies):
    def killed():
        volume_cache.kept('old', lambda: STACK)
        os.kill(os.getpid(), signal.SIGKILL)

    run(killed)
    assert len(copies()) == 1
    volume_cache.hold('new')
    assert not copies()


def test_a_copy_that_is_cut_or_tidied_away_is_made_again(tmp_path, copies):
    path = scan(tmp_path / 'a.nii.gz')
    first = read_image(path, 5)
    for damage in lambda copy: os.truncate(copy, 999), os.unlink:
        damage(copies()[0])
        assert np.array_equal(read_image(path, 5), first)


def test_uncompressed_files_need_no_copy(tmp_path, copies):
    nibabel.save(nibabel.Nifti1Image(LAST, np.eye(4)), tmp_path / 'a.nii')
    nrrd.write(str(tmp_path / 'a.nrrd'), LAST.astype('>i2'), dict(encoding='raw'))
    np.save(tmp_path / 'a.npy', STACK)
    tifffile.imwrite(tmp_path / 'a.tif', STACK, byteorder='>')
    with h5py.File(tmp_path / 'a.h5', 'w') as file:
        file.update(label=STACK % 2, image=STACK)
    for path in tmp_path.glob('a.*'):
        found = read_image(path, 3)
        assert np.array_equal(found[..., 0], STACK[3]) and found.flags.writeable, path
        assert found.dtype == np.int16 and not copies(), path


def test_a_full_disk_is_explained_and_leaves_nothing(tmp_path, copies):
    path, usual = scan(tmp_path / 'a.nii.gz'), resource.getrlimit(resource.RLIMIT_FSIZE)
    uncompressed = scan(tmp_path / 'a.nii')
    resource.setrlimit(resource.RLIMIT_FSIZE, (9999, usual[1]))
    try:
        with pytest.raises(OSError, match='cannot be kept in .*MB.*Set TMPDIR'):
            read_image(path, 0)
        assert np.array_equal(read_image(uncompressed, 0)[..., 0], STACK[0] * 0.5 - 1024)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert not copies() and read_image(path, 0).shape == (40, 50, 1)


def test_an_unusable_folder_is_replaced_by_setting_tmpdir(tmp_path, copies, monkeypatch):
    path = scan(tmp_path / 'a.nii.gz')
    monkeypatch.setattr(tempfile, 'tempdir', str(path))
    with pytest.raises(OSError, match='Set TMPDIR'):
        read_image(path, 0)
    monkeypatch.setenv('TMPDIR', str(tmp_path / 'tmp'))
    tempfile.tempdir = None  # as in a new process
    assert np.array_equal(read_image(path, 0)[..., 0], STACK[0] * 0.5 - 1024) and copies()


@pytest.mark.skipif(sys.platform != 'linux', reason='it asks /proc which files are open')
def test_under_windows_rule_only_the_last_process_deletes(tmp_path, copies, monkeypatch):
    """Windows refuses to delete a file that is open. That rule is imitated here, on Linux."""
    unlink = Path.unlink

    def refusing(path, missing_ok=False):
        if any(os.path.realpath(link) == str(path) for link in Path('/proc/self/fd').iterdir()):
            raise PermissionError(path)
        unlink(path, missing_ok)

    one, other = (volume_cache._Cache(tempfile.gettempdir()) for _ in range(2))
    monkeypatch.setattr(Path, 'unlink', refusing)
    monkeypatch.setattr(volume_cache, 'sys', SimpleNamespace(platform='win32'))
    monkeypatch.setattr(volume_cache, '_private_folder', lambda parent: None)
    for cache in one, other:
        cache.mapped('a1', lambda: STACK)
    one.release_all()
    assert len(copies()) == 1
    os.close(one._locks)  # as when its process ends
    other.release_all()
    assert not copies()


def test_a_palette_stack_is_kept_as_its_indices(tmp_path, copies):
    indices, table = np.uint8(STACK % 256), np.random.default_rng(0).integers(0, 256, (3, 256))
    tifffile.imwrite(
        tmp_path / 'a.tif', indices, colormap=np.uint16(table * 257), compression='zlib'
    )
    assert np.array_equal(read_image(tmp_path / 'a.tif', 2), table.T[indices[2]])
    assert copies()[0].stat().st_size <= indices.nbytes + 128
    assert np.array_equal(read_image(tmp_path / 'a.tif', 2, axes='ZYXC'), table.T[indices[2]])
