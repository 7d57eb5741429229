"""The models that a plan can choose, all of stock mmseg parts on weights from the hub."""

from __future__ import annotations

from ..models.backbones.hub import BACKBONES, HubBackbone, hub_backbone

_VIT_OUTPUTS = 2, 5, 8, 11
_TRAINED_LAYERS = range(8, 12)  # of a ViT that is not frozen


def is_vit(name: str) -> bool:
    return hub_backbone(name).config['type'] == 'VisionTransformer'


def short_name(name: str) -> str | None:
    """The key in `BACKBONES`, for that key or for its repository on the hub."""
    repositories = {entry[0].lower(): key for key, entry in BACKBONES.items()}
    name = name.lower().rpartition('hf://')[2]
    return name if name in BACKBONES else repositories.get(name)


def planned_backbone(name: str, frozen: bool) -> HubBackbone:
    if not is_vit(name):
        # The last stage would add half as much again to the cost, at too coarse a stride to help.
        return hub_backbone(name, num_stages=3)
    trained = [] if frozen else [f'layers.{n}.' for n in _TRAINED_LAYERS]
    return hub_backbone(name, out_indices=_VIT_OUTPUTS, frozen_exclude=trained)


def _head(name: str, backbone: HubBackbone) -> dict:
    if is_vit(name):  # linear: with a hidden layer, many classes overfit their few scribbles
        linear = dict(type='FCNHead', num_convs=0, concat_input=False, dropout_ratio=0.1)
        return dict(linear, input_transform='resize_concat', channels=sum(backbone.channels))
    fpn = dict(type='FPNHead', feature_strides=backbone.strides, channels=32, dropout_ratio=0)
    return dict(fpn, norm_cfg=dict(type='BN'))


def planned_model(name: str, frozen: bool, padding: int) -> dict:
    """For two classes. Its inputs are padded to a multiple of `padding`."""
    backbone = planned_backbone(name, frozen)
    return dict(
        type='EncoderDecoder',
        data_preprocessor=dict(
            type='SegDataPreProcessor',
            mean=backbone.mean,
            std=backbone.std,
            bgr_to_rgb=True,
            size_divisor=padding,
            test_cfg=dict(size_divisor=padding),
        ),
        backbone=backbone.config,
        decode_head=dict(
            _head(name, backbone),
            in_channels=backbone.channels,
            in_index=list(range(len(backbone.channels))),
            num_classes=2,
            loss_decode=dict(type='SoftSelfLabelingLoss'),
        ),
        train_cfg=dict(),
        test_cfg=dict(mode='whole'),
    )
