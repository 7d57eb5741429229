"""A run on a set of thin structures: a small U-Net that predicts at full size, from scratch."""

from __future__ import annotations

from pathlib import Path
from typing import Iterator, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor, nn

from .cache import read_labels
from .data import held_out
from .decoder import Decoded
from .runs import Run
from .training import Batch, class_ious, fit

CROP, BATCH = 256, 2
_WIDTH, _STRIDE = 16, 8


def _convolutions(*channels: int, stride: int = 1) -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in zip(channels, channels[1:]):
        convolution = nn.Conv2d(inputs, outputs, 3, 1 if layers else stride, 1, bias=False)
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU(True)]
    return nn.Sequential(*layers)


class UNet(nn.Module):
    """Each 2×2 block of pixels is one position with four times the channels, which is cheaper."""

    channels = _WIDTH

    def __init__(self) -> None:
        super().__init__()
        narrow, wide = _WIDTH, 2 * _WIDTH
        self.down_2 = _convolutions(4 * 3, narrow, narrow)
        self.down_4 = _convolutions(narrow, wide, wide, stride=2)
        self.down_8 = _convolutions(wide, wide, wide, stride=2)
        self.up_4, self.up_2 = _convolutions(wide, narrow), _convolutions(narrow, narrow)
        self.classify = nn.Conv2d(narrow, 4 * 2, 3, padding=1)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, images: Tensor) -> Decoded:
        x = F.pixel_unshuffle((images - 127) / 64, 2).contiguous(memory_format=torch.channels_last)
        with torch.autocast('cpu', torch.bfloat16, torch.cpu._is_avx512_bf16_supported()):
            at_2 = self.down_2(x)
            at_4 = self.down_4(at_2)
            x = self.up_4(at_4 + F.interpolate(self.down_8(at_4), scale_factor=2))
            x = self.up_2(at_2 + F.interpolate(x, scale_factor=2))
            logits = F.pixel_shuffle(self.classify(x), 2)
        return Decoded(logits.float().contiguous(), x.permute(0, 2, 3, 1))


class Sample(NamedTuple):
    image: Tensor
    labels: Tensor


def _read(root: Path, split: str, kind: str) -> dict[str, Sample]:
    return {
        path.stem: Sample(
            torch.from_numpy(np.array(Image.open(path).convert('RGB'))).permute(2, 0, 1),
            torch.from_numpy(read_labels(root / kind / split / f'{path.stem}.png')),
        )
        for path in sorted((root / 'images' / split).iterdir())
    }


def _batches(samples: list[Sample], rng: np.random.Generator) -> Iterator[Batch]:
    def crop() -> Sample:
        sample = samples[rng.integers(len(samples))]
        top, left = (rng.integers(side - CROP + 1) for side in sample.labels.shape)
        flips = [axis for axis in (-1, -2) if rng.random() < 0.5]
        image, labels = (x[..., top : top + CROP, left : left + CROP].flip(flips) for x in sample)
        return Sample(image * rng.uniform(0.85, 1.15), labels.long())

    while True:
        images, labels = map(torch.stack, zip(*(crop() for _ in range(BATCH))))
        yield Batch(images, labels, images)


@torch.no_grad()
def _predict(network: UNet, image: Tensor) -> Tensor:
    height, width = image.shape[1:]
    padded = F.pad(image[None].float(), (0, -width % _STRIDE, 0, -height % _STRIDE), 'replicate')
    return network(padded).logits[0, :, :height, :width].max(0).indices


def score(run: Run, data: Path, folder: Path) -> dict:
    """The score is the IoU of the thin class alone."""
    root = data / run.dataset
    samples = _read(root, 'train', run.labels)
    unseen = held_out(run.dataset, list(samples), run.fold)
    seen = [sample for name, sample in samples.items() if name not in unseen]
    torch.manual_seed(run.seed)
    network = UNet()
    warnings = fit(network, _batches(seen, np.random.default_rng(run.seed)), run)
    tests = _read(root, run.split, 'masks')
    pairs = [
        (_predict(network, tests[name].image), tests[name].labels)
        for name in (tests if run.split == 'val' else unseen)
    ]
    ious = class_ious(pairs, 2)
    return dict(miou=round(ious[1].item(), 2), ious=ious.round().tolist(), warnings=warnings)
