"""Layers whose stock code would keep the traced size in an ONNX file, written without that fault.

Each gives the same result as its original. They are matched by name, and only on a copy of the
model. Where a release has other names, nothing is replaced, and the export's own check fails.
"""

from __future__ import annotations

from functools import partial
from typing import Any, Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn


def _padded(layer: Any, x: Tensor, centred: bool) -> Tensor:
    """So that the layer's filter covers all of it. The originals round with `math.ceil`."""
    sides = []
    for axis in 1, 0:
        reach = (layer.kernel_size[axis] - 1) * layer.dilation[axis]
        stride, length = layer.stride[axis], x.shape[2 + axis]
        total = reach - (length - 1) % stride if stride > 1 else reach
        if reach < stride - 1:
            total = total * (total > 0)
        before = total // 2 if centred else 0
        sides += [before, total - before]
    return F.pad(x, sides)


def _pad(layer: Any, x: Tensor) -> Tensor:
    return _padded(layer, x, layer.padding == 'same')


def _convolve(layer: Any, x: Tensor) -> Tensor:
    settings = layer.stride, 0, layer.dilation, layer.groups
    return F.conv2d(_padded(layer, x, True), layer.weight, layer.bias, *settings)


def _upsample(layer: Any, x: Tensor) -> Tensor:
    """mmseg's turns its factor into a size with `int`."""
    return F.interpolate(x, layer.size, layer.scale_factor, layer.mode, layer.align_corners)


def _pool(layer: Any, x: Tensor) -> Tensor:
    """ONNX has no adaptive pooling. Each cell's mean is a product with a matrix for each axis."""
    cells = layer.output_size
    cells = (cells, cells) if isinstance(cells, int) else tuple(cells)
    if cells == (1, 1) or None in cells:
        return F.adaptive_avg_pool2d(x, cells)
    means = []
    for count, length in zip(cells, x.shape[2:]):
        cell, pixel = torch.arange(count)[:, None], torch.arange(length)
        inside = ((pixel + 1) * count > cell * length) & (pixel * count < (cell + 1) * length)
        means.append(inside.float() / inside.float().sum(1, keepdim=True))
    return means[0] @ x @ means[1].T


def _add_positions(layer: Any, tokens: Tensor, shape: Any, positions: Tensor) -> Tensor:
    """The original resizes them only `if` the image is not of the training size."""
    learned = [length // layer.patch_size for length in layer.img_size]
    return tokens + layer.resize_pos_embed(positions, shape, learned, layer.interpolate_mode)


def _attend(layer: Any, query: Tensor, key: Tensor, value: Tensor, **options: Any) -> tuple:
    """In torch's own, the exporter takes the number of keys for a constant."""
    masked = any(isinstance(option, Tensor) for option in options.values())
    usual = layer.in_proj_weight is not None and layer.bias_k is None and not layer.add_zero_attn
    if masked or layer.batch_first or not usual:
        return nn.MultiheadAttention.forward(layer, query, key, value, **options)
    biases = [None] * 3 if layer.in_proj_bias is None else layer.in_proj_bias.chunk(3)
    q, k, v = (
        F.linear(x, weight, bias)
        .reshape(x.shape[0], -1, layer.num_heads, layer.head_dim)
        .permute(1, 2, 0, 3)
        for x, weight, bias in zip((query, key, value), layer.in_proj_weight.chunk(3), biases)
    )
    mixed = (q * layer.head_dim**-0.5 @ k.transpose(2, 3)).softmax(3) @ v
    return layer.out_proj(mixed.permute(2, 0, 1, 3).flatten(2)), None


# By the package and the name of the class: the method to replace, and what with.
_METHODS: dict[tuple[str, str], tuple[str, Callable]] = {
    ('efficientnet_lite_pytorch', 'Conv2dDynamicSamePadding'): ('forward', _convolve),
    ('mmseg', 'AdaptivePadding'): ('forward', _pad),
    ('mmseg', 'Upsample'): ('forward', _upsample),
    ('mmseg', 'VisionTransformer'): ('_pos_embeding', _add_positions),
    ('torch', 'AdaptiveAvgPool2d'): ('forward', _pool),
    ('torch', 'MultiheadAttention'): ('forward', _attend),
}


def make_traceable(model: nn.Module) -> None:
    for layer in model.modules():
        kind = type(layer).__module__.split('.')[0], type(layer).__name__
        if kind in _METHODS:
            name, method = _METHODS[kind]
            setattr(layer, name, partial(method, layer))
