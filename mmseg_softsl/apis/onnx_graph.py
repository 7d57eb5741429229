"""A model with its whole test pipeline, as one torch module that traces for any size.

While torch traces, a tensor's lengths are tensors themselves. Arithmetic on them is recorded, but
an `if` or a loop keeps the traced size, so there is none on a length here.
"""

from __future__ import annotations

import copy
from functools import partial
from typing import Any, Callable, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from mmcv.transforms import Resize
from mmseg.datasets.transforms import PackSegInputs, ResizeShortestEdge, ResizeToMultiple
from torch import Tensor, nn

from ..core.inputs import class_logits
from ..core.terms import safe_log
from ..data.errors import Message, Option
from ..data.imageio.intensity import KNEE, SPREAD, TAIL
from ..datasets.transforms.loading import LoadImage, ScaleIntensity
from ..datasets.transforms.spacing import ResizeToSpacing
from ..models.decode_heads import ComposedScores
from .image_sources import loads_photos
from .onnx_layers import make_traceable
from .trained_model import TrainedModel

SizeRule = Callable[[Tensor, Tensor], list]  # from height and width to new ones


def _size(x: Tensor) -> list[Tensor]:
    return [torch.scalar_tensor(1, dtype=torch.long) * length for length in x.shape[2:]]


def _scaled(height: Tensor, width: Tensor, *factors: Any) -> list[Tensor]:
    return [(n.double() * by + 0.5).long() for n, by in zip((height, width), factors)]


def _fitted(height: Tensor, width: Tensor, long: Any, short: Any) -> list[Tensor]:
    """As large as these two edges allow, in the same proportions."""
    sides = height.double(), width.double()
    long, short = (torch.as_tensor(edge, dtype=torch.double) for edge in (long, short))
    factor = torch.minimum(long / torch.maximum(*sides), short / torch.minimum(*sides))
    return _scaled(height, width, factor, factor)


def _to_scale(height: Tensor, width: Tensor, scale: Sequence, keep_ratio: bool) -> list[Tensor]:
    across, down = map(torch.as_tensor, scale)
    if not keep_ratio:
        return [down, across]
    return _fitted(height, width, torch.maximum(across, down), torch.minimum(across, down))


def _resize(step: Resize, height: Tensor, width: Tensor) -> list[Tensor]:
    scale = step.scale or _scaled(width, height, *step.scale_factor)
    return _to_scale(height, width, scale, step.keep_ratio)


def _shortest_edge(step: ResizeShortestEdge, height: Tensor, width: Tensor) -> list[Tensor]:
    scale = _fitted(height, width, step.max_size, int(np.min(step.scale)))
    return _to_scale(height, width, scale[::-1], keep_ratio=True)


def _to_multiple(divisor: int, *size: Tensor) -> list[Tensor]:
    return [(n + divisor - 1) // divisor * divisor for n in size]


def _to_spacing(target: float, spacing: Sequence[float], *size: Tensor) -> list[Tensor]:
    lengths = ((n.double() * step / target).round() for n, step in zip(size, spacing))
    return [length.long().clamp(min=1) for length in lengths]


def _size_rule(step: Any, spacing: Sequence[float] | None) -> SizeRule | None:
    """For a transform that only resizes, and bilinearly."""
    if getattr(step, 'interpolation', None) not in (None, 'bilinear'):
        return None
    if isinstance(step, ResizeToSpacing):
        return partial(_to_spacing, step.spacing, spacing or [step.spacing] * 2)
    if getattr(type(step), 'transform', None) is Resize.transform and step.backend == 'cv2':
        return partial(_resize, step)
    if isinstance(step, ResizeShortestEdge):
        return partial(_shortest_edge, step)
    return partial(_to_multiple, step.size_divisor) if isinstance(step, ResizeToMultiple) else None


def _own_window(image: Tensor, absent: Tensor) -> tuple[Tensor, Tensor]:
    """`window_of` all the batch's pixels: the low and high end of each band."""
    values, absent = (x.transpose(0, 1).flatten(1) for x in (image.double(), absent))
    count = (~absent).double().sum(1, keepdim=True).clamp(min=1)
    ordered = values.masked_fill(absent, 1e30).sort(1).values

    def percentile(percent: float) -> Tensor:
        place = (count - 1) * (percent / 100)
        below = place.long()
        above = torch.minimum(below + 1, count.long() - 1)
        first, second = ordered.gather(1, below), ordered.gather(1, above)
        return first + (second - first) * (place - below)

    def mean(x: Tensor) -> Tensor:
        return x.masked_fill(absent, 0).sum(1, keepdim=True) / count

    low, high = percentile(TAIL), percentile(100 - TAIL)
    body = torch.minimum(torch.maximum(values, low), high)
    centre = mean(body)
    reach = SPREAD * mean((body - centre) * (body - centre)).sqrt()
    blank = ~(high > low)
    low = torch.where(blank, percentile(0), torch.maximum(low, centre - reach))
    high = torch.where(blank, percentile(100), torch.minimum(high, centre + reach))
    return low, torch.where(high > low, high, low + low.abs().clamp(min=1))


def _rescaled(image: Tensor, absent: Tensor, window: np.ndarray | None) -> Tensor:
    """As `ScaleIntensity` does it."""
    ends = _own_window(image, absent) if window is None else torch.tensor(window.T.tolist())
    low, high = (end.float().reshape(1, -1, 1, 1) for end in (ends[0], ends[1]))
    scaled = (image - low) * (255 / (high - low))
    edge = scaled.clamp(0, 255)
    excess = (scaled - edge).clamp(-1e30, 1e30)
    return (edge + excess.sign() * KNEE * (1 + excess.abs() / KNEE).log()).masked_fill(absent, 0)


def _window_pixels(length: Tensor, crop: int, stride: int) -> Tensor:
    """Windows × their pixels, along one axis, as mmseg's sliding inference places them."""
    count = ((length - crop + stride - 1).clamp(min=0)) // stride + 1
    size = length.clamp(max=crop)
    starts = torch.minimum(torch.arange(count) * stride, length - size)  # type: ignore[call-overload]
    return starts[:, None] + torch.arange(size)  # type: ignore[call-overload]


class Graph(nn.Module):
    """From N×C×H×W in the file's own values and band order to N×K×H×W logits.

    Args:
        spacing: Of the images' rows and columns, for `ResizeToSpacing`. By default, its own.
    """

    def __init__(self, trained: TrainedModel, spacing: Sequence[float] | None = None) -> None:
        super().__init__()
        self.model = copy.deepcopy(trained.model)
        make_traceable(self.model)
        loader, *later = trained.loading
        self.loader = LoadImage() if loads_photos(loader) else loader
        self.scaling = later.pop(0) if later and isinstance(later[0], ScaleIntensity) else None
        steps = [s for s in trained.prepare.transforms if not isinstance(s, PackSegInputs)]
        rules = [_size_rule(step, spacing) for step in steps]
        self.size_rules = [rule for rule in rules if rule]
        outside = [*later, *(step for step, rule in zip(steps, rules) if not rule)]
        targets = [(s.spacing, s.spacing) for s in steps if isinstance(s, ResizeToSpacing)]
        if spacing and not targets:
            unused = ' has no effect, as the test pipeline has no ResizeToSpacing. Leave it out.'
            raise ValueError(Message(Option('spacing'), unused))
        self.spacing = spacing or next(iter(targets), None)
        if not isinstance(self.loader, LoadImage):
            outside.insert(0, self.loader)
        if type(self.model.data_preprocessor).__name__ != 'SegDataPreProcessor':
            outside.append(self.model.data_preprocessor)
        if outside:
            raise ValueError(
                f'{" and ".join(type(step).__name__ for step in outside)}, as the config sets it, '
                'cannot go inside an ONNX file. Take it out of the test pipeline of a copy of the '
                'config, and apply it to the images yourself.'
            )
        self.bands = trained.bands or 3

    def _loaded(self, image: Tensor) -> Tensor:
        if self.loader.bands is not None:
            image = image.index_select(1, torch.tensor(list(self.loader.bands)))
        if self.bands == 3:  # grey is repeated, and colour is held as BGR
            image = image.expand(-1, 3, -1, -1).index_select(1, torch.tensor([2, 1, 0]))
        absent = ~(image.abs() < 1e30)
        if self.loader.nodata is not None:
            absent = absent | (image == self.loader.nodata)
        image = image.masked_fill(absent, 0)
        return image if self.scaling is None else _rescaled(image, absent, self.scaling.window)

    def _preprocessed(self, image: Tensor) -> Tensor:
        preprocessor, size = self.model.data_preprocessor, _size(image)
        if preprocessor.channel_conversion and self.bands == 3:
            image = image.index_select(1, torch.tensor([2, 1, 0]))
        if hasattr(preprocessor, 'mean'):
            image = (image - preprocessor.mean.float()) / preprocessor.std.float()
        padding = preprocessor.test_cfg or {}
        if padding.get('size'):
            padded = [n.clamp(min=least) for n, least in zip(size, padding['size'])]
        elif padding.get('size_divisor'):
            padded = _to_multiple(padding['size_divisor'], *size)
        else:
            return image
        sides: Any = 0, padded[1] - size[1], 0, padded[0] - size[0]
        return F.pad(image, sides, value=preprocessor.pad_val)

    def _whole(self, x: Tensor) -> Tensor:
        shapes = dict.fromkeys(('img_shape', 'ori_shape', 'batch_input_shape'), x.shape[2:])
        return self.model.encode_decode(x, [shapes])

    def _sliding(self, x: Tensor) -> Tensor:
        """All windows go through the network as one batch."""
        crop, stride = self.model.test_cfg.crop_size, self.model.test_cfg.stride
        rows, columns = map(_window_pixels, _size(x), crop, stride)
        (down, height), (across, width) = rows.shape, columns.shape
        windows = x.index_select(2, rows.flatten()).index_select(3, columns.flatten())
        windows = windows.reshape(-1, self.bands, down, height, across, width)
        windows = windows.permute(0, 2, 4, 1, 3, 5).reshape(-1, self.bands, height, width)
        classes = self.model.out_channels
        logits = self._whole(windows).reshape(-1, down, across, classes, height, width)
        logits = logits.permute(0, 3, 1, 4, 2, 5).reshape(
            -1, classes, down * height, across * width
        )
        # Matrices that average, for each row or column of the image, those of its windows.
        means = []
        for pixels, length in zip((rows, columns), x.shape[2:]):
            same = (torch.arange(length)[:, None] == pixels.flatten()).float()
            means.append(same / same.sum(1, keepdim=True))
        return means[0] @ logits @ means[1].T

    def forward(self, image: Tensor) -> Tensor:
        seen = self._loaded(image)
        for rule in self.size_rules:
            seen = F.interpolate(seen, rule(*_size(seen)), mode='bilinear')
        infer = self._sliding if self.model.test_cfg.get('mode') == 'slide' else self._whole
        logits = infer(self._preprocessed(seen))[:, :, : seen.shape[2], : seen.shape[3]]
        if self.model.out_channels == 1:  # `predict` recovers these from mmseg's sigmoid
            logits = logits.clamp(-13.8, 13.8)
        elif isinstance(self.model.decode_head, ComposedScores):
            logits = safe_log(logits)
        corners = self.model.align_corners
        logits = F.interpolate(logits, image.shape[2:], mode='bilinear', align_corners=corners)
        return class_logits(logits)
