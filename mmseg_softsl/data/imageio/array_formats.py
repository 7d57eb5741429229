"""The files that hold arrays: TIFF, NIfTI, NRRD, HDF5 and `.npy`. One entry of a table each.

Axes are named by letters: Y rows, X columns, Z slices, C bands, S the bands within one TIFF page,
P such bands that may really be slices, and Q for an axis whose meaning the file does not state.
"""

from __future__ import annotations

import gzip
import importlib
import io
from pathlib import Path
from typing import Any, Callable, NamedTuple, Sequence

import numpy as np

from ..errors import Option, ScribbleError

# The usual names of an HDF5 file's arrays, in the order in which they are looked for.
_IMAGE_KEYS = ('image', 'images', 'img', 'raw', 'data', 'volume')
_LABEL_KEYS = ('scribble', 'scribbles', 'label', 'labels', 'mask', 'masks', 'seg')
_GDAL_NODATA, _ORIENTATION = 42113, 274
_NRRD_GEOMETRY = ('space', 'space dimension', 'space origin', 'space units')
_NRRD_BY_AXIS = ('space directions', 'spacings', 'kinds', 'units')


class Stored(NamedTuple):
    """What a file's header says of its array, and how to get it."""

    shape: tuple[int, ...]
    axes: str
    load: Callable[[], np.ndarray]
    encode: Callable[[np.ndarray], bytes]  # a mask, as a file of this form and geometry
    affine: np.ndarray | None = None  # from indices to right, anterior, superior
    nodata: float | None = None
    orientation: int = 1  # as in EXIF


def _library(module: str, package: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ScribbleError(
            f'reading it needs {package}. Run `pip install {package}`; the extra [volumes] brings '
            'all that volumes need.'
        ) from None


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

    shape = np.load(path, mmap_mode='r').shape
    return Stored(shape, _plain_axes(shape), lambda: np.load(path), encode)


def hdf5_arrays(path: Path) -> list[str]:
    """The names of an HDF5 file's arrays of two or more axes."""
    names: list[str] = []
    with _library('h5py', 'h5py').File(path, 'r') as file:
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


def _hdf5(path: Path, key: str | None, labels: bool) -> Stored:
    h5py, name = _library('h5py', 'h5py'), _choose_array(hdf5_arrays(path), key, labels)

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
        return Stored(file[name].shape, _plain_axes(file[name].shape), load, encode)


def _nifti(path: Path, key: str | None, labels: bool) -> Stored:
    image = _library('nibabel', 'nibabel').load(path, mmap=False)
    header, colours = image.header, image.get_data_dtype().names or ()
    bands = int(np.prod(image.shape[3:])) * (len(colours) or 1)
    shape, axes = image.shape[:3], 'YXZ'[: len(image.shape)]
    if bands > 1:
        shape, axes = (*shape, bands), axes + 'C'

    def load() -> np.ndarray:
        values = np.asanyarray(image.dataobj)
        return (np.stack([values[c] for c in colours], -1) if colours else values).reshape(shape)

    def encode(mask: np.ndarray) -> bytes:
        saved = type(image)(mask, None, header)
        saved.set_data_dtype(np.uint8)
        saved.header['cal_min'] = saved.header['cal_max'] = 0  # the image's display range
        saved.header.set_intent('label')
        content = saved.to_bytes()
        return gzip.compress(content, 6, mtime=0) if path.suffix.lower() == '.gz' else content

    placed = header['qform_code'] or header['sform_code']
    return Stored(shape, axes, load, encode, image.affine if placed else None)


def _nrrd_affine(header: dict, spatial: list[int]) -> np.ndarray | None:
    if 'space directions' not in header:
        return None
    directions = np.array([header['space directions'][n] for n in spatial], float)
    affine, size = np.eye(4), directions.shape[1]
    affine[:size, : len(spatial)] = directions.T
    affine[:size, 3] = header.get('space origin', 0)
    space = header.get('space', 'RAS').upper()
    towards = [word[0] for word in space.split('-')] if '-' in space else space
    return np.diag([-1 if 'L' in towards else 1, -1 if 'P' in towards else 1, 1, 1]) @ affine


def _nrrd(path: Path, key: str | None, labels: bool) -> Stored:
    nrrd = _library('nrrd', 'pynrrd')
    header = nrrd.read_header(str(path))
    shape = tuple(map(int, header['sizes']))
    kinds = header.get('kinds', ['domain'] * len(shape))
    steps = header.get('space directions', [0] * len(shape))
    spatial = [
        n
        for n, (kind, step) in enumerate(zip(kinds, steps))
        if kind in ('domain', 'space', 'time', '???', 'none')
        if step is not None and not np.isnan(step).any()
    ]
    letters = dict(zip(spatial, 'YXZ' if len(spatial) <= 3 else 'Q' * len(spatial)))

    def encode(mask: np.ndarray) -> bytes:
        fields = {name: header[name] for name in _NRRD_GEOMETRY if name in header}
        for name in set(_NRRD_BY_AXIS) & set(header):
            fields[name] = [header[name][n] for n in spatial]
        content = io.BytesIO()
        nrrd.write(content, mask, fields)
        return content.getvalue()

    axes = ''.join(letters.get(n, 'C') for n in range(len(shape)))
    affine = _nrrd_affine(header, spatial[:3])
    return Stored(shape, axes, lambda: nrrd.read(str(path))[0], encode, affine)


def _full_series(file: Any) -> list:
    """Without thumbnails and masks. Pages that were appended one by one are a series each."""
    series = [s for s in file.series if not (s.keyframe.is_reduced or s.keyframe.is_mask)]
    largest = max(series or file.series, key=lambda each: each.size)
    return [each for each in series if each.shape == largest.shape] or [largest]


def _tiff_geometry(file: Any, tifffile: Any) -> dict:
    """The arguments of `imwrite` that repeat a stack's voxel size."""
    if file.is_ome:
        images = tifffile.xml2dict(file.ome_metadata)['OME']['Image']
        pixels = (images[0] if isinstance(images, list) else images)['Pixels']
        return dict(ome=True, metadata={k: v for k, v in pixels.items() if 'PhysicalSize' in k})
    page, notes = file.pages[0], file.imagej_metadata or {}
    return dict(
        imagej=True,
        resolution=page.resolution,
        resolutionunit=page.resolutionunit,
        metadata={key: notes[key] for key in ('spacing', 'unit', 'finterval') if key in notes},
    )


def _tiff(path: Path, key: str | None, labels: bool) -> Stored:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = _full_series(file)
        page, shape, named = series[0].keyframe, series[0].shape, series[0].axes
        nodata, orientation = (page.tags.valueof(tag) for tag in (_GDAL_NODATA, _ORIENTATION))
        # Unless told otherwise, tifffile writes a stack of three or four slices as one in colour.
        may_be_slices = file.is_shaped and named == 'SYX' and page.photometric == 2
        # In ImageJ's files the colour table is only a way to show the values.
        colours = page.colormap if page.photometric == 3 and not file.is_imagej else None
    axes = ''.join(a if a in 'YXZCS' else 'Z' if a == 'T' else 'Q' for a in named)
    if len(series) > 1:
        shape, axes = (len(series), *shape), 'Q' + axes
    elif may_be_slices:
        axes = 'PYX'
    if colours is not None and not labels:
        table = (colours.T >> 8 if colours.max() > 255 else colours.T).astype(np.uint8)
        shape, axes = (*shape, 3), axes + 'S'
    else:
        table = None

    def load() -> np.ndarray:
        with tifffile.TiffFile(path) as file:
            parts = [each.asarray() for each in _full_series(file)]
        values = parts[0] if len(parts) == 1 else np.stack(parts)
        return values if table is None else table[values]

    def encode(mask: np.ndarray) -> bytes:
        with tifffile.TiffFile(path) as file:
            options = _tiff_geometry(file, tifffile)
        options['metadata']['axes'] = ('TYX' if 'T' in named else 'ZYX')[-mask.ndim :]
        content = io.BytesIO()
        tifffile.imwrite(content, mask, photometric='minisblack', compression='zlib', **options)
        return content.getvalue()

    nodata = None if nodata is None else float(nodata.replace(',', '.'))
    return Stored(shape, axes, load, encode, None, nodata, int(orientation or 1))


OPENERS: dict[str, Callable[[Path, str | None, bool], Stored]] = {
    '.tif': _tiff,
    '.tiff': _tiff,
    '.nii': _nifti,
    '.nii.gz': _nifti,
    '.nrrd': _nrrd,
    '.h5': _hdf5,
    '.hdf5': _hdf5,
    '.npy': _npy,
}
