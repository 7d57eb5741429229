"""The table of the formats that hold arrays, and the short ones: HDF5 and `.npy`."""

from __future__ import annotations

import contextlib
import io
import json
from pathlib import Path
from typing import Callable, Sequence

import numpy as np

from ..errors import Option, ScribbleError
from .dicom_files import DICOM_SUFFIXES, open_dicom
from .metaimage import open_metaimage
from .nifti_files import open_nifti
from .nrrd_files import open_nrrd
from .stored import Legend, Stored, library, memory_map
from .tiff_files import TIFF_SUFFIXES, open_tiff

# The usual names of an HDF5 file's arrays, in the order in which they are looked for.
_IMAGE_KEYS = ('image', 'images', 'img', 'raw', 'data', 'volume')
_LABEL_KEYS = ('scribble', 'scribbles', 'label', 'labels', 'mask', 'masks', 'seg')
# Attributes that describe an image's own axes or values, and would be wrong on its mask.
_NOT_COPIED = ('DIMENSION_LIST', 'DIMENSION_LABELS', 'axistags', 'drange', 'display_mode')


def _plain_axes(shape: Sequence[int]) -> str:
    """Of an array without names for its axes. A last axis as short as a colour is one."""
    if len(shape) > 2 and shape[-1] <= 4 < min(shape[-3:-1]):
        return 'Q' * (len(shape) - 3) + 'YXS'
    return 'Q' * (len(shape) - 2) + 'YX'


def _npy(path: Path, key: str | None, labels: bool) -> Stored:
    def encode(mask: np.ndarray, legend: Legend | None = None) -> bytes:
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


def _axis_tags(attributes: dict, count: int) -> list[dict]:
    """ilastik's description of each axis, whose 'key' is one of t, z, y, x and c."""
    with contextlib.suppress(ValueError, LookupError, TypeError):
        tags = json.loads(attributes['axistags'])['axes']
        keys = {tag['key'] for tag in tags}
        if len(keys) == len(tags) == count and set('yx') <= keys <= set('tzyxc'):
            return tags
    return []


def _tagged_axes(tags: list[dict], shape: Sequence[int]) -> str:
    axes = ''.join(tag['key'] for tag in tags).upper()
    if 'T' in axes and dict(zip(axes, shape)).get('Z', 1) == 1:  # time alone counts as slices
        return axes.translate(str.maketrans('TZ', 'ZT'))
    return axes


def _hdf5_spacing(attributes: dict, axes: str) -> list[float | None]:
    """By the convention of Fiji's and ilastik's files: slices, rows, columns."""
    sizes = np.ravel(attributes.get('element_size_um', ()))
    steps = dict(zip('XYZ', sizes[::-1].tolist())) if sizes.dtype.kind in 'iuf' else {}
    return [steps.get(axis) for axis in axes.replace('Q', 'Z')]


def _hdf5(path: Path, key: str | None, labels: bool) -> Stored:
    h5py, name = library('h5py', 'h5py'), _choose_array(hdf5_arrays(path), key, labels)

    def load() -> np.ndarray:
        with h5py.File(path, 'r') as file:
            return file[name][()]

    def encode(mask: np.ndarray, legend: Legend | None = None) -> bytes:
        content = io.BytesIO()
        with h5py.File(path, 'r') as source, h5py.File(content, 'w') as file:
            array = file.create_dataset('label', data=mask, compression='gzip')
            for old, new in (source, file), (source[name], array):  # such as the voxels' size
                new.attrs.update({k: v for k, v in old.attrs.items() if k not in _NOT_COPIED})
            kept = [tag for tag in tags if tag['key'] != 'c']
            if len(kept) == mask.ndim:
                array.attrs['axistags'] = json.dumps(dict(axes=kept))
            if legend and legend.entries:
                array.attrs['classes'] = legend.as_json()
        return content.getvalue()

    with h5py.File(path, 'r') as file:
        array = file[name]
        shape, tags = array.shape, _axis_tags(array.attrs, array.ndim)
        axes = _tagged_axes(tags, shape) or _plain_axes(shape)
        # Only an array in one piece has an offset. A link may lead to another file.
        offset = array.id.get_offset() if array.file == file and not file.userblock_size else None
        mapped = None if offset is None else memory_map(path, array.dtype, offset, shape)
        spacing = _hdf5_spacing({**file.attrs, **array.attrs}, axes)
    return Stored(
        shape,
        axes,
        load,
        encode,
        mapped=mapped,
        spacing=spacing,
        millimetres=1e-3,
        revised=('axis tags',) if tags and axes not in ('YX', 'ZYX') else (),
    )


OPENERS: dict[str, Callable[[Path, str | None, bool], Stored]] = {
    **dict.fromkeys(TIFF_SUFFIXES, open_tiff),
    **dict.fromkeys(DICOM_SUFFIXES, open_dicom),
    '.nii': open_nifti,
    '.nii.gz': open_nifti,
    '.nrrd': open_nrrd,
    '.mha': open_metaimage,
    '.mhd': open_metaimage,
    '.h5': _hdf5,
    '.hdf5': _hdf5,
    '.npy': _npy,
}
