"""The study's two networks: a small U-Net alone, and the same with a frozen DINOv2's features."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from mmseg_softsl.engine.amp import has_bfloat16
from mmseg_softsl.models.upsampling import upsample

_NARROW, _WIDE, _TOKEN = 16, 32, 768  # channels


def _convolutions(*channels: int, stride: int = 1) -> nn.Sequential:
    """Without batch norm, whose statistics of four small crops would make the scores noisy."""
    layers: list[nn.Module] = []
    for inputs, outputs in zip(channels, channels[1:]):
        convolution = nn.Conv2d(inputs, outputs, 3, 1 if layers else stride, 1)
        nn.init.kaiming_normal_(convolution.weight, nonlinearity='linear')
        nn.init.zeros_(convolution.bias)  # type: ignore[arg-type]
        layers += [convolution, nn.ReLU(True)]
    return nn.Sequential(*layers)


class UNet(nn.Module):
    """Each 2×2 block of pixels is one position with four times the channels, which is cheaper.

    Tokens, if there are any, join the coarsest level, and a linear head on them adds to the logits.
    """

    def __init__(self, classes: int, with_tokens: bool) -> None:
        super().__init__()
        self.down_2 = _convolutions(4 * 6, _NARROW)
        self.down_4 = _convolutions(_NARROW, _WIDE, stride=2)
        self.down_8 = _convolutions(_WIDE, _WIDE, _WIDE, stride=2)
        self.up_4, self.up_2 = _convolutions(_WIDE, _NARROW), _convolutions(_NARROW, _NARROW)
        self.classify = nn.Conv2d(_NARROW, 4 * classes, 1)
        self.from_tokens = nn.Linear(_TOKEN, _WIDE + classes) if with_tokens else None
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.bfloat16_is_fast = has_bfloat16()

    def forward(self, images: Tensor, tokens: Tensor | None) -> Tensor:
        """B×K×H×W logits, from a batch of `Store.images` and B×h×w×C tokens."""
        batch, height, width, _ = images.shape
        blocks = images.view(batch, height // 2, 2, width // 2, -1).transpose(2, 3).flatten(3)
        x = blocks.sub_(127).div_(64).permute(0, 3, 1, 2)
        with torch.autocast('cpu', torch.bfloat16, self.bfloat16_is_fast):
            at_2 = self.down_2(x)
            at_4 = self.down_4(at_2)
            at_8 = self.down_8(at_4)
            if self.from_tokens is not None and tokens is not None:
                # The factor keeps so wide a layer from learning much faster than the rest.
                found = self.from_tokens(tokens.to(at_8.dtype)).permute(0, 3, 1, 2) / 8
                at_8 = at_8 + F.interpolate(found[:, :_WIDE], at_8.shape[2:])
            x = self.up_4(at_4 + F.interpolate(at_8, scale_factor=2))
            x = self.up_2(at_2 + F.interpolate(x, scale_factor=2))
            logits = F.pixel_shuffle(self.classify(x).contiguous(), 2).float()
        if tokens is None:
            return logits
        return logits + upsample(found[:, _WIDE:].float().contiguous(), logits.shape[2:], False)
