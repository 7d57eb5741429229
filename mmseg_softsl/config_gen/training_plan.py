"""The model, scale, crop, augmentation and length for a measured training set.

The plan depends on the data, and on whether there is a GPU; not on how fast the machine is.
"""

from __future__ import annotations

import copy
import math
from typing import NamedTuple, Sequence

import torch

from ..data.conventions import MAX_PIXELS
from ..data.errors import Message, Option, counted
from ..data.inspection.detail import SetFacts
from ..models.backbones.hub import BACKBONES
from .planned_model import is_vit, planned_backbone, planned_model, short_name

_GAP, _WIDTH = 2, 5  # the pixels that are kept between strokes, and across a thin structure
_THIN_SHARE = 1 / 3  # of the classes, from which colour images are not taken for everyday photos
_SHORT_SIDE = 256  # that images shrink to, unless detail needs more
_TINY = 128  # a CNN's images with a shorter side are enlarged towards this one
_TOKENS = 20  # that a ViT gets along the short side instead
_MOST_ENLARGED = 4  # to reach them
_FEWEST_STEPS = 400
_STRIDE, _SMALLEST = 16, 32  # a CNN's crop is a multiple of the first, and at least the second
_WHOLE, _WINDOW, _OVERLAP = 2**21, 1024, 128  # a CNN sees larger images in sliding windows
# The same in tokens for a ViT, whose attention costs the square of their number.
_VIT_WINDOW, _VIT_OVERLAP = 40, 4
CACHE_MB = 1000
_FLIP = dict(type='RandomFlip', prob=0.5)


class _Recipe(NamedTuple):
    """How one kind of model trains on one kind of device."""

    model: str  # in words, with a place for the backbone's name
    batch: int
    crop: int
    backbone_rate: float
    head_rate: float
    most_passes: int  # over the set. A head on frozen features soon overfits
    # An iteration's cost grows with the classes. These two bound the length of a run.
    pixels: float  # that a run sees, if the classes cost nothing
    doubling_classes: int  # as many cost as much as the network


_FROZEN_VIT = _Recipe('a frozen {} with a linear head', 4, 168, 0, 1.5e-3, 15, 200e6, 20)
_TUNED_VIT = _Recipe('{}, whose last 4 layers train', 4, 224, 2e-5, 2e-3, 15, 80e6, 200)
_CNN = _Recipe('{} with an FPN head, all in training', 4, 176, 1e-3, 5e-3, 100, 300e6, 35)
_ON_A_GPU = {
    _TUNED_VIT: _TUNED_VIT._replace(batch=8, crop=336, most_passes=40, pixels=3e9),
    _CNN: _CNN._replace(batch=8, crop=256, most_passes=300, pixels=4e9),
}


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
    backbone: str = 'resnet18'
    recipe: _Recipe = _CNN


def _are_photos(data: TrainingSet) -> tuple[bool, str]:
    """Whether they are everyday colour images of broad objects, and what follows for the model."""
    if not (data.photo_files and data.facts.colour):
        return False, 'these are no colour photos, so the backbone must adapt to them'
    usual = min(_SHORT_SIDE / data.facts.short_side, 1)
    thin = sum(detail.width * usual < _WIDTH for detail in data.facts.details.values())
    if thin >= _THIN_SHARE * len(data.classes):
        return False, 'thin structures need fine features, and a backbone that adapts to them'
    return True, 'its features suit colour images of broad objects'


def _known(backbone: str) -> str:
    name = short_name(backbone)
    if name is None:
        fault = f' is not one of {", ".join(BACKBONES)}. For any other, give a base config.'
        raise ValueError(Message(Option('backbone', backbone), fault))
    return name


def _choose_recipe(data: TrainingSet, backbone: str, gpu: bool) -> _Recipe:
    recipe = _TUNED_VIT if is_vit(backbone) else _CNN
    if gpu:
        return _ON_A_GPU[recipe]
    # With other bands the first layer must learn to tell them apart, so features cannot be cached.
    return _FROZEN_VIT if is_vit(backbone) and data.bands in (1, 3) else recipe


def _choose_scale(data: TrainingSet, patch: int | None) -> tuple[float, str]:
    """For a ViT with patches of this side, or else for a CNN."""
    usual = (_TOKENS * patch if patch else _SHORT_SIDE) / data.facts.short_side
    needs = [(usual, 'a crop then shows most of an image, and no finer detail was found')]
    if usual > 1 and patch:
        reason = f'the images are small, and the backbone has one feature for {patch} pixels'
        needs = [(min(usual, _MOST_ENLARGED), reason)]
    elif data.facts.short_side < _TINY:
        reason = 'the images are small, and the model predicts at a stride of 4 pixels'
        needs = [(min(_TINY / data.facts.short_side, _MOST_ENLARGED), reason)]
    elif usual >= 1:
        needs = [(1.0, 'the images are small, and no finer detail was found')]
    # A ViT cannot outline what is much narrower than a patch, and enlarging costs it too much.
    across, most = (0.7 * patch, 1) if patch else (_WIDTH, 1.5)
    for label, (gap, width) in data.facts.details.items():
        name = data.classes[label]
        needs += [
            (min(_GAP / gap, 1), f'strokes of {name!r} pass {gap:.1f} pixels from other classes'),
            (min(across / width, most), f'{name!r} is only about {width:.1f} pixels wide'),
        ]
    scale, reason = max(needs, key=lambda need: need[0])
    room = math.sqrt(MAX_PIXELS / data.facts.most_pixels)
    return float(f'{min(scale, max(0.9 * room, 1)):.2g}'), reason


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
    reason = 'enough for a set of this size' if enough < affordable else 'what takes a few minutes'
    return max(100 * round(min(affordable, enough) / 100), _FEWEST_STEPS), reason


def _patch_of(backbone: str) -> int | None:
    return planned_backbone(backbone, True).config.get('patch_size')


def make_plan(
    data: TrainingSet,
    scale: float | None = None,
    steps: int | None = None,
    backbone: str | None = None,
    gpu: bool | None = None,
) -> TrainingPlan:
    """A given `scale`, `steps` or `backbone` replaces the chosen one, and the rest follows it.

    Args:
        gpu: Whether to plan for one. By default, if this machine has one.
    """
    gpu = torch.cuda.is_available() if gpu is None else gpu
    photos, why_model = _are_photos(data)
    why_scale = why_steps = 'as given'
    if backbone is None:
        backbone = 'dinov2-small' if photos else 'resnet18'
    else:
        backbone, why_model = _known(backbone), 'as given'
    recipe, patch = _choose_recipe(data, backbone, gpu), _patch_of(backbone)
    if scale is None:
        scale, why_scale = _choose_scale(data, patch)
    else:
        _check_scale(scale, data.facts)
    resize, resized = _resize(data, photos, scale)
    stride = patch or _STRIDE
    sides = (min(max(side * scale, _SMALLEST), recipe.crop) for side in data.facts.size)
    height, width = (stride * math.ceil(side / stride) for side in sides)
    augmentation, augmented = _augmentation(data, photos, (height, width))
    if recipe is _FROZEN_VIT:
        height = width = max(height, width)
        crop = dict(crop_size=height, stride=stride, tile_size=_VIT_WINDOW * stride)
        augmentation = [dict(type='FeatureCrop', **crop)]
        augmented = "cut from each image's features, which are computed once and kept on disk"
    if steps is None:
        steps, why_steps = _choose_steps(data, recipe, scale, recipe.batch * height * width)
    counts = counted(data.samples, 'scribbled slice' if data.volumes else 'image')
    reasons = dict(
        Size='{}, typically {}x{} pixels'.format(counts, *data.facts.size[::-1]),
        Model=f'{recipe.model.format(backbone)}{", on a GPU" if gpu else ""}: {why_model}',
        Scale=f'{scale:g}, {resized}: {why_scale}',
        Crops=f'{recipe.batch} of {width}x{height} a step, {augmented}',
        Steps=f'{steps}, up to iter_{steps}.pth: {why_steps}',
    )
    largest = math.prod(data.facts.size) if photos else data.facts.most_pixels
    sliding = bool(patch) or largest * scale**2 > _WHOLE
    return TrainingPlan(photos, resize, augmentation, steps, sliding, reasons, backbone, recipe)


def _model(plan: TrainingPlan) -> dict:
    patch = _patch_of(plan.backbone)
    model = planned_model(plan.backbone, plan.recipe is _FROZEN_VIT, patch or _STRIDE)
    if plan.sliding:  # an image that fits in one window is seen whole
        side, overlap = (
            (_VIT_WINDOW * patch, _VIT_OVERLAP * patch) if patch else (_WINDOW, _OVERLAP)
        )
        model['test_cfg'] = dict(mode='slide', crop_size=(side,) * 2, stride=(side - overlap,) * 2)
    return model


def planned_base(base: dict, plan: TrainingPlan) -> dict:
    """`configs/_base_/plan.py` under a plan, for `starter_config` to fit to the files."""
    config, recipe = copy.deepcopy(base), plan.recipe
    config['model'] = _model(plan)
    load, labels = dict(type='LoadImageFromFile'), dict(type='LoadScribbles')
    training = [load, labels, plan.resize, *plan.augmentation, dict(type='PackScribbleInputs')]
    config['train_dataloader']['batch_size'] = recipe.batch
    config['train_dataloader']['dataset']['pipeline'] = training
    config['test_dataloader']['dataset']['pipeline'] = [
        load,
        plan.resize,
        dict(type='PackSegInputs'),
    ]
    config['tta_pipeline'] = [load, plan.resize, config['tta_steps']]
    if not plan.photos and _FLIP not in plan.augmentation:  # a mirror image may then be foreign
        del config['tta_pipeline']
    config['train_cfg'].update(max_iters=plan.steps, val_interval=plan.steps)
    config['default_hooks']['checkpoint'].update(interval=500, max_keep_ckpts=1)
    wrapper = config['optim_wrapper']
    wrapper['optimizer']['lr'] = recipe.head_rate
    if recipe is _FROZEN_VIT:
        config['default_hooks']['feature_cache'] = dict(type='FeatureCacheHook')
        del wrapper['paramwise_cfg']
    else:
        share = float(f'{recipe.backbone_rate / recipe.head_rate:.3g}')
        wrapper['paramwise_cfg'] = dict(custom_keys=dict(backbone=dict(lr_mult=share)))
    if not is_vit(plan.backbone):
        config['default_hooks']['channels_last'] = dict(type='ChannelsLastHook')
    if recipe in _ON_A_GPU.values():  # which would otherwise wait for its batches
        config['train_dataloader'].update(num_workers=4, persistent_workers=True)
    return config
