"""The model, scale, crop, augmentation and length for a measured training set.

The plan depends on the data alone, so that every machine gets the same config.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple, Sequence

from ..data.conventions import MAX_PIXELS
from ..data.errors import Message, Option, counted
from ..data.inspection.detail import SetFacts

_GAP, _WIDTH = 2, 5  # the pixels that are kept between strokes, and across a thin structure
_THIN_SHARE = 1 / 3  # of the classes, from which colour images are not taken for everyday photos
_SHORT_SIDE = 256  # that images shrink to, unless detail needs more
_FEWEST_STEPS = 400
_STRIDE, _SMALLEST = 16, 32  # a crop's side is a multiple of the first, and at least the second
_WHOLE, _WINDOW, _OVERLAP = 2**21, 1024, 128  # larger images are validated in sliding windows
CACHE_MB = 1000
_BATCH = 4
_FLIP = dict(type='RandomFlip', prob=0.5)


class _Recipe(NamedTuple):
    model: str
    most_scale: float
    crop: int
    most_passes: int  # over the set. A head on frozen features soon overfits
    # An iteration's cost grows with the classes. These two make a run take under five minutes.
    pixels: float  # that a run sees, if the classes cost nothing
    doubling_classes: int  # as many cost as much as the network


_PHOTOS = _Recipe('a frozen EfficientNet-Lite0 with a small head', 1, 224, 15, 650e6, 25)
_OTHERS = _Recipe('EfficientNet-Lite0 with a U-Net head', 1.5, 176, 100, 450e6, 35)


class TrainingSet(NamedTuple):
    facts: SetFacts
    classes: Sequence[str]
    samples: int  # images and scribbled slices
    volumes: bool
    spacing: float | None  # the median side of a pixel, if the files differ in it
    photo_files: bool  # whether mmseg's own loader reads them
    bands: int = 3


class TrainingPlan(NamedTuple):
    photos: bool
    resize: dict
    augmentation: list[dict]
    steps: int
    sliding: bool
    reasons: dict[str, str]  # by topic: each choice and its reason


def _choose_recipe(data: TrainingSet) -> tuple[_Recipe, str]:
    if not (data.photo_files and data.facts.colour):
        return _OTHERS, 'these are no colour photos, so the backbone trains too'
    usual = min(_SHORT_SIDE / data.facts.short_side, 1)
    thin = sum(detail.width * usual < _WIDTH for detail in data.facts.details.values())
    if thin >= _THIN_SHARE * len(data.classes):
        return _OTHERS, 'thin structures need fine features, and a backbone that trains'
    return _PHOTOS, "ImageNet's features suit colour images of broad objects"


def _choose_scale(data: TrainingSet, recipe: _Recipe) -> tuple[float, str]:
    usual = _SHORT_SIDE / data.facts.short_side
    needs = [(usual, 'a crop then shows most of an image, and no finer detail was found')]
    if usual >= 1:
        needs = [(1.0, 'the images are small, and no finer detail was found')]
    for label, (gap, width) in data.facts.details.items():
        name = data.classes[label]
        needs += [
            (min(_GAP / gap, 1), f'strokes of {name!r} pass {gap:.1f} pixels from other classes'),
            (_WIDTH / width, f'{name!r} is only about {width:.1f} pixels wide'),
        ]
    scale, reason = max(needs, key=lambda need: need[0])
    room = math.sqrt(MAX_PIXELS / data.facts.most_pixels)
    return float(f'{min(scale, recipe.most_scale, max(0.9 * room, 1)):.2g}'), reason


def _check_scale(scale: float, facts: SetFacts) -> None:
    if scale < 1 and scale * facts.short_side < _STRIDE:
        fault = f' shrinks the images to under {_STRIDE} pixels. Give a larger factor.'
    elif facts.most_pixels * scale**2 > MAX_PIXELS:
        fault = f' enlarges the images past {MAX_PIXELS:,} pixels. Give a smaller factor.'
    else:
        return
    raise ValueError(Message(Option('scale', scale), fault))


def _resize(data: TrainingSet, photos: bool, scale: float) -> tuple[dict, str]:
    """Photos show a whole scene at any size. In other images a pixel has a meaning of its own."""
    if data.spacing:
        spacing = float(f'{data.spacing / scale:.3g}')
        return dict(type='ResizeToSpacing', spacing=spacing), f'to a spacing of {spacing:g}'
    if photos:
        short = round(data.facts.short_side * scale)
        long = max(8 * short, round(max(data.facts.size) * scale))
        resize = dict(type='ScribbleResize', scale=(long, short), keep_ratio=True)
        return resize, f'to {short} pixels on the short side'
    height, width = (round(side * scale) for side in data.facts.size)
    return dict(type='ScribbleResize', scale_factor=scale), f'to {width}x{height} pixels'


def _augmentation(data: TrainingSet, photos: bool, size: tuple[int, int]) -> tuple[list[dict], str]:
    crop: dict = dict(type='ScribbleAffineCrop', crop_size=size, ratio_range=(0.75, 1.25))
    if photos:
        steps: list[dict] = [dict(crop, foreground_prob=0), _FLIP, dict(type='BandJitter')]
        return steps, 'mirrored and not turned: photos are upright'
    # Crops that favoured the foreground would make a thin class seem more common than it is.
    crop['background'] = None
    jitter = dict(type='BandJitter', brightness=20, contrast=0.25)
    if data.volumes:
        return [dict(crop, degree=25), jitter], 'turned a little, not mirrored: scans lie alike'
    return [dict(crop, degree=180), _FLIP, jitter], 'mirrored and turned: no side is taken to be up'


def _choose_steps(data: TrainingSet, recipe: _Recipe, scale: float, step: int) -> tuple[int, str]:
    """For so many pixels in a step."""
    affordable = recipe.pixels / (1 + len(data.classes) / recipe.doubling_classes) / step
    enough = recipe.most_passes * data.samples * math.prod(data.facts.size) * scale**2 / step
    reason = (
        'enough for a set of this size' if enough < affordable else 'what a CPU does in minutes'
    )
    return max(100 * round(min(affordable, enough) / 100), _FEWEST_STEPS), reason


def make_plan(
    data: TrainingSet,
    scale: float | None = None,
    steps: int | None = None,
    backbone: str | None = None,
) -> TrainingPlan:
    """A given `scale` or `steps` replaces the chosen one, and the rest of the plan follows it."""
    if backbone is not None:
        raise ValueError(Message(Option('backbone', backbone), ' is no known backbone.'))
    recipe, why_model = _choose_recipe(data)
    photos, why_scale, why_steps = recipe is _PHOTOS, 'as given', 'as given'
    if scale is None:
        scale, why_scale = _choose_scale(data, recipe)
    else:
        _check_scale(scale, data.facts)
    resize, resized = _resize(data, photos, scale)
    sides = (_STRIDE * math.ceil(side * scale / _STRIDE) for side in data.facts.size)
    height, width = (min(max(side, _SMALLEST), recipe.crop) for side in sides)
    augmentation, augmented = _augmentation(data, photos, (height, width))
    if steps is None:
        steps, why_steps = _choose_steps(data, recipe, scale, _BATCH * height * width)
    counts = counted(data.samples, 'scribbled slice' if data.volumes else 'image')
    reasons = dict(
        Size='{}, typically {}x{} pixels'.format(counts, *data.facts.size[::-1]),
        Model=f'{recipe.model}: {why_model}',
        Scale=f'{scale:g}, {resized}: {why_scale}',
        Crops=f'{_BATCH} of {width}x{height} a step, {augmented}',
        Steps=f'{steps}, up to iter_{steps}.pth: {why_steps}',
    )
    largest = math.prod(data.facts.size) if photos else data.facts.most_pixels
    sliding = largest * scale**2 > _WHOLE
    return TrainingPlan(photos, resize, augmentation, steps, sliding, reasons)


def planned_base(base: dict, plan: TrainingPlan) -> dict:
    """`configs/_base_/plan.py` under a plan, for `starter_config` to fit to the files."""
    config = copy.deepcopy(base)
    load, labels = dict(type='LoadImageFromFile'), dict(type='LoadScribbles')
    pack = dict(type='PackSegInputs')
    training = [load, labels, plan.resize, *plan.augmentation, pack]
    config['train_dataloader']['batch_size'] = _BATCH
    config['train_dataloader']['dataset']['pipeline'] = training
    config['test_dataloader']['dataset']['pipeline'] = [load, plan.resize, pack]
    config['tta_pipeline'] = [load, plan.resize, config['tta_steps']]
    if _FLIP not in plan.augmentation:  # the model has then seen no mirror image
        del config['tta_pipeline']
    config['train_cfg'].update(max_iters=plan.steps, val_interval=plan.steps)
    config['default_hooks']['checkpoint'].update(interval=100, max_keep_ckpts=1)
    model = config['model']
    if plan.photos:
        model['backbone'] = dict(type='EfficientNetLite0', num_stages=4, frozen_stages=4)
        head = dict(type='SegformerHead', in_channels=[24, 40, 112, 320], channels=32)
        model['decode_head'].update(head)
        config['optim_wrapper']['paramwise_cfg']['custom_keys']['head']['lr_mult'] = 10
    if plan.sliding:
        stride = _WINDOW - _OVERLAP
        model['test_cfg'] = dict(mode='slide', crop_size=(_WINDOW,) * 2, stride=(stride,) * 2)
    return config
