"""Keeps mmseg's VisionTransformer fast on a CPU when its layers are frozen.

mmcv hands torch's attention a transposed batch. If the weights need no gradient, torch then copies
them once for each token, which made a frozen ViT-B eight times slower in bfloat16.
"""

from __future__ import annotations

from functools import wraps
from typing import Any

from mmseg.models.backbones.vit import TransformerEncoderLayer
from torch import nn


def _tokens_first_in_memory(attention: nn.Module, inputs: tuple) -> tuple | None:
    """The same values, laid out so that they are contiguous once mmcv has transposed them."""
    if not inputs or inputs[0].device.type != 'cpu':
        return None
    return (inputs[0].transpose(0, 1).contiguous().transpose(0, 1), *inputs[1:])


def install() -> None:
    build = TransformerEncoderLayer.build_attn

    @wraps(build)
    def build_attn(layer: Any, attn_cfg: dict) -> None:
        build(layer, attn_cfg)
        if layer.attn.batch_first:
            layer.attn.register_forward_pre_hook(_tokens_first_in_memory)

    TransformerEncoderLayer.build_attn = build_attn
