"""The network's forward pass on an image of any size, in bounded memory."""

from __future__ import annotations

from typing import Any, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..models.pseudo_labels import predict

_SEEN, _SCORES = 2_200_000, 2**26  # the most pixels, and classes × pixels, in one forward pass
_CONTEXT = 64  # what the network sees round a tile; a multiple of any usual stride


def widened(span: slice, margin: int, length: int) -> slice:
    return slice(max(span.start - margin, 0), min(span.stop + margin, length))


class TiledLogits:
    """The network's logits on any part of the image, at the image's own resolution."""

    def __init__(self, model: Any, seen: Tensor, size: Sequence[int], classes: int) -> None:
        self.model, self.seen, self.size = model, seen, size
        fits = seen[0].numel() <= min(_SEEN, _SCORES // classes)
        self.whole = predict(model, seen, seen.shape[1:]) if fits else None

    def on(self, box: Sequence[slice]) -> Tensor:
        window, places = [], []
        for span, length, seen in zip(box, self.size, self.seen.shape[1:]):
            centres = (torch.arange(span.start, span.stop).double() + 0.5) * seen / length
            part = slice(0, seen)
            if self.whole is None:
                first, last = (int(centres[end]) // _CONTEXT * _CONTEXT for end in (0, -1))
                part = widened(slice(first, last + _CONTEXT), _CONTEXT, seen)
            window.append(part)
            places.append((2 * (centres - part.start) / (part.stop - part.start) - 1).float())
        logits = self.whole
        if logits is None:
            crop = self.seen[:, window[0], window[1]]
            logits = predict(self.model, crop, crop.shape[1:])
        grid = torch.stack(torch.meshgrid(*places[::-1], indexing='xy'), -1)[None].to(logits)
        return F.grid_sample(logits, grid, padding_mode='border', align_corners=False)
