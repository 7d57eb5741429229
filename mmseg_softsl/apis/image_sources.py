"""A file or an array as slices, each loaded and scaled as it would be in training."""

from __future__ import annotations

import contextlib
import copy
from pathlib import Path
from typing import Any, Sequence

import numpy as np
from mmengine.dataset import Compose

from ..checks.image_loading import loading_faults, needs_our_loader
from ..data import ScribbleError
from ..data.conventions import check_exists, check_size
from ..data.errors import Message, Option, message_of, warn
from ..data.imageio.axes import UnclearPages, check_layout
from ..data.imageio.geometry import footprint, geometry_of
from ..data.imageio.images import check_limit, image_size
from ..data.imageio.intensity import missing, sample_pixels
from ..data.imageio.suffixes import is_array_file
from ..data.imageio.volumes import Spacing, Volume
from ..data.mask_files import is_stack
from ..data.orientation import Turn, directions_of, in_same_plane, turn_towards
from ..datasets.training_frame import TrainingFrame
from ..datasets.transforms.loading import CURE, LoadImage
from .large_images import StoredSlice, is_large, works_by_pixel

_THICKEST = 1.5  # slices, in pixels, that are fine enough to cut the scan in another plane


def loads_photos(step: Any) -> bool:
    """Whether this is mmseg's loader as nearly all configs have it: three bands of 8 bits."""
    return type(step).__name__ == 'LoadImageFromFile' and step.color_type == 'color'


def _checked(steps: Sequence[Any], frame: TrainingFrame | None) -> list[Any]:
    """The loading transforms, with the frame's check of the loader's own values."""
    return [steps[0], *([frame.check] if frame else []), *steps[1:]]


class ImageFile:
    """An image or a volume on disk.

    Args:
        steps: The loading transforms of the test pipeline.
        pages, axes: In place of those of its `LoadImage`.
        frame: With it, slices are checked and turned as the model's training record asks.
        series: Which image of a file that holds several.
        bands: How many the model takes. An alpha band that is one too many is left out.
    """

    def __init__(
        self,
        path: Path,
        steps: Sequence[Any],
        pages: str | None = None,
        axes: str | None = None,
        *,
        frame: TrainingFrame | None = None,
        series: str | None = None,
        bands: int | None = None,
    ) -> None:
        check_limit(path)
        self.path, self.ours = path, isinstance(steps[0], LoadImage)
        self.loader = copy.copy(steps[0]) if self.ours else LoadImage()
        if pages or axes:
            check_layout(pages, axes)
            self.loader.layout = dict(self.loader.layout, pages=pages, axes=axes)
        if series:
            self.loader.layout = dict(self.loader.layout, key=series)
        self.volume: Volume | None = None
        if is_array_file(path):
            self.volume = self._open()
        else:
            check_exists(path)
        self.stacked = is_stack(self.volume)
        self.slices = self.volume.slices if self.volume else 1
        self.geometry = geometry_of(path, self.volume)
        if not self.ours and (self.stacked or self.geometry.series):
            kind = 'is a volume' if self.stacked else 'holds several images'
            raise ScribbleError(
                f"it {kind}, and this model's pipeline has mmseg's loader, which reads only one "
                f'flat image. {CURE}',
                path=path,
            )
        alpha = self.geometry.alpha
        if self.loader.bands is None and alpha and bands == (3 if alpha == 1 else alpha):
            self.loader.bands = list(range(alpha))

        # The axis of Z×H×W along which the network's slices are cut, and how each is then turned.
        self._cut, self._turn, self._sliced = -3, Turn(), self.volume
        if self.ours and frame and frame.record and frame.record.directions is not None:
            self._orient(frame.record.directions, may_reslice=not axes)
        self._steps = [self.loader if self.ours else steps[0], *steps[1:]]
        self._load = Compose(_checked(self._steps, frame))

    def _orient(self, trained: np.ndarray, may_reslice: bool) -> None:
        own, volume = directions_of(self.volume), self.volume
        if own is None or volume is None:
            return
        spacing = volume.spacing
        fine = spacing and spacing.slices and spacing.slices <= _THICKEST * min(spacing[1:])
        whole = volume.slices > 1 and self.geometry.time_points == 1 and volume.axes.count('C') < 2
        if may_reslice and fine and whole and not in_same_plane(own, trained):
            for cut, letter in (-2, 'Y'), (-1, 'X'):
                loader, swap = copy.copy(self.loader), str.maketrans(f'Z{letter}', f'{letter}Z')
                loader.layout = dict(loader.layout, pages=None, axes=volume.axes.translate(swap))
                sliced = loader.open(self.path, sliced=True)
                directions = directions_of(sliced)
                if directions is not None and in_same_plane(directions, trained):
                    self.loader, self._sliced, self._cut = loader, sliced, cut
                    self.slices, own = sliced.slices, directions
                    break
        self.loader.orientation, self._turn = trained, turn_towards(own, trained)

    def as_loaded(self, stored: np.ndarray) -> np.ndarray:
        """A view of …×Z×H×W in the file's own order, laid as the slices that `load` gives."""
        return self._turn.apply(stored.swapaxes(-3, self._cut), -2)

    def stored_shape(self, size: Sequence[int]) -> tuple[int, ...]:
        """Z×H×W in the file's own order, given the size of a loaded slice."""
        return (self.volume.slices, *self.volume.size) if self.ours and self.volume else (1, *size)

    def _open(self) -> Volume:
        try:
            volume = self.loader.open(self.path, sliced=False)
        except UnclearPages:  # had they been channels, the config would say so
            return self.loader.open(self.path, sliced=True)
        if volume.axes != self.loader.open(self.path, sliced=True).axes:
            options = Option('pages', 'slices'), ' or ', Option('pages', 'channels')
            guess = 'its pages are taken as the bands of one image. Say which they are: '
            warn(Message(guess, *options, '.', path=self.path))
        return volume

    def _sample(self, index: int) -> dict:
        return dict(img_path=str(self.path), **(dict(slice=index) if self.slices > 1 else {}))

    def large_slice(self, index: int) -> StoredSlice | None:
        """None for a slice that `load` should give whole."""
        if not (self.ours and works_by_pixel(self._steps[1:])) or any(self._turn):
            return None
        volume, facts = self._sliced, self._sample(index)
        size, bands = (volume.size, volume.bands) if volume else (image_size(self.path), 3)
        if not is_large(size, bands):
            return None
        arrays = self.loader.read(facts)
        return StoredSlice(self._steps, facts, *arrays)

    def load(self, index: int) -> dict:
        try:
            loaded = self._load(self._sample(index))
        except (ScribbleError, MemoryError):
            raise
        except Exception as error:  # mmcv's loader fails in many ways, rarely naming the file
            fault: str = Message('it cannot be read; replace the file: ', message_of(error))
            if not self.ours and needs_our_loader(str(self.path)):
                fault = f"mmseg's loader cannot read it. {CURE}"
            raise ScribbleError(fault, path=self.path) from error
        if not self.ours:
            if self.path.suffix.lower() not in ('.jpg', '.jpeg'):
                for fault in loading_faults(str(self.path), loaded['img']):
                    warn(fault)
            mark_no_data(loaded, self.volume)
        return loaded

    def close(self) -> None:
        for volume in filter(None, {self.volume, self._sliced}):
            volume.release()


def mark_no_data(loaded: dict, volume: Volume | None) -> None:
    """Add a GeoTIFF's no-data and what lies outside the footprint, which mmseg's loader ignores."""
    if 'no_data' in loaded:
        return
    with contextlib.suppress(ScribbleError):
        absent, inside = None, footprint(loaded['img_path'], volume)
        if volume is not None and volume.stored.nodata is not None:
            absent = missing(volume.read(), volume.stored.nodata)
        if inside is not None:
            absent = ~inside[..., None] if absent is None else absent | ~inside[..., None]
        if absent is not None and absent.shape[:2] == loaded['img'].shape[:2]:
            loaded['no_data'] = absent


def check_spacing(spacing: Sequence[float] | None) -> None:
    if spacing is not None and not (
        np.shape(spacing) == (2,) and 0 < min(spacing) <= max(spacing) < np.inf
    ):
        wanted = f' takes two distances above 0, of the rows and of the columns; not {spacing}.'
        raise ValueError(Message(Option('spacing'), wanted))


class ImageArray:
    """Values and bands as in the file, so colour is RGB.

    Args:
        axes: The meaning of each axis, if it is not H×W, H×W×C or Z×H×W×C.
        spacing: Of its rows and columns, for `ResizeToSpacing`.
        frame: With it, the values are checked against the model's training record.
    """

    path = None

    def __init__(
        self,
        values: np.ndarray,
        steps: Sequence[Any],
        axes: str | None = None,
        spacing: Sequence[float] | None = None,
        *,
        frame: TrainingFrame | None = None,
    ) -> None:
        check_spacing(spacing)
        axes = axes or {2: 'YX', 3: 'YXC', 4: 'ZYXC'}.get(values.ndim)
        check_layout(axes=axes)
        if axes and 'T' in axes:
            cure = 'Pass the time points as a list of arrays, or call their axis Z.'
            raise ScribbleError(Option('axes', axes), f' is for files. {cure}')
        if axes is None or len(axes) != values.ndim or values.dtype.kind not in 'buif':
            raise ScribbleError(
                f'An array of {values.dtype} in the shape {values.shape} is no image. Give numbers '
                'as H×W, H×W×C or Z×H×W×C, or name each axis with ',
                Option('axes'),
                '.',
            )
        self.stacked, self._order = 'Z' in axes, axes.replace('C', '')
        values = values.transpose([axes.index(axis) for axis in 'ZYXC' if axis in axes])
        values = values.view(np.uint8) if values.dtype == bool else values
        values = values if self.stacked else values[None]
        self.values = values if 'C' in axes else values[..., None]
        self.slices = len(self.values)
        check_size(*self.values.shape[1:3])

        self.loader, self._later = steps[0], Compose(_checked(steps, frame)[1:])
        if not isinstance(self.loader, LoadImage):
            if not loads_photos(self.loader) or values.dtype != np.uint8:
                raise ScribbleError(
                    f'This model loads its images with {type(self.loader).__name__}, and an array '
                    f"of {values.dtype} cannot stand for what that gives. Pass the file's path."
                )
            self.loader = LoadImage(bands=[0, 1, 2] if self.values.shape[-1] == 4 else None)
        self._steps = [self.loader, *steps[1:]]
        self._shared: dict = {} if spacing is None else dict(spacing=Spacing(None, *spacing))
        if self.slices > 1:
            pixels = sample_pixels(self.values, self.loader.nodata)
            self._shared['volume_window'] = self.loader.window_of(pixels)

    def as_loaded(self, stored: np.ndarray) -> np.ndarray:
        return stored  # an array has no header to turn it by

    def stored_shape(self, size: Sequence[int]) -> tuple[int, ...]:
        return (self.slices, *size)

    def large_slice(self, index: int) -> StoredSlice | None:
        values = self.values[index]
        if not (is_large(values.shape, values.shape[2]) and works_by_pixel(self._steps[1:])):
            return None
        return StoredSlice(self._steps, self._shared, values, self.loader.nodata)

    def load(self, index: int) -> dict:
        values = self.values[index].copy()
        return self._later(self.loader.add_image(dict(self._shared), values, self.loader.nodata))

    def arranged(self, result: np.ndarray) -> np.ndarray:
        """…×Z×H×W, or …×H×W, in the array's own order of axes."""
        order = [axis for axis in 'ZYX' if axis in self._order]
        leading = result.ndim - len(order)
        return result.transpose(*range(leading), *(leading + order.index(a) for a in self._order))
