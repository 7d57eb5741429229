"""A backbone that was trained on three bands, for images with another number of them."""

from __future__ import annotations

from typing import Any

import torch
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...core.options import require_count


def spread(weight: Tensor, bands: int) -> Tensor:
    """Filters for red, green and blue, dealt out in turn so that grey gives the same response."""
    turns = torch.arange(max(bands, 3))
    shares = torch.zeros(3, bands)
    shares[turns % 3, turns % bands] = 1
    return torch.einsum('oc...,cb->ob...', weight, (shares / shares.sum(1, True)).to(weight))


class _SpreadOnLoad:
    """Lets a widened convolution load three-band weights, by whichever route they come."""

    def __init__(self, bands: int) -> None:
        self.bands = bands

    def __call__(self, state: dict, prefix: str, *rest: Any) -> None:
        weight = state.get(f'{prefix}weight')
        if weight is not None and weight.shape[1] == 3:
            state[f'{prefix}weight'] = spread(weight, self.bands)


@MODELS.register_module()
def WithBands(backbone: str, bands: int, **options: Any) -> nn.Module:
    """Builds a backbone, and widens its first convolution to any number of bands.

    The result is that backbone itself, so its pretrained weights and parameter names still apply.
    The filters for red, green and blue are dealt out to the bands in turn, so that a grey image
    gives the same features as before. Other arguments go to the backbone.

    Args:
        backbone: The backbone's registered type, such as 'ResNetV1c'.
        bands: The number of the images' bands.
    """
    require_count('bands', bands)
    model = MODELS.build(dict(type=backbone, **options))
    if bands == 3:
        return model
    stems = [m for m in model.modules() if isinstance(m, nn.Conv2d) and m.in_channels == 3]
    if not stems or any(stem.groups != 1 for stem in stems):
        raise ValueError(
            f'{backbone} has no plain convolution over three bands to widen. Leave its in_channels '
            f'at 3 under WithBands, or use it alone with in_channels={bands}.'
        )
    for stem in stems:
        # Trainable even in a frozen stem, which could not otherwise tell the new bands apart.
        stem.weight, stem.in_channels = nn.Parameter(spread(stem.weight.detach(), bands)), bands
        stem._register_load_state_dict_pre_hook(_SpreadOnLoad(bands))
    return model
