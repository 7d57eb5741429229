"""Published weights under the parameter names of mmseg's own backbones."""

from __future__ import annotations

import re

import torch
from torch import Tensor

# From the names of ViT and DINOv2 in `transformers` to those of mmseg's VisionTransformer.
_VIT_NAMES = {
    r'^vit\.|^dinov2\.': '',
    r'^embeddings\.cls_token': 'cls_token',
    r'^embeddings\.position_embeddings': 'pos_embed',
    r'^embeddings\.patch_embeddings': 'patch_embed',
    r'^encoder\.layer\.': 'layers.',
    r'^layernorm\.': 'ln1.',
    r'\.(layernorm_before|norm1)\.': '.ln1.',
    r'\.(layernorm_after|norm2)\.': '.ln2.',
    r'\.attention\.output\.dense\.': '.attn.attn.out_proj.',
    r'\.(intermediate\.dense|mlp\.fc1)\.': '.ffn.layers.0.0.',
    r'\.(output\.dense|mlp\.fc2)\.': '.ffn.layers.1.',
}
# Each of DINOv2's layer scales, and the linear layer whose output it multiplies.
_SCALED_LAYERS = {
    'layer_scale1.lambda1': 'attn.attn.out_proj',
    'layer_scale2.lambda1': 'ffn.layers.1',
}


def in_mmseg_names(weights: dict[str, Tensor]) -> dict[str, Tensor]:
    """Converts a ViT or DINOv2 from `transformers`. Other weights are returned as they are.

    That suits timm's ResNets, whose names are already mmseg's.
    """
    if any(name.endswith('register_tokens') for name in weights):
        raise ValueError("this DINOv2 has register tokens, which mmseg's VisionTransformer lacks")
    if not any(re.match(r'(vit\.|dinov2\.)?embeddings\.cls_token', name) for name in weights):
        return weights
    converted = {_renamed(name): tensor for name, tensor in weights.items()}
    for layer in {name.split('.')[1] for name in converted if name.startswith('layers.')}:
        _join_attention(converted, f'layers.{layer}')
        _fold_layer_scales(converted, f'layers.{layer}')
    return converted


def _renamed(name: str) -> str:
    for pattern, replacement in _VIT_NAMES.items():
        name = re.sub(pattern, replacement, name)
    return name


def _join_attention(weights: dict[str, Tensor], layer: str) -> None:
    """torch's attention keeps the query, key and value projections in one matrix."""
    for kind in 'weight', 'bias':
        names = [f'{layer}.attention.attention.{part}.{kind}' for part in ('query', 'key', 'value')]
        if all(name in weights for name in names):
            joined = torch.cat([weights.pop(name) for name in names])
            weights[f'{layer}.attn.attn.in_proj_{kind}'] = joined


def _fold_layer_scales(weights: dict[str, Tensor], layer: str) -> None:
    """mmseg's layers have no such scales, but γ·(Wx + b) equals (γW)x + γb."""
    for scale_name, linear in _SCALED_LAYERS.items():
        scale = weights.pop(f'{layer}.{scale_name}', None)
        weight, bias = f'{layer}.{linear}.weight', f'{layer}.{linear}.bias'
        if scale is not None and weight in weights and bias in weights:
            weights[weight] = scale.float()[:, None] * weights[weight]
            weights[bias] = scale.float() * weights[bias]
