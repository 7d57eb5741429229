"""The backbones whose weights on the hub are tested, each as a config of a stock mmseg class."""

from __future__ import annotations

from itertools import accumulate
from operator import mul
from typing import Any, NamedTuple

from ...core.options import require_choice


class HubBackbone(NamedTuple):
    """A backbone's config, the RGB statistics that it expects, and the shapes of its outputs."""

    config: dict
    mean: list[float]
    std: list[float]
    channels: list[int]
    strides: list[int]


_IMAGENET = (123.675, 116.28, 103.53), (58.395, 57.12, 57.375)
_MINUS_ONE_TO_ONE = (127.5,) * 3, (127.5,) * 3
_VIT = dict(type='VisionTransformer', num_layers=12, patch_bias=True, final_norm=True)
# `img_size` is the size in pre-training. mmseg resizes the position embedding to each input.
_DINOV2 = dict(_VIT, img_size=518, patch_size=14)

# For each name: the repository, the mean and standard deviation, and mmseg's settings.
BACKBONES: dict[str, tuple[str, tuple, dict]] = {
    'dinov2-small': (
        'facebook/dinov2-small',
        _IMAGENET,
        dict(_DINOV2, embed_dims=384, num_heads=6),
    ),
    'dinov2-base': ('facebook/dinov2-base', _IMAGENET, dict(_DINOV2, embed_dims=768, num_heads=12)),
    'vit-base-patch16-224': (
        'google/vit-base-patch16-224',
        _MINUS_ONE_TO_ONE,
        dict(_VIT, img_size=224, patch_size=16, embed_dims=768, num_heads=12),
    ),
    'resnet18': ('timm/resnet18.a1_in1k', _IMAGENET, dict(type='ResNet', depth=18)),
    'resnet50': ('timm/resnet50.a1_in1k', _IMAGENET, dict(type='ResNet', depth=50)),
}


def hub_backbone(name: str, **options: Any) -> HubBackbone:
    """The backbone of that name in `BACKBONES`, with any options of its mmseg class.

    A ResNet gives the output of each of its `num_stages`, and a ViT that of its last layer, unless
    `out_indices` says otherwise. Nothing is downloaded until the model's `init_weights` runs.
    """
    require_choice('backbone', name, tuple(BACKBONES))
    repository, (mean, std), settings = BACKBONES[name]
    config: dict = dict(settings, init_cfg=dict(type='Pretrained', checkpoint=f'hf://{repository}'))
    config.update(options)
    if config['type'] == 'ResNet':
        stages = config.get('num_stages', 4)
        config.setdefault('strides', (1, 2, 2, 2)[:stages])
        config.setdefault('dilations', (1,) * stages)
        outputs = config.setdefault('out_indices', tuple(range(stages)))
        width = 64 if config['depth'] < 50 else 256
        stage_strides = [4 * stride for stride in accumulate(config['strides'], mul)]
        channels, strides = [width * 2**n for n in outputs], [stage_strides[n] for n in outputs]
    else:
        eps = 1e-6 if name.startswith('dinov2') else 1e-12
        config.setdefault('norm_cfg', dict(type='LN', eps=eps))
        outputs = config.setdefault('out_indices', (config['num_layers'] - 1,))
        count = 1 if isinstance(outputs, int) else len(outputs)
        channels, strides = [config['embed_dims']] * count, [config['patch_size']] * count
    return HubBackbone(config, list(mean), list(std), channels, strides)
