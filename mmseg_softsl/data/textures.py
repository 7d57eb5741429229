"""A generated dataset: textured shapes on a textured ground, under changing light."""

from __future__ import annotations

from pathlib import Path

import cv2
import numpy as np

from .synthesis import strokes
from .writing import write_png

CLASSES = ('ground', 'stripes', 'dots', 'checks')
PALETTE = ((60, 60, 70), (230, 85, 60), (70, 170, 235), (250, 205, 60))


def _texture(label: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """The class sets the pattern and a tint; each region's own colour is partly chance."""
    angle = rng.uniform(0, np.pi)
    x, y = np.indices((size, size)) * 2 * np.pi / rng.uniform(7, 9)
    u, v = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    patterns = (
        cv2.GaussianBlur(rng.normal(0, 3, (size, size)), (0, 0), 3),
        np.sin(u),
        2.5 * np.maximum(np.sin(u) + np.sin(v) - 1, 0),
        np.tanh(3 * np.sin(u / 1.5) * np.sin(v / 1.5)),
    )
    tint = 0.45 * np.array(PALETTE[label])
    return rng.uniform(70, 140, 3) + tint + 9 * patterns[label][..., None]


def scene(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """An RGB image and its dense mask."""
    image, mask = _texture(0, size, rng), np.zeros((size, size), np.uint8)
    y, x = np.indices((size, size)) / size
    for label in rng.permutation([1, 2, 3])[: rng.integers(2, 4)]:
        down, across = y - rng.uniform(0.15, 0.85), x - rng.uniform(0.15, 0.85)
        angle = np.arctan2(down, across)
        wobble = sum(0.13 * np.sin(n * angle + rng.uniform(0, 2 * np.pi)) for n in (2, 3, 5))
        inside = np.hypot(down, across) < rng.uniform(0.16, 0.27) * (1 + wobble)
        image[inside], mask[inside] = _texture(label, size, rng)[inside], label
    return (image + rng.normal(0, 1.5, image.shape)).clip(0, 255).astype(np.uint8), mask


def write_data_set(
    root: Path,
    train: int = 30,
    val: int = 50,
    size: int = 96,
    density: float = 0.004,
    seed: int = 0,
    train_masks: bool = False,
) -> None:
    """images/train with scribbles/train, and images/val with masks/val; perhaps masks/train."""
    rng = np.random.default_rng(seed)
    for split, count in ('train', train), ('val', val):
        for number in range(count):
            image, mask = scene(size, rng)
            name = f'{split}/{number:03}.png'
            write_png(root / 'images' / name, image)
            if split == 'train':
                write_png(root / 'scribbles' / name, strokes(mask, rng, density, width=2))
            if split == 'val' or train_masks:
                write_png(root / 'masks' / name, mask)
