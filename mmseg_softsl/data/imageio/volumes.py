"""An array file as a stack of slices."""

from __future__ import annotations

import contextlib
import itertools
import os
from dataclasses import dataclass
from functools import cached_property, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import Callable, Iterator, NamedTuple

import numpy as np

from ..conventions import check_exists, check_size
from ..errors import ErrorKind, Option, ScribbleError, reading
from . import volume_cache
from .array_formats import OPENERS
from .axes import axes_of, check_layout, slice_index, upright
from .channel_files import channel_paths
from .intensity import SAMPLE, as_floats, some_pixels
from .stored import Legend, Stored
from .suffixes import format_of, is_array_file, suffix_of
from .tiff_files import TIFF_SUFFIXES

MAX_VALUES = 2**31  # in one file, over all slices and bands


@contextlib.contextmanager
def naming(path: str | os.PathLike) -> Iterator[None]:
    """Turn the many ways in which libraries fail on a file into one error that names it."""
    if not os.path.isdir(path):
        check_exists(path)
    try:
        with reading(path):
            yield
    except (ScribbleError, MemoryError):
        raise
    except Exception as error:
        cure = 'Copy or export it again.'
        if suffix_of(path) in TIFF_SUFFIXES and find_spec('imagecodecs') is None:
            cure = f'If it is compressed, run `pip install imagecodecs`. Otherwise {cure.lower()}'
        raise ScribbleError(f'it cannot be read ({error}). {cure}', path=path) from error


class Spacing(NamedTuple):
    """The distances between voxels: millimetres in medical formats, else the file's own unit."""

    slices: float | None  # None for a flat image, or if the file states only the others
    rows: float
    columns: float


@dataclass(frozen=True, eq=False)
class Volume:
    """An array file whose axes are known. A flat image is a volume of one slice."""

    path: Path
    stored: Stored
    axes: str  # T, Z, Y, X or C for each stored axis
    axes_given: bool
    identity: tuple  # changes with the file
    labels: bool = False
    layered: bool = False  # whether the bands of labels are planes to merge, and not a colour

    def _length(self, letter: str) -> int:
        return int(np.prod([n for n, a in zip(self.stored.shape, self.axes) if a == letter]))

    @property
    def time_points(self) -> int:
        return self._length('T')

    @property
    def slices(self) -> int:
        """Of all time points, one after the other."""
        return self.time_points * self._length('Z')

    @property
    def bands(self) -> int:
        return self._length('C') * (1 if self.stored.colours is None else 3)

    @property
    def voxel_axes(self) -> dict[int, str]:
        """The stored axes that the affine's columns stand for, and the meaning of each."""
        return {n: self.axes[n] for n, axis in enumerate(self.stored.axes) if axis != 'C'}

    @property
    def size(self) -> tuple[int, int]:
        """Height and width of a slice."""
        height, width = self._length('Y'), self._length('X')
        return (width, height) if self.stored.orientation in (5, 6, 7, 8) else (height, width)

    @property
    def mask_suffix(self) -> str:
        """Of the file whose content `encode` gives."""
        return self.stored.mask_suffix or suffix_of(self.path)

    @property
    def spacing(self) -> Spacing | None:
        """Of the slices as they are read. None if the file states none."""
        stated = zip(self.axes, self.stored.spacing)
        steps = {axis: float(step) for axis, step in stated if step and 0 < step < np.inf}
        if 'Y' not in steps or 'X' not in steps:
            return None
        rows, columns = 'XY' if self.stored.orientation in (5, 6, 7, 8) else 'YX'
        return Spacing(steps.get('Z'), steps[rows], steps[columns])

    def _order(self, axes: str) -> list[int]:
        return sorted(range(len(axes)), key=lambda n: 'TZYXC'.index(axes[n]))

    def _arranged(self, values: np.ndarray) -> np.ndarray:
        if values.dtype.kind not in 'buif':
            raise ScribbleError(f'it holds {values.dtype} values. Save it as real numbers.')
        values = values.reshape(self.stored.shape).transpose(self._order(self.axes))
        return values.reshape(self.slices, *map(self._length, 'YXC'))

    def _load(self) -> np.ndarray:
        with naming(self.path):
            return self._arranged(self.stored.load())

    @cached_property
    def _needs_copy(self) -> bool:
        """Not if the file is uncompressed, and each slice lies together in it."""
        if self.slices == 1 or self.stored.mapped is None:
            return self.slices > 1
        with naming(self.path):
            in_file = self.stored.mapped()
            values = self._arranged(in_file)
        together = values.strides[0] >= max(values.strides[1:3])
        return not (together and np.may_share_memory(values, in_file))

    def _numbers(self) -> np.ndarray:
        """Z×H×W×C as it is stored."""
        if self._needs_copy:
            return volume_cache.kept(self.identity, self._load)
        if self.slices == 1 or self.stored.mapped is None:
            return self._load()
        with naming(self.path):
            return self._arranged(self.stored.mapped())

    def _values(self, pick: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """What the stored numbers mean, of the part that `pick` takes of Z×H×W×C."""
        numbers = pick(self._numbers())
        if self.stored.colours is not None:
            return self.stored.colours[numbers].reshape(*numbers.shape[:-1], -1)
        if self.stored.scale is None:
            native = np.uint8 if numbers.dtype.kind == 'b' else numbers.dtype.newbyteorder('=')
            return numbers.astype(native, copy=False)
        slope, intercept = (
            pick(self._arranged(np.broadcast_to(each, self.stored.shape)))
            if np.ndim(each)
            else each
            for each in self.stored.scale
        )
        narrow = numbers.itemsize <= 2 and not self.labels
        values: np.ndarray = numbers.astype(np.float32 if narrow else np.float64, order='C')
        values *= slope
        values += intercept
        if self.labels and numbers.dtype.kind in 'iu' and np.abs(slope).max() < 1:
            # nibabel stretches floats over the whole stored range, and so saves 1 as 1.0039. Only
            # the step that is nearest to a whole number stands for it.
            whole = values.round()
            return np.where(np.abs(values - whole) <= 0.501 * np.abs(slope), whole, values)
        return values

    def hold(self) -> None:
        """Keep the decompressed copy while this process lives, whichever worker makes it."""
        if self._needs_copy:
            volume_cache.hold(self.identity)

    def release(self) -> None:
        """Free the decompressed copy's disk space, for a job that reads each volume once."""
        if self._needs_copy:
            volume_cache.release(self.identity)

    def array(self) -> np.ndarray:
        """Z×H×W×C, which may be read-only. A file of several slices is decompressed only once."""
        return self._values(lambda whole: whole)

    def sample(self, nodata: float | None, most: int = SAMPLE) -> np.ndarray:
        """`sample_pixels` of `array`, without scaling the whole volume."""
        return as_floats(self._values(lambda whole: some_pixels(whole, most)), nodata)

    def read(self, slice: int | None = None) -> np.ndarray:
        """One slice, as H×W×C in the file's own values."""
        with reading(self.path):
            index = slice_index(slice, self.slices)
        values = self._values(lambda whole: whole[index])
        return np.require(upright(values, self.stored.orientation), None, ['C', 'W'])

    def encode(self, masks: np.ndarray, legend: Legend | None = None) -> bytes:
        """Z×H×W labels as the content of a file of this one's format and geometry."""
        back = {6: 8, 8: 6}.get(self.stored.orientation, self.stored.orientation)
        masks = np.moveaxis(upright(np.moveaxis(masks, 0, 2), back), 2, 0)
        axes = self.axes.replace('C', '')
        shape = [n for n, axis in zip(self.stored.shape, self.axes) if axis != 'C']
        order = self._order(axes)
        stored = masks.reshape([shape[n] for n in order]).transpose(np.argsort(order))
        return self.stored.encode(np.ascontiguousarray(stored), legend)


@dataclass(frozen=True, eq=False)
class JoinedVolume(Volume):
    """An image with a file for each channel. Each keeps its own type, scale and copy."""

    parts: tuple[Volume, ...] = ()

    @property
    def bands(self) -> int:
        return sum(part.bands for part in self.parts)

    def hold(self) -> None:
        for part in self.parts:
            part.hold()

    def release(self) -> None:
        for part in self.parts:
            part.release()

    def array(self) -> np.ndarray:
        return np.concatenate([part.array() for part in self.parts], -1)

    def sample(self, nodata: float | None, most: int = SAMPLE) -> np.ndarray:
        return np.concatenate([part.sample(nodata, most) for part in self.parts], -1)

    def read(self, slice: int | None = None) -> np.ndarray:
        return np.concatenate([part.read(slice) for part in self.parts], -1)


def same_place(one: Volume, other: Volume) -> bool:
    """Whether the other's corners lie within half a voxel of where some tool puts one's.

    True also if either states no position.
    """
    if one.stored.affine is None or other.stored.affine is None:
        return True
    shape = [n for n, axis in zip(one.stored.shape, one.stored.axes) if axis != 'C']
    corners = np.array([*itertools.product(*[(0, n) for n in (*shape, 0)[:3]], [1])]).T
    placed = other.stored.affine @ corners
    affines = one.stored.affine, *one.stored.other_affines
    return any(np.abs(np.linalg.pinv(each) @ placed - corners).max() < 0.5 for each in affines)


@lru_cache(maxsize=4096)
def _joined(*parts: Volume) -> Volume:
    first = parts[0]
    for part in parts[1:]:
        if (part.slices, part.size) != (first.slices, first.size) or not same_place(first, part):
            raise ScribbleError(
                f'it is a channel of {first.path}, but has another shape or position. Resample it '
                "to that file's grid.",
                path=part.path,
            )
    identity = tuple(part.identity for part in parts)
    return JoinedVolume(
        first.path, first.stored, first.axes, first.axes_given, identity, parts=parts
    )


def _state(path: str | os.PathLike) -> tuple:
    status = os.stat(path)
    return os.path.abspath(path), status.st_ino, status.st_size, status.st_ctime_ns


@lru_cache(maxsize=4096)
def _header(path: Path, state: tuple, key: str | None, labels: bool) -> Stored:
    return OPENERS[format_of(path)](path, key, labels)


def header_of(path: str | os.PathLike, key: str | None = None, labels: bool = False) -> Stored:
    """What a file says, even if that leaves its axes unclear."""
    with naming(path):
        return _header(Path(path), _state(path), key, labels)


@lru_cache(maxsize=4096)
def _open(
    path: Path,
    state: tuple,
    key: str | None,
    pages: str | None,
    axes: str | None,
    labels: bool,
    unclear: str | None,
) -> Volume:
    stored = _header(path, state, key, labels)
    shape = stored.shape
    if stored.segments and axes and len(axes) == len(shape) - 1 and 'C' in stored.axes:
        layers = stored.axes.index('C')  # which a file has only where its segments overlap
        axes = f'{axes[:layers]}L{axes[layers:]}'
    if stored.colours is not None and axes and axes[len(shape) :] == 'C':
        axes = axes[:-1]  # the colours of a palette are no stored axis
    if len(shape) < 2 or not all(shape):
        raise ScribbleError(f'its shape, {shape}, is not that of an image. Export it again.')
    if axes is not None and len(axes) != len(shape):
        option = Option('axes', axes, owner='' if labels else 'LoadImage')
        raise ScribbleError(option, f' does not fit its shape, {shape}. Name each axis.')
    known = axes.replace('L', 'C') if axes else axes_of(stored, pages, unclear, labels)
    identity = state, *map(_state, stored.data_files), key, labels, known
    volume = Volume(path, stored, known, axes is not None, identity, labels, 'L' in (axes or ''))
    check_size(*volume.size)
    if np.prod(shape, dtype=float) > MAX_VALUES:
        raise ScribbleError(
            f'its shape, {shape}, is past the limit of {MAX_VALUES:,} values. Cut it into parts.',
            kind=ErrorKind.TOO_LARGE,
        )
    return volume


def open_volume(
    path: str | os.PathLike,
    key: str | None = None,
    pages: str | None = None,
    axes: str | None = None,
    *,
    labels: bool = False,
    unclear: str | None = None,
    channel_files: int | None = None,
) -> Volume:
    """Read the header of any array file, or of the folder of a DICOM series.

    Args:
        key: Which array of an HDF5 file, if it has no usual name. Or which series of a TIFF whose
            series differ in size, counted from '1'.
        pages: Whether a third axis holds 'channels' or 'slices', whatever the file says.
        axes: The meaning of every stored axis, such as 'YXZ' or 'CZYX'.
        labels: Whether labels are wanted rather than an image. Their pages are always slices.
        unclear: Like `pages`, but only where the file does not say.
        channel_files: How many files hold the channels; this one's name ends in `_0000`.
    """
    check_layout(pages, axes)
    pages, parts = 'slices' if labels else pages, []
    for file in channel_paths(path, channel_files):
        with naming(file):
            parts.append(_open(file, _state(file), key, pages, axes, labels, unclear))
    return parts[0] if len(parts) == 1 else _joined(*parts)


def is_volume(path: str | os.PathLike) -> bool:
    """Whether a label file needs `open_volume`: any array file but a TIFF of one page."""
    if suffix_of(path) not in TIFF_SUFFIXES:
        return is_array_file(path)
    try:
        stored = header_of(path, labels=True)
    except ScribbleError:  # the reader of flat images says what is wrong with it
        return False
    return any(n > 1 for n, axis in zip(stored.shape, stored.axes) if axis not in 'YXS')
