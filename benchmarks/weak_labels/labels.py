"""The study's sets, and the synthetic labels that it makes from their masks."""

from __future__ import annotations

import json
import zlib
from pathlib import Path
from typing import Callable, NamedTuple

import numpy as np

from mmseg_softsl.data import UNLABELLED, read_scribbles, synthesis
from mmseg_softsl.data.regions import Region, regions
from mmseg_softsl.data.writing import write_atomically, write_png

from ..accuracy.data import prepare

CLASSES = dict(voc21=21, cracks=2, monuseg=2, dubai=5, voc_sample=2)
TENTH = 10
_CORRECTED = 3  # the largest wrong regions of an image that get a stroke
_CORRECTION_INK = 0.005  # the share of its pixels


class Folder(NamedTuple):
    """One set in the work folder. Labels are written when they are first asked for."""

    name: str
    root: Path

    @classmethod
    def prepared(cls, name: str, source: Path, work_dir: Path) -> Folder:
        prepare(source, work_dir / 'data', name, 'scribbles')
        return cls(name, work_dir / 'data' / name)

    @property
    def classes(self) -> list[str]:
        return ['background', *(f'class_{n}' for n in range(1, CLASSES[self.name]))]

    @property
    def images(self) -> list[Path]:
        return sorted((self.root / 'images/train').iterdir())

    def read(self, kind: str, image: Path) -> np.ndarray:
        return read_scribbles(self.root / kind / 'train' / f'{image.stem}.png')

    def written(self, kind: str, make: Callable[[int, Path], np.ndarray | None]) -> Path:
        """A folder of what `make` gives for each image and its number. None leaves it out."""
        folder = self.root / kind / 'train'
        for number, image in enumerate(self.images):
            path = folder / f'{image.stem}.png'
            labels = None if path.exists() else make(number, image)
            if labels is not None:
                write_png(path, labels)
        return folder

    def labels(self, kind: str, seed: int) -> Path:
        """Each seed has another tenth of the masks."""

        def tenth(number: int, image: Path) -> np.ndarray | None:
            if number % TENTH == seed % TENTH:
                return self.read('masks', image)
            return self.read('scribbles', image) if kind == 'mixed' else None

        if kind in ('mixed', 'tenth'):
            return self.written(f'{kind}_{seed}', tenth)
        if kind == 'filled':
            return self.written(kind, lambda _, image: filled(self.read('masks', image)))
        return self.root / kind / 'train'

    def boxes(self) -> Path:
        """As COCO's JSON."""
        path, images, notes = self.root / 'boxes.json', [], []
        if path.exists():
            return path
        for number, image in enumerate(self.images):
            images.append(dict(id=number, file_name=image.name))
            for label, (rows, columns), mask, _ in objects(self.read('masks', image)):
                bbox = [columns.start, rows.start, *mask.shape[::-1]]
                notes.append(dict(image_id=number, category_id=label, bbox=bbox))
        categories = [dict(id=n, name=name) for n, name in enumerate(self.classes)]
        content = dict(images=images, annotations=notes, categories=categories)
        write_atomically(path, json.dumps(content).encode())
        return path


def objects(mask: np.ndarray) -> list[Region]:
    """The connected regions of all classes but the background. Objects that touch are one."""
    return [region for region in regions(mask) if region.label]


def filled(mask: np.ndarray) -> np.ndarray:
    """Each object's box as a region of its class, the smaller on top."""
    labels = np.zeros_like(mask)
    for region in sorted(objects(mask), key=lambda region: -region.mask.size):
        labels[region.box] = region.label
    return labels


def corrected(strokes: np.ndarray, mask: np.ndarray, found: np.ndarray, key: str) -> np.ndarray:
    """The strokes, with more in the largest regions where the model is wrong."""
    wrong = np.full_like(mask, UNLABELLED)
    errors = regions(np.where(found != mask, mask, UNLABELLED).astype(np.uint8))
    for region in sorted(errors, key=lambda region: -region.area)[:_CORRECTED]:
        wrong[region.box][region.mask] = region.label
    rng = np.random.default_rng(zlib.crc32(key.encode()))
    return np.where(strokes == UNLABELLED, synthesis.strokes(wrong, rng, _CORRECTION_INK), strokes)
