"""The table of the formats that hold arrays, and the short ones: NIfTI, HDF5 and `.npy`."""

from __future__ import annotations

import gzip
import io
from pathlib import Path
from typing import Callable, Sequence

import numpy as np

from ..errors import Option, ScribbleError
from .dicom_files import DICOM_SUFFIXES, open_dicom
from .metaimage import open_metaimage
from .nrrd_files import open_nrrd
from .stored import Scale, Stored, library, memory_map
from .tiff_files import TIFF_SUFFIXES, open_tiff

# The usual names of an HDF5 file's arrays, in the order in which they are looked for.
_IMAGE_KEYS = ('image', 'images', 'img', 'raw', 'data', 'volume')
_LABEL_KEYS = ('scribble', 'scribbles', 'label', 'labels', 'mask', 'masks', 'seg')
_NIFTI_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by the code of its unit: metres, micrometres


def _plain_axes(shape: Sequence[int]) -> str:
    """Of an array without names for its axes. A last axis as short as a colour is one."""
    if len(shape) > 2 and shape[-1] <= 4 < min(shape[-3:-1]):
        return 'Q' * (len(shape) - 3) + 'YXS'
    return 'Q' * (len(shape) - 2) + 'YX'


def _npy(path: Path, key: str | None, labels: bool) -> Stored:
    def encode(mask: np.ndarray) -> bytes:
        content = io.BytesIO()
        np.save(content, mask)
        return content.getvalue()

    array = np.load(path, mmap_mode='r')
    shape, order = array.shape, 'F' if np.isfortran(array) else 'C'
    mapped = memory_map(path, array.dtype, array.offset, shape, order)
    return Stored(shape, _plain_axes(shape), lambda: np.load(path), encode, mapped=mapped)


def hdf5_arrays(path: Path) -> list[str]:
    """The names of an HDF5 file's arrays of two or more axes."""
    names: list[str] = []
    with library('h5py', 'h5py').File(path, 'r') as file:
        file.visit(names.append)
        return [name for name in names if getattr(file[name], 'ndim', 0) >= 2]


def _choose_array(names: list[str], key: str | None, labels: bool) -> str:
    if key is not None:
        found = [name for name in names if name == key.strip('/')]
    else:
        ours, others = (_LABEL_KEYS, _IMAGE_KEYS) if labels else (_IMAGE_KEYS, _LABEL_KEYS)
        last = {name: name.rpartition('/')[2].lower() for name in names}
        usual = ([name for name in names if last[name] == word] for word in ours)
        found = next(filter(None, usual), [n for n in names if last[n] not in others])
    if len(found) != 1:
        option = Option('key', owner='' if labels else 'LoadImage')
        raise ScribbleError(f'it holds the arrays {names}. Name one of them with ', option, '.')
    return found[0]


def _hdf5_spacing(attributes: dict, axes: str) -> list[float]:
    """By the convention of Fiji's and ilastik's files: slices, rows, columns."""
    sizes = np.ravel(attributes.get('element_size_um', ()))
    count = len(axes.rstrip('S'))
    return sizes[-count:].tolist() if sizes.dtype.kind in 'iuf' and len(sizes) >= count else []


def _hdf5(path: Path, key: str | None, labels: bool) -> Stored:
    h5py, name = library('h5py', 'h5py'), _choose_array(hdf5_arrays(path), key, labels)

    def load() -> np.ndarray:
        with h5py.File(path, 'r') as file:
            return file[name][()]

    def encode(mask: np.ndarray) -> bytes:
        content = io.BytesIO()
        with h5py.File(path, 'r') as source, h5py.File(content, 'w') as file:
            array = file.create_dataset('label', data=mask, compression='gzip')
            for old, new in (source, file), (source[name], array):  # such as the voxels' size
                new.attrs.update({k: v for k, v in old.attrs.items() if k != 'DIMENSION_LIST'})
        return content.getvalue()

    with h5py.File(path, 'r') as file:
        array = file[name]
        shape, axes = array.shape, _plain_axes(array.shape)
        # Only an array in one piece has an offset. A link may lead to another file.
        offset = array.id.get_offset() if array.file == file and not file.userblock_size else None
        mapped = None if offset is None else memory_map(path, array.dtype, offset, shape)
        spacing = _hdf5_spacing({**file.attrs, **array.attrs}, axes)
    return Stored(shape, axes, load, encode, mapped=mapped, spacing=spacing)


def _nifti(path: Path, key: str | None, labels: bool) -> Stored:
    image = library('nibabel', 'nibabel').load(path, mmap=False)
    header, data, colours = image.header, image.dataobj, image.get_data_dtype().names or ()
    compressed = path.suffix.lower() == '.gz'
    bands = int(np.prod(image.shape[3:])) * (len(colours) or 1)
    shape, axes = image.shape[:3], 'YXZ'[: len(image.shape)]
    if bands > 1:
        shape, axes = (*shape, bands), axes + 'C'

    def load() -> np.ndarray:
        values = data.get_unscaled()
        return (np.stack([values[c] for c in colours], -1) if colours else values).reshape(shape)

    def encode(mask: np.ndarray) -> bytes:
        saved = type(image)(mask, None, header)
        saved.set_data_dtype(mask.dtype)
        saved.header['cal_min'] = saved.header['cal_max'] = 0  # the image's display range
        saved.header.set_intent('label')
        content = saved.to_bytes()
        return gzip.compress(content, 6, mtime=0) if compressed else content

    placed = header['qform_code'] or header['sform_code']
    unit = _NIFTI_MILLIMETRES.get(int(header['xyzt_units']) & 7, 1.0)
    in_place = not (compressed or colours)
    return Stored(
        shape,
        axes,
        load,
        encode,
        image.affine if placed else None,
        scale=None if (data.slope, data.inter) == (1, 0) else Scale(data.slope, data.inter),
        mapped=memory_map(path, data.dtype, data.offset, data.shape, 'F') if in_place else None,
        spacing=[unit * float(step) for step in header.get_zooms()[:3]],
    )


OPENERS: dict[str, Callable[[Path, str | None, bool], Stored]] = {
    **dict.fromkeys(TIFF_SUFFIXES, open_tiff),
    **dict.fromkeys(DICOM_SUFFIXES, open_dicom),
    '.nii': _nifti,
    '.nii.gz': _nifti,
    '.nrrd': open_nrrd,
    '.mha': open_metaimage,
    '.mhd': open_metaimage,
    '.h5': _hdf5,
    '.hdf5': _hdf5,
    '.npy': _npy,
}
