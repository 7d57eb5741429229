"""Crops of a data set and a frozen backbone's features of them, computed once and kept on disk."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable, Iterator, NamedTuple

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from mmseg.datasets.transforms import PhotoMetricDistortion
from PIL import Image
from torch import Tensor

from mmseg_softsl import EfficientNetLite0
from mmseg_softsl.datasets.transforms.geometric import resize_scribbles

CROPS = 3200  # at a short side of 160; a run of 400 steps sees each once
SIDE = 160


class View(NamedTuple):
    """Where a crop comes from, so that labels of any kind can be cut alike."""

    path: Path
    resized: tuple[int, int]
    window: tuple[slice, slice]
    flipped: bool

    def cut(self, resized: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(resized[self.window][:, :: -1 if self.flipped else 1])


@lru_cache(maxsize=None)
def _backbone() -> EfficientNetLite0:
    return EfficientNetLite0(num_stages=4).eval()


@torch.no_grad()
def _features(images: Tensor) -> list[Tensor]:
    return [each.half() for each in _backbone()((images.float() - 127) / 128)]


def _rgb(image: np.ndarray) -> Tensor:
    return torch.from_numpy(image).permute(2, 0, 1).flip(0)


def read_labels(path: Path) -> np.ndarray:
    """The study's own PNGs, which need no interpreting."""
    return np.array(Image.open(path))


def resize_labels(labels: np.ndarray, size: tuple[int, ...], kind: str) -> np.ndarray:
    if kind.startswith(('masks', 'blocks')):  # no thin strokes to protect
        return cv2.resize(labels, size[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    return resize_scribbles(labels, (size[0], size[1]))


@dataclass(frozen=True)
class Cache:
    """One data set of `data.prepare`, with images scaled to about `side` on their short side."""

    root: Path
    side: int = SIDE

    def _kept(self, name: str, make: Callable[[], Any]) -> Any:
        path = self.root / f'cache_{self.side}' / f'{name}.pt'
        if not path.exists():
            path.parent.mkdir(exist_ok=True)
            torch.save(make(), path.with_suffix('.part'))
            path.with_suffix('.part').replace(path)
        return torch.load(path, mmap=True)

    def names(self) -> list[str]:
        return [path.stem for path in sorted((self.root / 'images' / 'train').iterdir())]

    def _views(self) -> Iterator[tuple[View, np.ndarray]]:
        """The shipped CPU pipeline's scales, crops and flips, in turns over the images."""
        paths = sorted((self.root / 'images' / 'train').iterdir())
        rng, crop = np.random.default_rng(0), self.side * 4 // 5
        for path in paths:
            image = cv2.imread(str(path))
            for _ in range(-(-CROPS * SIDE // self.side // len(paths))):
                scale = rng.uniform(0.8, 1.25) * self.side / min(image.shape[:2])
                height, width = (round(n * scale) for n in image.shape[:2])
                top, left = (rng.integers(n - crop + 1) for n in (height, width))
                window = slice(top, top + crop), slice(left, left + crop)
                yield View(path, (height, width), window, bool(rng.integers(2))), image

    def crops(self) -> dict[str, Any]:
        """`names`, `images` and `features` of the training crops."""

        def make() -> dict[str, Any]:
            np.random.seed(0)
            jitter, names, crops = PhotoMetricDistortion(), [], []
            for view, image in self._views():
                crop = view.cut(cv2.resize(image, view.resized[::-1]))
                crops.append(_rgb(jitter(dict(img=crop))['img']))
                names.append(view.path.stem)
            images = torch.stack(crops)
            stages = zip(*map(_features, images.split(4)))
            return dict(names=names, images=images, features=[torch.cat(s) for s in stages])

        return self._kept('crops', make)

    def labels(self, kind: str) -> Tensor:
        """Of the training crops."""

        def make() -> Tensor:
            read = lru_cache(maxsize=1)(read_labels)
            crops = []
            for view, _ in self._views():
                labels = read(self.root / kind / 'train' / f'{view.path.stem}.png')
                crops.append(view.cut(resize_labels(labels, view.resized, kind)))
            return torch.from_numpy(np.stack(crops))

        return self._kept(kind, make)

    def whole(self, split: str) -> dict[str, dict[str, Any]]:
        """For each name the `image`, its `mask` at that size, and its `features`, padded."""

        def make() -> dict[str, dict[str, Any]]:
            found = {}
            for path in sorted((self.root / 'images' / split).iterdir()):
                photo = cv2.imread(str(path))
                size = tuple(round(n * self.side / min(photo.shape[:2])) for n in photo.shape[:2])
                image = _rgb(cv2.resize(photo, size[::-1]))
                mask = read_labels(self.root / 'masks' / split / f'{path.stem}.png')
                padded = F.pad(image, (0, -size[1] % 32, 0, -size[0] % 32), value=127)
                found[path.stem] = dict(
                    image=image,
                    mask=torch.from_numpy(resize_labels(mask, size, 'masks')),
                    features=_features(padded[None]),
                )
            return found

        return self._kept(f'whole_{split}', make)
