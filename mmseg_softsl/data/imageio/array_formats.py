"""The files that hold arrays: TIFF, NIfTI, NRRD, HDF5 and `.npy`. One entry of a table each."""

from __future__ import annotations

import gzip
import io
from pathlib import Path
from typing import Any, Callable, Sequence

import numpy as np

from ..errors import Option, ScribbleError
from .stored import Scale, Stored, library, memory_map

# The usual names of an HDF5 file's arrays, in the order in which they are looked for.
_IMAGE_KEYS = ('image', 'images', 'img', 'raw', 'data', 'volume')
_LABEL_KEYS = ('scribble', 'scribbles', 'label', 'labels', 'mask', 'masks', 'seg')
_GDAL_NODATA, _ORIENTATION, _PIXEL_SCALE = 42113, 274, 33550
_NRRD_GEOMETRY = ('space', 'space dimension', 'space origin', 'space units')
_NRRD_BY_AXIS = ('space directions', 'spacings', 'kinds', 'units')
_NRRD_ELSEWHERE = {'data file', 'datafile', 'line skip', 'lineskip', 'byte skip', 'byteskip'}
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
    nrrd = library('nrrd', 'pynrrd')
    with path.open('rb') as file:
        header, offset = nrrd.read_header(file), file.tell()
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
        nrrd.write(content, mask[..., None] if mask.ndim < len(spatial) else mask, fields)
        return content.getvalue()

    axes = ''.join(letters.get(n, 'C') for n in range(len(shape)))
    affine = _nrrd_affine(header, spatial[:3])
    spacing = header.get('spacings', ())
    if affine is not None:
        spacing = [np.linalg.norm(step) if n in spatial else None for n, step in enumerate(steps)]
    mapped = None
    if header['encoding'] == 'raw' and not _NRRD_ELSEWHERE & set(header):
        one_value = {**header, 'dimension': 1, 'sizes': np.array([1])}
        dtype = nrrd.read_data(one_value, io.BytesIO(bytes(8))).dtype
        mapped = memory_map(path, dtype, offset, shape, 'F')

    def load() -> np.ndarray:
        return nrrd.read(str(path))[0]

    return Stored(shape, axes, load, encode, affine, mapped=mapped, spacing=spacing)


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


def _tiff_spacing(file: Any, tifffile: Any) -> dict[str, float]:
    """By axis. A bare resolution is that of a print or a screen, so it does not count."""
    page = file.pages[0]
    if file.is_ome:
        sizes = _tiff_geometry(file, tifffile)['metadata']
        return {axis: sizes.get(f'PhysicalSize{axis}') for axis in 'ZYX'}
    if file.is_imagej and 'unit' in file.imagej_metadata and all(page.resolution):
        columns, rows = (1 / pixels for pixels in page.resolution)
        return dict(Z=file.imagej_metadata.get('spacing', 1), Y=rows, X=columns)
    return dict(zip('XY', page.tags.valueof(_PIXEL_SCALE, ())))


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
        steps, mapped = _tiff_spacing(file, tifffile), None
        if len(series) == 1 and colours is None and series[0].dataoffset is not None:
            dtype = series[0].dtype.newbyteorder(file.byteorder)
            mapped = memory_map(path, dtype, series[0].dataoffset, shape)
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
        if orientation:  # the mask is stored as the image is, so it must be turned alike
            options['extratags'] = [(_ORIENTATION, 'H', 1, int(orientation), False)]
        content = io.BytesIO()
        tifffile.imwrite(content, mask, photometric='minisblack', compression='zlib', **options)
        return content.getvalue()

    nodata = None if nodata is None else float(nodata.replace(',', '.'))
    # ImageJ's files often call their slices channels, so a single third axis has the slices' step.
    spacing = [steps.get(axis if axis in 'YXS' else 'Z') for axis in axes]
    turn = int(orientation or 1)
    return Stored(shape, axes, load, encode, None, nodata, turn, mapped=mapped, spacing=spacing)


OPENERS: dict[str, Callable[[Path, str | None, bool], Stored]] = {
    '.tif': _tiff,
    '.tiff': _tiff,
    '.gtif': _tiff,
    '.gtiff': _tiff,
    '.nii': _nifti,
    '.nii.gz': _nifti,
    '.nrrd': _nrrd,
    '.h5': _hdf5,
    '.hdf5': _hdf5,
    '.npy': _npy,
}
