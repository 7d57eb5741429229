"""The study's data sets: scaled images, each style of labels, and a frozen DINOv2's features."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable, NamedTuple

import cv2
import numpy as np
import torch
from torch import Tensor

from mmseg_softsl.data import synthesis
from mmseg_softsl.datasets.transforms.geometric import resize_scribbles
from mmseg_softsl.engine.amp import has_bfloat16

from ..accuracy.data import given_labels, image_paths

GRID = 16  # an image's sides are multiples of this, so that crops can follow the tokens
STYLES: dict[str, Callable] = dict(
    strokes=lambda mask, rng: synthesis.strokes(mask, rng, 0.01),
    broad=lambda mask, rng: synthesis.broad_strokes(mask, rng, 0.01),
    dabs=lambda mask, rng: synthesis.dabs(mask, rng),
)
_MEAN, _STD = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])  # ImageNet's


class DataSet(NamedTuple):
    classes: int
    short_side: int  # that the images are scaled to
    token: int  # the side of a DINOv2 token, in pixels of the scaled image
    styles: tuple[str, ...]  # 'scribbles' and 'clicks' come with the data; the rest are STYLES
    upright: bool = False  # whether the images have a top, and so are only mirrored sideways
    every: int = 1  # of neighbouring slices or frames, only every so many are used
    thin: bool = False  # whether the score is the IoU of class 1, and not the mean IoU


_DRAWN, _MADE = ('scribbles', 'broad', 'dabs'), ('strokes', 'broad', 'dabs')
SETS = dict(
    acdc=DataSet(4, 144, 8, ('scribbles',), upright=True, every=2),
    voc_sample=DataSet(2, 128, 8, ('scribbles',), upright=True),
    voc21=DataSet(21, 128, 8, ('clicks', *_MADE), upright=True),
    camvid=DataSet(11, 144, 8, _MADE, upright=True, every=2),
    dubai=DataSet(5, 256, 16, _DRAWN),
    vessels=DataSet(2, 560, 16, _DRAWN, thin=True),
    chase=DataSet(2, 640, 16, _DRAWN, thin=True),
    cracks=DataSet(2, 320, 16, _DRAWN, thin=True),
    membranes=DataSet(2, 512, 16, _DRAWN, thin=True),
    monuseg=DataSet(2, 496, 16, _DRAWN, thin=True),
)


@lru_cache(maxsize=None)
def _dinov2() -> Any:
    from transformers import Dinov2Model

    return Dinov2Model.from_pretrained('facebook/dinov2-small').eval()


@torch.no_grad()
def _tokens(image: np.ndarray, size: tuple[int, int]) -> Tensor:
    """h×w×768: layers 6 and 12, after the final norm."""
    method = cv2.INTER_AREA if 14 * size[0] < image.shape[0] else cv2.INTER_LINEAR
    scaled = cv2.resize(image, (14 * size[1], 14 * size[0]), interpolation=method)
    x = (torch.from_numpy(scaled) / 255 - _MEAN) / _STD
    with torch.autocast('cpu', torch.bfloat16, has_bfloat16()):
        layers = _dinov2()(x.permute(2, 0, 1)[None], output_hidden_states=True).hidden_states
        out = torch.cat([_dinov2().layernorm(layers[n])[0, 1:] for n in (6, 12)], 1)
    return out.view(*size, -1).bfloat16()


@dataclass(frozen=True)
class Store:
    """One data set's tensors, made from `source` at first use and kept in `folder`."""

    name: str
    source: Path
    folder: Path

    def _kept(self, split: str, kind: str, make: Callable[[Path], Tensor]) -> list[Tensor]:
        path = self.folder / self.name / f'{kind}_{split}.pt'
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            images = image_paths(self.source, self.name, split)[:: SETS[self.name].every]
            torch.save([make(image) for image in images], path.with_suffix('.part'))
            path.with_suffix('.part').replace(path)
        return torch.load(path, mmap=True)

    def _size(self, pixels: np.ndarray) -> tuple[int, int]:
        scale = SETS[self.name].short_side / min(pixels.shape[:2])
        height, width = (GRID * round(side * scale / GRID) for side in pixels.shape[:2])
        return height, width

    def images(self, split: str) -> list[Tensor]:
        """H×W×6 bytes: the colours, then their local contrast, which a short run cannot learn."""

        def make(path: Path) -> Tensor:
            image = _read(path)
            image = cv2.resize(image, self._size(image)[::-1], interpolation=cv2.INTER_AREA)
            contrast = image - cv2.medianBlur(image, 21).astype(np.float32)
            contrast = 127 + 16 * contrast / max(np.abs(contrast).mean(), 1)
            return torch.from_numpy(np.dstack([image, contrast.clip(0, 255).astype(np.uint8)]))

        return self._kept(split, 'images', make)

    def tokens(self, split: str) -> list[Tensor]:
        def make(path: Path) -> Tensor:
            image, token = _read(path), SETS[self.name].token
            height, width = self._size(image)
            return _tokens(image, (height // token, width // token))

        return self._kept(split, 'tokens', make)

    def labels(self, split: str, style: str) -> list[Tensor]:
        """Strokes are drawn at the files' own size, as a person would draw them."""

        def make(path: Path) -> Tensor:
            kind = 'masks' if style in STYLES else style
            labels = given_labels(self.source, self.name, kind, split, path.stem).astype(np.uint8)
            size = self._size(labels)
            if style == 'masks':
                nearest = cv2.INTER_NEAREST_EXACT
                return torch.from_numpy(cv2.resize(labels, size[::-1], interpolation=nearest))
            if style in STYLES:
                rng = np.random.default_rng(zlib.crc32(path.stem.encode()))
                labels = STYLES[style](labels, rng)
            return torch.from_numpy(resize_scribbles(labels, size))

        return self._kept(split, style, make)


def _read(path: Path) -> np.ndarray:
    return cv2.cvtColor(cv2.imread(str(path)), cv2.COLOR_BGR2RGB)
