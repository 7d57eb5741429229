"""Bringing new images into the frame of a `TrainingRecord`: its orientation, scale and values.

What the headers settle is corrected. What cannot be right is refused, and a doubt is warned of
once. `predict`, `label`, validation and testing all go through here.
"""

from __future__ import annotations

import contextlib
from typing import Any, Iterator, Sequence

import numpy as np

from ..data import orientation
from ..data.conventions import MAX_PIXELS
from ..data.errors import Message, Option, ScribbleError, warn
from ..data.imageio.geometry import Geometry, geometry_of
from ..data.imageio.intensity import sample_pixels, window_of
from ..data.imageio.suffixes import is_array_file
from ..data.imageio.volumes import Spacing, open_volume
from ..data.training_record import Grid, TrainingRecord, grid_of, length_text
from .transforms.geometric import ScribbleResize
from .transforms.loading import LoadImage, ScaleIntensity

_SAMPLE = 2**14  # pixels, from which an image's range and colourfulness are judged
_GREY = 0.01  # of the range: bands that differ by less on average are one grey band
# The next three are ratios to the training images' scale, or to their pixel size.
_SAME_SCALE = 1.25  # as far as the usual augmentation resizes them
_DOUBTFUL_SCALE = 2
_OTHER_UNIT = 8  # from here, a wrong unit in a header is likelier than a true difference
_DIMMER, _WIDER = 8, 4  # ratios to the training images' range of values
_MOST_IN_TILES = 64 * MAX_PIXELS  # after resizing, where no resized copy is held
_AFTER_RESIZING = 'ResizeToMultiple', 'LoadScribbles', 'LoadAnn', 'Pad', 'Pack', 'TestTimeAug'


def is_resizing(step: Any) -> bool:
    """Whether a transform sets the scale. `ResizeToMultiple` only rounds the size."""
    return 'Resize' in type(step).__name__ and type(step).__name__ != 'ResizeToMultiple'


def all_steps(steps: Sequence[Any]) -> Iterator[Any]:
    """A pipeline's transforms, also those within `TestTimeAug`."""
    for step in steps:
        yield step
        for inner in getattr(step, 'subroutines', ()):
            yield from all_steps(inner.transforms)


def orient(steps: Sequence[Any], directions: np.ndarray | None) -> None:
    """Let a pipeline turn its scans to these directions, if it can turn their labels too."""
    stock_labels = any('Annotation' in type(step).__name__ for step in all_steps(steps))
    if isinstance(steps[0], LoadImage) and not stock_labels:
        steps[0].orientation = directions


def resized_size(steps: Sequence[Any], grid: Grid) -> tuple[int, int]:
    """What these resizing transforms make of such an image. A blank band stands in for it."""
    sample: dict = dict(img=np.zeros(tuple(grid.size), np.uint8), img_shape=tuple(grid.size))
    if grid.spacing:
        sample['spacing'] = Spacing(None, *grid.spacing)
    for step in steps:
        sample = step(sample)
    return sample['img'].shape[:2]


def window_in(steps: Sequence[Any]) -> Any:
    """The window of a pipeline's `ScaleIntensity`: 'auto', a list of pairs, or None without one."""
    for step in steps:
        if isinstance(step, ScaleIntensity):
            return 'auto' if step.window is None else step.window.astype(float).tolist()
    return None


def header_geometry(loaded: dict) -> Geometry | None:
    """`LoadImage` has read it already, and mmseg's loader has not. An array has none."""
    path = loaded.get('img_path')
    if 'geometry' in loaded or path is None:
        return loaded.get('geometry')
    with contextlib.suppress(ScribbleError, OSError):  # only the other loader may read the file
        return geometry_of(path, open_volume(path) if is_array_file(path) else None)
    return None


def is_flat(loaded: Any) -> bool:
    """Whether a loader gave one 2-D image. mmseg also has loaders for whole volumes."""
    return bool(loaded) and 'ori_shape' in loaded and np.ndim(loaded.get('img')) in (2, 3)


def values_of(loaded: dict) -> tuple[int, str, list[float] | None]:
    """The bands, depth and range of a sample before `ScaleIntensity`. A blank has no range."""
    image = np.atleast_3d(loaded['img'])
    pixels = sample_pixels(image, None, _SAMPLE)
    if 'no_data' in loaded:  # the same places are sampled
        pixels[sample_pixels(loaded['no_data'], None, _SAMPLE) > 0] = np.nan
    bands, depth = image.shape[2], loaded.get('depth', image.dtype.name)
    pixels = pixels[np.isfinite(pixels).all(1)]
    if not pixels.size or not np.ptp(pixels, axis=0).any():
        return bands, depth, None
    window = loaded['volume_window'] if 'volume_window' in loaded else window_of(pixels)
    low, high = float(window.min()), float(window.max())
    if bands == 3 and np.ptp(pixels, axis=1).mean() <= _GREY * (high - low):
        bands = 1
    return bands, depth, [low, high]


class TrainingFrame:
    """`check` goes right after a pipeline's loader, and `resize` in place of its resizing.

    Args:
        record: None leaves every image to the pipeline.
        steps: The transforms of the test pipeline. The training images' scale is found with these,
            so a config that is changed to test at another scale is obeyed.
        scale: A factor to resize every image by, whatever the record and the pipeline say.
        strict: If False, what would be refused is only warned of.
        has_options: Whether the caller offers `scale` and `ignore_record`, for messages to name.
    """

    def __init__(
        self,
        record: TrainingRecord | None,
        steps: Sequence[Any],
        scale: float | None = None,
        strict: bool = True,
        has_options: bool = True,
    ) -> None:
        self.record, self.scale, self.strict, self.has_options = record, scale, strict, has_options
        self.resizing = [step for step in steps if is_resizing(step)]
        self.window = window_in(steps)
        self._sizes: dict[str, tuple[int, int]] = {}
        self._warned: set[str] = set()

    def _warn_once(self, topic: str, loaded: dict, *parts: str | Option) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            rest = ' Other images like it are not named.'
            warn(Message(*parts, rest, path=loaded.get('img_path')))

    def _refuse(self, topic: str, loaded: dict, *parts: str | Option) -> None:
        if not self.strict:
            return self._warn_once(topic, loaded, *parts)
        if self.has_options:
            parts += ' To go on regardless, pass ', Option('ignore_record', True), '.'
        raise ScribbleError(*parts, path=loaded.get('img_path'))

    def check(self, loaded: dict) -> dict:
        """Also adds the key `grid`, for `resize`."""
        if not is_flat(loaded):
            return loaded
        loaded['grid'] = grid_of(loaded, header_geometry(loaded) if self.record else None)
        if self.record is not None:
            self._check_values(loaded, self.record)
            self._check_plane(loaded, self.record.directions)
        return loaded

    def _check_plane(self, loaded: dict, trained: np.ndarray | None) -> None:
        own = loaded.get('directions')
        if trained is None or own is None or orientation.in_same_plane(own, trained):
            return
        self._warn_once(
            'plane',
            loaded,
            f'it has {orientation.describe(own)}, and the model was trained on '
            f'{orientation.describe(trained)}. Reslice it in that plane, or train on such scans.',
        )

    def _check_values(self, loaded: dict, record: TrainingRecord) -> None:
        bands, depth, extremes = values_of(loaded)
        if extremes is None or not record.intensity:
            return
        if bands in (1, 3) and record.bands == [4 - bands]:
            own, other = ('grey', 'colour') if bands == 1 else ('in colour', 'grey')
            cure = 'Give it images like those, or train on both kinds.'
            fault = f'it is {own}, and the model was trained on {other} images. {cure}'
            self._warn_once('bands', loaded, fault)
        # An automatic window suits any values, and one that was changed is the user's own cure.
        if self.window == 'auto' or self.window != record.window:
            return
        (low, high), (least, most) = extremes, record.intensity
        span = most - least
        unlike = high < least + span / _DIMMER or low > most or high - low > _WIDER * span
        fault = (
            f'its values are {depth} from {low:g} to {high:g}, and the model was trained on '
            f'{" and ".join(record.depths)} from {least:g} to {most:g}. Give it images as they '
            'were stored for training, or give ScaleIntensity in the test pipeline the window '
            'that corresponds in these.'
        )
        # An export to 8 bits has been stretched in some way that its file does not state.
        exported = 'uint8' in (depth, *record.depths) and max(high, most) > 255
        if depth not in record.depths and (unlike or exported):
            self._refuse('values', loaded, fault)
        elif unlike:
            self._warn_once('values', loaded, fault)

    def _pipeline_size(self, grid: Grid) -> tuple[int, int]:
        key = repr((tuple(grid.size), grid.spacing))
        if key not in self._sizes:
            self._sizes[key] = resized_size(self.resizing, grid)
        return self._sizes[key]

    def _factors(self, grids: Sequence[Grid]) -> np.ndarray:
        """n×2: by how much the pipeline enlarges the rows and the columns of each."""
        return np.array([np.divide(self._pipeline_size(grid), grid.size) for grid in grids])

    def _scale_cure(self, factor: float) -> Message:
        if self.has_options:
            return Message('pass ', Option('scale', float(f'{factor:.2g}')), '.')
        return Message(f'resize by scale_factor={factor:.2g} in the test pipeline.')

    def _trained_factors(self, loaded: dict, record: TrainingRecord) -> np.ndarray | None:
        """Those that give the network the pixel size that it knows, if the pipeline's do not."""
        grid = loaded['grid']
        try:
            own, factors = self._factors([grid])[0], self._factors(record.grids)
        except Exception:  # the pipeline then runs as it is, and raises any error of its own
            return None
        usual = float(np.median(factors))
        if grid.unit is None or any(each.unit != grid.unit for each in record.grids):
            by_spacing = any(hasattr(step, 'spacing') for step in self.resizing)
            if not by_spacing and not _is_among(own, factors, _DOUBTFUL_SCALE):
                self._warn_once(
                    'scale',
                    loaded,
                    f'the test pipeline resizes it by {own.mean():.2g}, and the training images '
                    f'by {usual:.2g}. That suits a photo of a whole scene. If its pixels are as '
                    'large as theirs, as in a mosaic, ',
                    self._scale_cure(usual),
                )
            return None
        stated = np.array([each.pixel_size for each in record.grids])
        if _is_among(grid.pixel_size / own, stated / factors, _SAME_SCALE):
            return None
        if not _is_among(np.array(grid.pixel_size), stated, _OTHER_UNIT):
            sizes = (length_text(np.median(x), grid.unit) for x in (grid.pixel_size, stated))
            self._refuse(
                'scale',
                loaded,
                'its pixels measure {}, and the model was trained on pixels of {}. '.format(*sizes),
                'If its header is wrong, correct it, or ',
                self._scale_cure(usual),
            )
            return None
        return grid.pixel_size / np.median(stated / factors, axis=0)

    def corrected_size(
        self, loaded: dict, most_pixels: int = _MOST_IN_TILES
    ) -> tuple[int, int] | None:
        """The height and width that the network should see, unless the pipeline's own are right."""
        if 'grid' not in loaded:
            return None
        factors: Any = self.scale
        if factors is None and self.record is not None and self.record.grids:
            factors = self._trained_factors(loaded, self.record)
        if factors is None:
            return None
        height, width = (max(round(n), 1) for n in np.multiply(loaded['grid'].size, factors))
        if height * width > most_pixels:
            raise ScribbleError(
                f"at the model's scale it has {width}×{height} pixels, past the limit of "
                f'{most_pixels:,}. Cut it into tiles.',
                path=loaded.get('img_path'),
            )
        return height, width

    def size_for(self, loaded: dict) -> tuple[int, int]:
        """The height and width for a caller that resizes tile by tile, after `check`."""
        return self.corrected_size(loaded) or self._pipeline_size(loaded['grid'])

    def resize(self, loaded: dict) -> dict:
        size = self.corrected_size(loaded, MAX_PIXELS)
        for step in self.resizing if size is None else [ScribbleResize(scale=size[::-1])]:
            loaded = step(loaded)
        return loaded

    def with_resize(self, steps: Sequence[Any]) -> list[Any]:
        """These transforms, with `resize` in place of their own resizing, or where it would be."""
        names = [type(step).__name__ for step in steps]
        places = [n for n, step in enumerate(steps) if is_resizing(step)]
        if places and places[-1] - places[0] >= len(places):
            if self.scale:
                cure = ' cannot replace several separate resizes. Change them in the test pipeline.'
                raise ValueError(Message(Option('scale', self.scale), cure))
            return list(steps)
        # Labels that are loaded after the resizing keep their size, as scoring needs.
        places = places or [n for n, name in enumerate(names) if name.startswith(_AFTER_RESIZING)]
        first = places[0] if places else len(steps)
        return [*steps[:first], self.resize, *(s for s in steps[first:] if not is_resizing(s))]


def _is_among(pair: np.ndarray, pairs: np.ndarray, tolerance: float) -> bool:
    """Whether both numbers lie within the range of their column, widened by this ratio."""
    return bool(((pairs.min(0) / tolerance <= pair) & (pair <= pairs.max(0) * tolerance)).all())
