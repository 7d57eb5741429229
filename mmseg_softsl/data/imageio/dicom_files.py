"""DICOM images: one file, or a folder that holds a series with a file for each slice.

A series has the axes and the geometry that ITK gives it, as do the labels that are drawn on it in
3D Slicer or ITK-SNAP. A file of one frame lies as it is shown, like any picture.
"""

from __future__ import annotations

import math
import mmap
import os
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import Option, ScribbleError, counted
from .dicom_frames import frames_of, stored_frames
from .itk import LPS_TO_RAS, lps_affine, read_header, read_values
from .nrrd_files import encode_nrrd
from .stored import Legend, Scale, Stored

DICOM_SUFFIXES = ('.dcm', '.dicom', '.ima')
_IO = 'GDCMImageIO'
_PATIENT, _SERIES, _INSTANCE, _POSITION = '0010|0020', '0020|000e', '0020|0013', '0020|0032'
_INTERCEPT, _SLOPE = '0028|1052', '0028|1053'
_SPACINGS = ('0028|0030', '0018|1164', '0018|2010')  # in the patient, at the detector, as scanned
# The storage classes that often lie among the slices: DICOMDIR, presentation states, raw data and
# segmentations, reports, documents, and radiotherapy's doses, contours and plans.
_NO_IMAGE = re.compile(
    rb'1\.2\.840\.10008\.(1\.3\.10|5\.1\.4\.1\.1\.(11|66|88|104|481\.[2-9]))(?!\d)'
)
_STORAGE_CLASS = re.compile(rb'\x02\0\x02\0UI..([\d.]+)', re.DOTALL)
_PIXEL_DATA = re.compile(rb'\xe0\x7f\x10\0(?:O[BW]\0\0)?(....)', re.DOTALL)  # and its length
_COMPRESSED = 0xFFFFFFFF  # in place of a length


def _start(path: Path) -> bytes:
    """The preamble, the mark, and the storage class."""
    with path.open('rb') as file:
        return file.read(256)


def is_dicom_image(path: Path) -> bool:
    """Scanners often name their files by a number or a UID, without a suffix."""
    named = path.suffix.lower() in DICOM_SUFFIXES
    if not (named or re.fullmatch(r'(\.\d+)?', path.suffix)) or not path.is_file():
        return False
    start = _start(path)
    return (named or start[128:132] == b'DICM') and not _NO_IMAGE.search(start)


def series_files(folder: Path) -> list[Path]:
    """In the order of their names, with numbers by their value."""

    def by_number(name: str) -> list:
        return [int(part) if n % 2 else part for n, part in enumerate(re.split(r'(\d+)', name))]

    names = sorted((name for name in os.listdir(folder) if name[0] != '.'), key=by_number)
    return [folder / name for name in names if is_dicom_image(folder / name)]


class _File(NamedTuple):
    path: Path
    shape: tuple[int, ...]  # columns, rows, frames, components
    affine: np.ndarray
    tags: dict[str, str]
    frame: int | None = None  # if it stands for just one of the file's frames

    @property
    def name(self) -> str:
        return self.path.name if self.frame is None else f'frame {self.frame + 1}'

    @property
    def scale(self) -> Scale:
        slope, intercept = (float(self.tags[tag] or 0) for tag in (_SLOPE, _INTERCEPT))
        return Scale(slope or 1.0, intercept)


def _read(path: Path) -> _File:
    header = read_header(path, _IO)
    wanted = _PATIENT, _SERIES, _INSTANCE, _POSITION, _INTERCEPT, _SLOPE, *_SPACINGS
    tags = {
        t: header.GetMetaData(t).strip(' \0') if header.HasMetaDataKey(t) else '' for t in wanted
    }
    shape = *header.GetSize(), header.GetNumberOfComponents()
    return _File(path, shape, lps_affine(header), tags)


def _not_one_series(files: list[_File], reason: str) -> ScribbleError:
    if files[0].frame is not None:
        return ScribbleError(
            f'its frames are not one stack of slices: {reason}. It may hold several phases, echoes '
            'or stacks. Convert it with dcm2niix, which splits them or makes them bands.',
            path=files[0].path,
        )
    suffix = files[0].path.suffix.lower()
    named = suffix in DICOM_SUFFIXES
    return ScribbleError(
        f'its DICOM files are not one stack of slices: {reason}. Keep each series, phase or echo '
        'in a folder of its own. If each file is an image with its own labels, ',
        'set ' if named else 'add .dcm to their names, and set ',
        Option('img_suffix', suffix if named else '.dcm'),
        '.',
    )


def _check_alike(files: list[_File]) -> None:
    first, series = files[0], Counter(file.tags[_SERIES] for file in files)
    if 1 < len(series) < len(files):  # some converters give each slice a series of its own
        raise _not_one_series(files, f'they are of {len(series)} series')
    for file in files[1:]:
        differences = {
            'patient': file.tags[_PATIENT] != first.tags[_PATIENT],
            'size': file.shape != first.shape,
            'orientation or spacing': not np.allclose(
                file.affine[:3, :2], first.affine[:3, :2], rtol=1e-3, atol=1e-3
            ),
        }
        for what, differs in differences.items():
            if differs:
                raise _not_one_series(files, f'{first.name} and {file.name} differ in {what}')
    if first.shape[2] > 1:
        raise _not_one_series(files, f'each holds {first.shape[2]} frames')


class _Stack(NamedTuple):
    files: list[_File]
    affine: np.ndarray
    notes: tuple[str, ...] = ()


def _by_number(files: list[_File]) -> _Stack:
    numbers = [file.tags[_INSTANCE] for file in files]
    order = 'names'
    if all(numbers) and len(set(numbers)) == len(numbers):
        files, order = sorted(files, key=lambda file: int(file.tags[_INSTANCE])), 'instance numbers'
    note = f'its files state no positions, so the slices are in the order of their {order}.'
    return _Stack(files, files[0].affine, (note,))


def _by_position(files: list[_File]) -> _Stack:
    normal = np.cross(*files[0].affine[:3, :2].T)
    normal /= np.linalg.norm(normal)
    files = sorted(files, key=lambda file: file.affine[:3, 3] @ normal)
    positions = np.array([file.affine[:3, 3] for file in files])
    gaps = np.diff(positions @ normal)
    if gaps.min() < 1e-3:
        one, other = (file.name for file in files[gaps.argmin() :][:2])
        raise _not_one_series(files, f'{one} and {other} lie at the same position')
    step = np.linalg.norm(positions[-1] - positions[0]) / len(gaps)
    affine, notes = files[0].affine.copy(), []
    affine[:3, 2] = step * normal
    if gaps.max() > 1.1 * gaps.min():
        notes.append(
            f'its slices lie {gaps.min():.3g} to {gaps.max():.3g} mm apart, so some may be '
            'missing. They are taken as evenly spaced.'
        )
    if step > 1.001 * gaps.mean():
        notes.append('its slices are sheared, as by a tilted gantry. They are taken as upright.')
    return _Stack(files, affine, tuple(notes))


def _read_images(paths: list[Path]) -> tuple[list[_File], tuple[str, ...]]:
    """Scanners put files of their own among the slices. A damaged slice has the slices' class."""
    files, failures = [], {}
    for path in paths:
        try:
            files.append(_read(path))
        except ScribbleError as error:
            failures[path] = error
    if failures:
        classes = {path: tuple(_STORAGE_CLASS.findall(_start(path))) for path in paths}
        of_images = {classes[file.path] for file in files}
        for path, failure in failures.items():
            if not files or not classes[path] or classes[path] in of_images:
                raise failure
    return files, tuple(f'{path.name} holds no image, and is passed over.' for path in failures)


def _frames(file: _File) -> list[_File]:
    """An enhanced file as if each frame were a file. Any other file stands for itself."""
    frames = frames_of(file.path) if file.shape[2] > 1 else []
    placed = len({frame.position for frame in frames}) > 1  # else they are a film of one slice
    return [
        _File(
            file.path,
            (*file.shape[:2], 1, file.shape[3]),
            frame.affine(file.affine) if placed else file.affine,
            {
                **file.tags,
                _POSITION: str(frame.position or '') if placed else '',
                _INSTANCE: str(n),
                _SLOPE: str(frame.slope or file.scale.slope),
                _INTERCEPT: str(file.scale.intercept if frame.slope is None else frame.intercept),
            },
            n,
        )
        for n, frame in enumerate(frames)
    ] or [file]


def _stack(path: Path) -> _Stack:
    files, notes = _read_images(series_files(path) if path.is_dir() else [path])
    if not files:
        raise ScribbleError('it is a folder, and holds no DICOM image. Check the path.')
    if len(files) == 1:
        files = _frames(files[0])
    lacking = sum(not file.tags[_POSITION] for file in files)
    if len(files) == 1 or (files[0].frame is not None and lacking == len(files)):
        return _Stack(files, files[0].affine, notes)
    _check_alike(files)
    if 0 < lacking < len(files):
        raise _not_one_series(files, f'a position is lacking in {counted(lacking, "file")}')
    stack = _by_number(files) if lacking else _by_position(files)
    return stack._replace(notes=notes + stack.notes)


def _check_whole(file: _File) -> None:
    """SimpleITK 2.4 reads a file that was cut short without a word.

    The search ends where the pixels begin, so only the header is read from the disk.
    """
    count = math.prod(file.shape)
    lengths = {size * count + size * count % 2 for size in (1, 2, 4)}
    with file.path.open('rb') as handle, mmap.mmap(
        handle.fileno(), 0, access=mmap.ACCESS_READ
    ) as content:
        found = _PIXEL_DATA.search(content)
        while found and int.from_bytes(found[1], 'little') not in {*lengths, _COMPRESSED}:
            found = _PIXEL_DATA.search(content, found.end())  # that was an icon's
        length = int.from_bytes(found[1], 'little') if found else 0
        if found and length in lengths and found.end() + length > len(content):
            raise ScribbleError('it is cut short. Copy or export it again.', path=file.path)


def _stored_numbers(values: np.ndarray, scale: Scale) -> np.ndarray:
    """ITK applies the scale, in up to eight bytes a value. This undoes it, to keep less."""
    if scale != (1, 0):
        values = (values - scale.intercept) / scale.slope
    if values.itemsize <= 2:
        return values
    whole = values.round()
    if np.abs(values - whole).max() < 1e-6 and -(2**15) <= whole.min() <= whole.max() < 2**16:
        return whole.astype(np.int32)
    return values.astype(np.float32) if values.dtype.kind == 'f' else values


def _narrowed(numbers: np.ndarray, scaled: bool) -> np.ndarray:
    """To bytes only under a scale, since bare bytes would be taken for the levels of a photo."""
    if numbers.dtype == np.int32:
        low, high = numbers.min(), numbers.max()
        for narrow in ['u1', 'i1', 'i2', 'u2'] if scaled else ['i2', 'u2']:
            if np.iinfo(narrow).min <= low and high <= np.iinfo(narrow).max:
                return numbers.astype(narrow)
    return numbers


def _scale(files: list[_File], axes: int) -> Scale | None:
    scales = [file.scale for file in files]
    if len(set(scales)) == 1:
        return None if scales[0] == (1, 0) else scales[0]
    # In PET, each slice has its own.
    slopes, intercepts = np.array(scales).T.reshape(2, -1, *[1] * (axes - 3))
    return Scale(slopes, intercepts)


def _moved_or_rescaled(files: list[_File]) -> bool:
    """Whether one file's frames are out of order, or have scales of their own."""
    frames = [file.frame for file in files if file.frame is not None]
    return bool(frames) and (frames != sorted(frames) or len({f.scale for f in files}) > 1)


def _numbers_of(file: _File) -> np.ndarray:
    _check_whole(file)
    return _stored_numbers(read_values(file.path, _IO), file.scale)


def _load(files: list[_File]) -> np.ndarray:
    """Columns, rows, slices, and perhaps components."""
    if files[0].frame is None:
        # Joined along the outermost axis in memory, which is much the fastest.
        parts = [np.moveaxis(_numbers_of(file), 2, 0) for file in files]
        return np.moveaxis(np.concatenate(parts), 0, 2)
    # ITK would apply one scale to all frames, and it refuses frames that lie no distance apart.
    still = not files[0].tags[_POSITION] and frames_of(files[0].path)[0].position
    if len({file.scale for file in files}) > 1 or still:
        numbers = stored_frames(files[0].path)
    else:
        numbers = _numbers_of(files[0]._replace(shape=_read(files[0].path).shape))
    return numbers[:, :, [file.frame or 0 for file in files]]


def _files_in(folder: Path, files: list[_File]) -> tuple[Path, ...]:
    """The slices in their order, and then those that were passed over."""
    return tuple(dict.fromkeys([*(file.path for file in files), *series_files(folder)]))


def open_dicom(path: Path, key: str | None, labels: bool) -> Stored:
    files, affine, notes = _stack(path)
    columns, rows, frames, components = files[0].shape
    flat = len(files) * frames == 1
    indices = [1, 0, 2] if flat else [0, 1, 2]
    shape: tuple[int, ...] = (rows, columns) if flat else (columns, rows, len(files) * frames)
    axes = 'YXZ'[: len(shape)]
    spacing = np.linalg.norm(affine[:3, indices[: len(shape)]], axis=0).tolist()
    if components > 1:
        shape, axes = (*shape, components), axes + 'C'
    scale = _scale(files, len(shape))

    def load() -> np.ndarray:
        numbers = _narrowed(_load(files), scaled=scale is not None)
        return numbers.swapaxes(0, 1) if flat else numbers

    def encode(mask: np.ndarray, legend: Legend | None = None) -> bytes:
        place = {'space directions': affine[:3, :3].T, 'space origin': affine[:3, 3]}
        fields = {'space': 'left-posterior-superior', 'kinds': ['domain'] * 3, **place}
        return encode_nrrd(np.atleast_3d(mask.T if flat else mask), fields, legend)

    # Files of several frames keep theirs in sequences, which ITK reads and does not show.
    has_spacing = any(files[0].tags[tag] for tag in _SPACINGS) or set(spacing) != {1}
    return Stored(
        shape,
        axes,
        load,
        encode,
        LPS_TO_RAS @ affine[:, [*indices, 3]],
        scale=scale,
        spacing=spacing if has_spacing else (),
        data_files=_files_in(path, files) if path.is_dir() else (),
        mask_suffix='.nrrd',
        notes=notes,
        millimetres=1.0,
        revised=('frames',) if _moved_or_rescaled(files) else (),
    )
