"""Transforms that load images, in their own depth and bands, and their scribbles."""

from __future__ import annotations

import os
from functools import lru_cache
from typing import Any, Sequence

import numpy as np
from mmcv.transforms import BaseTransform
from mmseg.registry import TRANSFORMS

from ...data import UNLABELLED, Reader, ScribbleError
from ...data.conventions import is_dense
from ...data.errors import Option
from ...data.imageio.axes import check_layout
from ...data.imageio.geometry import footprint, geometry_of
from ...data.imageio.images import image_size, read_image
from ...data.imageio.intensity import missing, rescale, sample_pixels, window_of
from ...data.imageio.suffixes import is_array_file
from ...data.imageio.volumes import Volume, open_volume
from ...data.orientation import Turn, directions_of, turn_towards
from ...utils.configs import call_text
from .boxes import RULE, load_boxes

FULL_MASK = 'full_mask'
CURE = (
    "Load it with dict(type='LoadImage') and then dict(type='ScaleIntensity'); `softsl init "
    '--images` writes such a config.'
)


def _as_mmseg(values: np.ndarray) -> np.ndarray:
    """mmseg's loader repeats grey three times and holds colour as BGR; its models expect that."""
    if values.shape[-1] == 1:
        return np.concatenate([values] * 3, -1)
    return values[..., ::-1] if values.shape[-1] == 3 else values


@lru_cache(maxsize=4096)
def _volume_window(volume: Volume, loader: LoadImage) -> np.ndarray:
    return loader.window_of(volume.sample(loader.nodata_of(volume)), volume.path)


_USE_PREDICT = (
    "Pass the file's path, or use `mmseg_softsl.predict`, which takes whole volumes, and arrays "
    "with their bands in the file's order."
)


@TRANSFORMS.register_module()
class LoadImage(BaseTransform):
    """`LoadImageFromFile` that keeps the bit depth and all bands, and reads volumes by slice.

    8-bit images stay bytes. Others become float32 in their own values, for `ScaleIntensity`.

    Required Keys:

    - img_path, or img (an array, as `inference_model` passes it)
    - slice (optional)

    Added Keys:

    - img
    - img_shape
    - ori_shape
    - depth (the name of the type of the file's values)
    - geometry (what the file's header says of its pixel size and position)
    - no_data (if the image has any, or lies partly outside its alpha or mask band: true there, in
      the shape of img)
    - volume_window (for a slice: the range of each band over its volume)
    - spacing (if the file states one: of its slices, rows and columns)
    - directions (for a scan: those of its stored rows and columns in the body)
    - turn (if the slice was mirrored or transposed to lie as the training scans do)

    Args:
        bands: The bands to take, counted from 0 in the file's order. None takes all.
        nodata: The value that marks missing data, besides NaN and a GeoTIFF's own mark.
        key: The array to read from an HDF5 file, if it is not called 'image', 'images', 'img',
            'raw', 'data' or 'volume'.
        pages: 'channels' or 'slices': what a third axis holds, if the file does not say or is
            wrong. Scribbles that have slices also settle this.
        axes: The order of the stored axes, such as 'YXZ' or 'CZYX': Z slices, Y rows, X columns
            and C channels.
        channel_files: How many files hold the channels, as nnU-Net's `_0000`, `_0001`, … do.
    """

    def __init__(
        self,
        bands: Sequence[int] | None = None,
        nodata: float | None = None,
        key: str | None = None,
        pages: str | None = None,
        axes: str | None = None,
        channel_files: int | None = None,
    ) -> None:
        check_layout(pages, axes)
        if bands is not None and (np.ndim(bands) != 1 or not len(bands) or min(bands) < 0):
            raise ValueError(f'bands must list band numbers, such as [0, 1, 2]; not {bands!r}.')
        self.bands, self.nodata = bands, nodata
        self.layout: dict = dict(key=key, pages=pages, axes=axes, channel_files=channel_files)
        # The directions that a scan's slices are turned to. A model's training record sets them.
        self.orientation: np.ndarray | None = None

    def open(self, path: str | os.PathLike, sliced: bool) -> Volume:
        return open_volume(path, **self.layout, labels=False, unclear='slices' if sliced else None)

    def nodata_of(self, volume: Volume | None) -> float | None:
        return volume.stored.nodata if volume and self.nodata is None else self.nodata

    def select(self, values: np.ndarray, path: object) -> np.ndarray:
        if self.bands is not None and max(self.bands) >= values.shape[-1]:
            raise ScribbleError(
                f'it has {values.shape[-1]} bands, so ',
                Option('bands', list(self.bands)),
                ' does not fit it. They count from 0.',
                path=path,
            )
        return values if self.bands is None else values[..., list(self.bands)]

    def window_of(self, pixels: np.ndarray, path: object = None) -> np.ndarray:
        """For `ScaleIntensity`, from the `sample_pixels` of a whole volume."""
        return _as_mmseg(window_of(self.select(pixels, path)).T).T

    def add_image(
        self,
        results: dict,
        values: np.ndarray,
        nodata: float | None,
        inside: np.ndarray | None = None,
    ) -> dict:
        """Of H×W×C in the file's own values and band order, which this may change.

        Args:
            inside: The H×W footprint, outside of which there is no data.
        """
        values = self.select(values, results.get('img_path'))
        absent = missing(values, nodata)
        if inside is not None:
            absent[~inside] = True
        if 'turn' in results:
            values, absent = map(results['turn'].apply, (values, absent))
        if absent.any():
            # A finite stand-in, which cannot spread through resizing and the network as NaN does.
            values[absent] = 0
            results['no_data'] = _as_mmseg(absent)
        depth = np.uint8 if values.dtype == np.uint8 else np.float32
        results['img'] = np.ascontiguousarray(_as_mmseg(values), depth)
        results['img_shape'] = results['ori_shape'] = values.shape[:2]
        results['depth'] = values.dtype.name
        return results

    def _from_array(self, results: dict) -> dict:
        values = np.atleast_3d(results['img'])
        if values.shape[-1] == 3 and (values != values[..., :1]).any():
            if values.dtype != np.uint8 or self.bands is not None:
                raise ScribbleError(
                    'An array of three bands does not say whether they are RGB, as in the file, or '
                    f'BGR, as OpenCV reads them. {_USE_PREDICT}'
                )
            values = values[..., ::-1]  # a photo is BGR throughout mmseg
        return self.add_image(dict(results, img_path=None), values.copy(), self.nodata)

    def read(self, results: dict) -> tuple[np.ndarray, float | None, np.ndarray | None]:
        """The arguments of `add_image`. What the file's header says is added to the results."""
        path, index = results['img_path'], results.get('slice')
        volume = self.open(path, index is not None) if is_array_file(path) else None
        values = volume.read(index) if volume else read_image(path, index, **self.layout)
        results['geometry'], directions = geometry_of(path, volume), directions_of(volume)
        turn = turn_towards(directions, self.orientation)
        if directions is not None:
            results['directions'] = directions
        if turn != Turn():
            results['turn'] = turn
        if volume and volume.slices > 1:
            results['volume_window'] = _volume_window(volume, self)
        if volume and volume.spacing:
            own = volume.spacing
            swapped = own._replace(rows=own.columns, columns=own.rows)
            results['spacing'] = swapped if turn.swap else own
        return values, self.nodata_of(volume), footprint(path, volume)

    def transform(self, results: dict) -> dict:
        if results.get('img_path') is None:
            return self._from_array(results)
        return self.add_image(results, *self.read(results))

    def __repr__(self) -> str:
        return call_text(self, bands=self.bands, nodata=self.nodata, **self.layout)


@TRANSFORMS.register_module()
class ScaleIntensity(BaseTransform):
    """Map a window of values to 0–255 without rounding. It goes right after `LoadImage`.

    Normalisation, jitter and the loss's `bandwidth` then mean what they mean for photos.

    Required Keys:

    - img
    - no_data (optional)
    - volume_window (optional)

    Modified Keys:

    - img

    Args:
        window: (low, high), or one such pair for each band in the file's order. 'auto' takes each
            image's own range, or for a slice its volume's.
    """

    def __init__(self, window: str | Sequence = 'auto') -> None:
        self._given_window, self.window = window, None
        if window != 'auto':
            pairs = np.atleast_2d(window)
            sound = pairs.dtype.kind in 'iuf' and pairs.shape[1:] == (2,)
            if not (sound and np.isfinite(pairs).all() and (pairs[:, 0] < pairs[:, 1]).all()):
                raise ValueError(
                    f"window must be 'auto', (low, high) or such a pair for each band; not "
                    f'{window!r}.'
                )
            self.window = pairs[::-1] if len(pairs) == 3 else pairs

    def transform(self, results: dict) -> dict:
        image, absent = np.atleast_3d(results['img']), results.get('no_data')
        window = results.get('volume_window') if self.window is None else self.window
        if window is None:
            if results.get('img_path', '') is None:  # as mmseg's inference marks an array
                raise ScribbleError(
                    "ScaleIntensity's window is 'auto', and an array does not say whether it is a "
                    f"slice, which needs its whole volume's window. {_USE_PREDICT}"
                )
            pixels = sample_pixels(image, None)
            if absent is not None:  # the same places are sampled
                pixels[sample_pixels(absent, None) > 0] = np.nan
            window = window_of(pixels)
        if len(window) not in (1, image.shape[2]):
            raise ScribbleError(
                f'it has {image.shape[2]} bands, and the window of ScaleIntensity {len(window)}. '
                'Give one pair for each band.',
                path=results.get('img_path'),
            )
        results['img'] = rescale(image, window)
        if absent is not None:
            results['img'][absent] = 0
        return results

    def __repr__(self) -> str:
        return call_text(self, window=self._given_window)


@TRANSFORMS.register_module()
class LoadScribbles(BaseTransform):
    """`LoadAnnotations` for every format of scribble file. `ScribbleDataset` holds the options.

    Required Keys:

    - seg_map_path
    - img_path, ori_shape (optional: the labels must fit them)
    - scribble_reader, scribble_entry, slice (optional: from `ScribbleDataset`)
    - has_scribbles, box_path, box_entry, box_reader, box_rule (optional: from `BoxDataset`)
    - reduce_zero_label, label_map, no_data, turn (optional)

    Modified Keys:

    - seg_fields

    Added Keys:

    - gt_seg_map
    - full_mask (if most of its pixels are labelled)
    - box_places, boxed_images (for a `BoxDataset`)
    """

    def transform(self, results: dict) -> dict:
        reader = results.get('scribble_reader') or Reader(
            reduce_zero_label=results.get('reduce_zero_label', False)
        )
        turn, size = results.get('turn', Turn()), results.get('ori_shape')
        size = size[::-1] if size and turn.swap else size
        if results.get('has_scribbles', True):
            labels = reader.read(
                results['seg_map_path'],
                results.get('img_path'),
                size,
                entry=results.get('scribble_entry'),
                slice=results.get('slice'),
            )
        else:
            labels = np.full(size or image_size(results['img_path']), UNLABELLED, np.uint8)
        stored_size, labels = labels.shape, np.ascontiguousarray(turn.apply(labels))
        if is_dense(labels):
            results[FULL_MASK] = True
        if 'no_data' in results:  # nothing can be learned or scored there
            labels = np.where(results['no_data'].all(2), np.uint8(UNLABELLED), labels)
        if results.get('label_map'):
            labels = np.array([results['label_map'].get(n, n) for n in range(256)], np.uint8)[
                labels
            ]
        results['gt_seg_map'] = labels
        results.setdefault('seg_fields', []).append('gt_seg_map')
        if RULE in results:
            load_boxes(results, stored_size)
        return results

    def __repr__(self) -> str:
        return call_text(self)


def is_loading(step: Any) -> bool:
    """Whether a transform is part of reading the files, rather than of preparing a sample."""
    return type(step).__name__.startswith('Load') or isinstance(step, ScaleIntensity)
