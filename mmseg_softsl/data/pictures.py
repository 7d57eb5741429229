"""Pictures of scribbles and soft labels. Images here are H×W×3 RGB bytes."""

from __future__ import annotations

import colorsys
from typing import Sequence

import cv2
import numpy as np

from .conventions import UNLABELLED
from .imageio.intensity import rescale, sample_pixels, window_of
from .uncertainty import pixel_uncertainty

Palette = Sequence[Sequence[int]]

_LARGEST = 800  # the longer side of one picture on a sheet
_LARGEST_ALONE = 4096  # and of one that has its file to itself


def distinct_colours(count: int) -> list[tuple[int, ...]]:
    """Hues a golden angle apart, so that neighbours in the list differ most."""
    shades = [((0.6 + 0.382 * n) % 1, 0.85, (0.95, 0.7)[n // 5 % 2]) for n in range(count)]
    return [tuple(round(255 * part) for part in colorsys.hsv_to_rgb(*hsv)) for hsv in shades]


def displayable(image: np.ndarray) -> np.ndarray:
    """RGB bytes from H×W×C intensities as mmseg loads them: BGR, grey or more bands, any range."""
    bands = image.shape[2]
    if bands == 3:
        image = image[..., ::-1]
    elif bands < 3:
        image = image[..., [0, bands - 1, 0]]
    else:  # every band has a share in one of the three colours
        image = np.dstack([part.mean(2, np.float32) for part in np.array_split(image, 3, 2)])
    if image.dtype != np.uint8:
        window = window_of(sample_pixels(image, None).reshape(-1, 1))
        image = rescale(image, window).clip(0, 255).round()
    return np.ascontiguousarray(image, np.uint8)


def step_for(size: Sequence[int]) -> int:
    """A picture of an image of this size shows every step-th row and column."""
    return -(-max(size) // _LARGEST)


def shrunk(image: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An image and its labels at a bounded size. No stroke is lost, however thin."""
    step = step_for(labels.shape)
    for axis in 0, 1:  # UNLABELLED is the largest value
        labels = np.minimum.reduceat(labels, np.arange(0, labels.shape[axis], step), axis)
    return image[::step, ::step], labels


def mix_colours(y: np.ndarray, palette: Palette) -> np.ndarray:
    """K×H×W soft labels as the paper draws them: the class colours, weighted by the label."""
    return np.tensordot(y, np.asarray(palette, np.float32), (0, 0)).round().astype(np.uint8)


def overlay(image: np.ndarray, labels: np.ndarray, palette: Palette) -> np.ndarray:
    """Labels in their colours, over the image washed out so that dark strokes show too."""
    picture = image // 2 + 80
    labelled = labels != UNLABELLED
    picture[labelled] = np.asarray(palette, np.uint8)[labels[labelled]]
    return picture


def overlay_step(size: Sequence[int]) -> int:
    """`tinted` shows every step-th row and column of an image of this size."""
    return -(-max(size) // _LARGEST_ALONE)


def tinted(image: np.ndarray, mask: np.ndarray, palette: Palette) -> np.ndarray:
    """An image as mmseg loads it, seen through a dense mask's colours, at a bounded size."""
    step = overlay_step(mask.shape)
    picture, mask = displayable(image[::step, ::step]), mask[::step, ::step]
    colours = np.zeros((256, 3), np.uint8)
    colours[: len(palette)] = palette
    mixed = cv2.addWeighted(picture, 0.6, colours[mask], 0.4, 0)
    return np.where(mask[..., None] == UNLABELLED, picture, mixed)


def uncertainty(sigma: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The entropy of the mean of the two, 0 to 1: high where either is unsure or they disagree."""
    mean = (sigma + y) / 2
    return (-(mean * np.log(mean.clip(1e-12))).sum(0) / np.log(len(y))).clip(0, 1)


def heat(values: np.ndarray) -> np.ndarray:
    return cv2.applyColorMap((255 * values).astype(np.uint8), cv2.COLORMAP_INFERNO)[..., ::-1]


def side_by_side(rows: Sequence[dict[str, np.ndarray]]) -> np.ndarray:
    """A sheet of equally sized pictures, titled by the keys of the first row."""
    columns = []
    for title in rows[0]:
        tiles = [row[title] for row in rows]
        zoom = -(-180 // tiles[0].shape[1])  # wide enough for the title
        zoom = max(min(zoom, _LARGEST // tiles[0].shape[0]), 1)
        tiles = [tile.repeat(zoom, 0).repeat(zoom, 1) for tile in tiles]
        header = np.full((24, tiles[0].shape[1], 3), 255, np.uint8)
        cv2.putText(
            header, title, (2, 17), cv2.FONT_HERSHEY_SIMPLEX, 0.5, (0, 0, 0), 1, cv2.LINE_AA
        )
        border = ((0, 3), (2, 2), (0, 0))
        columns.append(
            np.vstack([np.pad(t, border, constant_values=255) for t in [header, *tiles]])
        )
    return np.hstack(columns)


def review(
    image: np.ndarray, labels: np.ndarray, sigma: np.ndarray, y: np.ndarray, palette: Palette
) -> np.ndarray:
    """One image with its scribbles, the prediction, the pseudo-labels and their uncertainty."""
    return side_by_side([{
        'image': image,
        'scribbles': overlay(image, labels, palette),
        'prediction': mix_colours(sigma, palette),
        'pseudo-labels': mix_colours(y, palette),
        'uncertainty': heat(pixel_uncertainty(sigma, y, labels)),
    }])  # fmt: skip
