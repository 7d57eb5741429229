"""Transforms that record which pixels came from an image, and which were filled in.

The record is one more of the sample's `seg_fields`, so mmseg's transforms resize, crop, flip,
rotate and tile it with the labels, and fill it where they fill them.
"""

from __future__ import annotations

from typing import Any, Collection, Iterator, Sequence

import mmcv
import numpy as np
from mmcv.transforms import BaseTransform, Pad
from mmseg.datasets.transforms import PackSegInputs
from mmseg.registry import TRANSFORMS

from ...data import UNLABELLED
from ...utils.configs import call_text, kind_of
from .boxes import PLACES, TARGETS, targets_of
from .feature_crop import ORIGIN
from .loading import FULL_MASK

RECORD = 'softsl_from_image'
_IMAGE = 253  # a value that no transform fills with, or swaps as it would a class

_RECORDING = dict(Pad='ScribblePad', PackSegInputs='PackScribbleInputs')
_FILLING = {'Pad', 'RandomRotate', 'RandomMosaic'}
_FILLING |= {
    'ScribbleAffineCrop',
    'ScribblePad',
    'ScribbleRotate',
    'ScribbleRotFlip',
    'ScribbleMosaic',
}
_BLIND = {'Albu', 'CenterCrop'}  # these move the labels and no other field


@TRANSFORMS.register_module()
class TrackPadding(BaseTransform):
    """Start a mask that tells the image's pixels from padding, which the loss must leave out.

    It goes before the first transform that fills in pixels. `ScribbleDataset` inserts it by itself.

    Required Keys:

    - img

    Modified Keys:

    - seg_fields

    Added Keys:

    - softsl_from_image (the mask)
    """

    def transform(self, results: dict) -> dict:
        if RECORD not in results and 'img' in results:
            results[RECORD] = np.full(results['img'].shape[:2], _IMAGE, np.uint8)
            results['seg_fields'] = [*results.get('seg_fields', ()), RECORD]
        return results

    def __repr__(self) -> str:
        return call_text(self)


@TRANSFORMS.register_module()
class ScribblePad(Pad):
    """`Pad` that also pads the mask of `TrackPadding`, and the map that places boxes.

    Required Keys:

    - img
    - gt_seg_map (optional)
    - softsl_from_image (optional)

    Modified Keys:

    - img
    - img_shape
    - gt_seg_map
    - softsl_from_image

    Added Keys:

    - pad_shape
    - pad_fixed_size
    - pad_size_divisor
    """

    def transform(self, results: dict) -> dict:
        results = super().transform(results)
        shape, mode = results['img'].shape[:2], self.padding_mode
        if RECORD in results:
            results[RECORD] = mmcv.impad(results[RECORD], shape=shape, padding_mode=mode)
        if PLACES in results:  # the boxes say nothing of padding, even of a reflection
            results[PLACES] = mmcv.impad(results[PLACES], shape=shape)
        return results


@TRANSFORMS.register_module()
class PackScribbleInputs(PackSegInputs):
    """`PackSegInputs` that also packs what this package's other parts need to know of a sample.

    The loss needs the padding mask (see `TrackPadding`), the boxes, and whether the labels are a
    full mask. `VolumeMetric` needs a slice's number and spacing, and `FeatureCacheHook` where a
    crop came from.

    Required Keys:

    - img
    - gt_seg_map (optional)
    - softsl_from_image, box_places, full_mask, slice, spacing, crop_origin (optional)

    Added Keys:

    - inputs
    - data_samples (with those in its metainfo)
    """

    def transform(self, results: dict) -> dict:
        packed = super().transform(results)
        keys = 'slice', 'spacing', ORIGIN, FULL_MASK
        packed['data_samples'].set_metainfo({key: results[key] for key in keys if key in results})
        if PLACES in results:
            packed['data_samples'].set_metainfo({TARGETS: targets_of(results)})
        record, labels = results.get(RECORD), results.get('gt_seg_map')
        if record is not None and labels is not None and record.shape == labels.shape:
            # A fill that was given a class is meant to be trained on.
            from_image = (record == _IMAGE) | (labels != UNLABELLED)
            packed['data_samples'].set_metainfo({RECORD: from_image})
        return packed


def _kinds(step: Any) -> Iterator[str]:
    """Of a step or a list of them, and of the steps within wrappers such as `RandomApply`."""
    if isinstance(step, (list, tuple)):
        for each in step:
            yield from _kinds(each)
    elif isinstance(step, dict):
        yield kind_of(step)
        if kind_of(step) != 'Albu':
            yield from _kinds(step.get('transforms'))


def blind_steps(pipeline: Any) -> list[str]:
    return [kind for kind in _kinds(pipeline) if kind in _BLIND]


def recording(step: Any, kinds: Collection[str] = _RECORDING) -> Any:
    """A step or a list of them, with our versions of these stock transforms."""
    if isinstance(step, (list, tuple)):
        return [recording(each, kinds) for each in step]
    if kind_of(step) in kinds:
        return {**step, 'type': _RECORDING[kind_of(step)]}
    if isinstance(step, dict) and 'transforms' in step and kind_of(step) != 'Albu':
        return {**step, 'transforms': recording(step['transforms'], kinds)}
    return step


def record_padding(pipeline: Sequence[Any] | None, continued: bool = False) -> list:
    """A pipeline's config, changed to record its padding. Images and labels come out the same.

    Args:
        continued: Whether it takes the samples of another pipeline, as a `MultiImageMixDataset`'s.
    """
    steps = list(pipeline or ())
    kinds = [set(_kinds(step)) for step in steps]
    if not steps or any('TrackPadding' in each for each in kinds):
        return steps
    first = next((n for n, each in enumerate(kinds) if continued or each & _FILLING), len(steps))
    packs = any('Pack' in kind for each in kinds for kind in each)
    # A pipeline that does not pack feeds another, which may yet tile its samples into a mosaic.
    if (packs and first == len(steps)) or any(each & _BLIND for each in kinds[first:]):
        return steps
    return [*steps[:first], dict(type='TrackPadding'), *recording(steps[first:])]
