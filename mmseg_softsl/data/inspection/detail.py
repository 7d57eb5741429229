"""How large a training set's images are and how fine its classes, without any dense mask.

A class is thin if the image changes, always in the same way, a few pixels beside its strokes.
Texture changes there too, but now one way and now the other, so that it averages out.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Iterable, NamedTuple

import cv2
import numpy as np

from ..conventions import UNLABELLED

_SIDE = 768  # of the part of an image that is measured
_REACH = 48  # twice the farthest from a stroke that an outline is looked for
_MOST_BANDS, _MOST_CLASSES = 8, 12  # that are measured in one image
_NEAREST = 10  # a class's gap is that of this percentile of its scribbled pixels
_FEWEST_IMAGES = 3  # that must show a class's gap, if the set has as many
_CONSISTENT = 0.35  # the least ratio of the mean change to the typical one that marks an outline
# By chance that ratio is about 1/√n, if the strokes pass through n squares of this side.
_PLACE, _ABOVE_CHANCE = 16, 4
_LEVEL = 0.8  # the least contrast beyond an outline, as a share of that at twice the distance


class Detail(NamedTuple):
    """Of one class, in pixels. Infinite where the scribbles show none."""

    gap: float  # from its strokes to those of another class, where they are near
    width: float  # of the structures under its strokes


class SetFacts(NamedTuple):
    size: tuple[int, int]  # the median height and width
    short_side: int  # the median of that, whichever way the images lie
    most_pixels: int
    colour: bool  # whether most images have three bands that differ
    details: dict[int, Detail]  # by class


class _Glimpse(NamedTuple):
    """One class in one image. The profiles run over the distances 1, 2, … from its strokes."""

    gap: float
    thickness: float  # of the strokes
    places: int
    mean_change: np.ndarray  # distances × bands, against the nearest scribbled pixel
    typical_change: np.ndarray  # the root mean square of that


def _box(drawn: np.ndarray, rng: np.random.Generator) -> tuple[slice, ...]:
    """Around the strokes; or if they spread far, around one of their pixels."""
    box, row = [], rng.choice(np.flatnonzero(drawn.any(1)))
    for axis, centre in (1, row), (0, rng.choice(np.flatnonzero(drawn[row]))):
        along = np.flatnonzero(drawn.any(axis))
        start, stop = max(along[0] - _REACH, 0), along[-1] + _REACH + 1
        start = max(min(centre - _SIDE // 2, stop - _SIDE), start)
        box.append(slice(start, min(start + _SIDE, stop)))
    return tuple(box)


def _glimpse(image: np.ndarray, own: np.ndarray, others: np.ndarray) -> _Glimpse:
    gap = math.inf
    if others.any():
        to_others = cv2.distanceTransform(np.uint8(~others), cv2.DIST_L2, 5)
        gap = float(np.percentile(to_others[own], _NEAREST))
    distances, nearest = cv2.distanceTransformWithLabels(
        np.uint8(~own), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )
    near = ~own & (distances < _REACH + 0.5)
    rings = np.rint(distances[near]).astype(int) - 1
    changes = image[near] - image[own][nearest[near] - 1]
    counts = np.bincount(rings, minlength=_REACH)

    def by_ring(values: np.ndarray) -> np.ndarray:
        return np.bincount(rings, values, _REACH) / np.maximum(counts, 1)

    return _Glimpse(
        gap,
        thickness=2 * own.sum() / max(counts[0], 1),
        places=len(np.unique(np.argwhere(own) // _PLACE @ [_SIDE, 1])),
        mean_change=np.stack([by_ring(band) for band in changes.T], 1),
        typical_change=np.sqrt(by_ring(np.einsum('nb,nb->n', changes, changes))),
    )


def _glimpses(
    image: np.ndarray, labels: np.ndarray, rng: np.random.Generator
) -> dict[int, _Glimpse]:
    drawn = labels != UNLABELLED
    if not drawn.any():
        return {}
    box = _box(drawn, rng)
    image, labels, drawn = image[box], labels[box], drawn[box]
    image = np.nan_to_num(image[..., :: math.ceil(image.shape[2] / _MOST_BANDS)].astype(np.float32))
    return {
        label: _glimpse(image, labels == label, drawn & (labels != label))
        for label in rng.permutation(np.unique(labels[drawn]))[:_MOST_CLASSES].tolist()
    }


def _width(glimpses: list[_Glimpse]) -> float:
    """The full width at half of the contrast, to the nearest outline."""
    bands = min(g.mean_change.shape[1] for g in glimpses)
    contrast = np.linalg.norm(np.median([g.mean_change[:, :bands] for g in glimpses], 0), axis=1)
    consistency = contrast / (np.median([g.typical_change for g in glimpses], 0) + 1e-12)
    least = max(_CONSISTENT, _ABOVE_CHANCE / math.sqrt(sum(g.places for g in glimpses)))
    for ring in np.flatnonzero(consistency[: _REACH // 2] >= least):
        # Beyond an outline the contrast levels off. A change of the light goes on.
        if contrast[ring] >= _LEVEL * contrast[ring : 2 * ring + 2].max():
            rising = np.maximum.accumulate([0, *contrast[: ring + 1]])
            distance = np.interp(contrast[ring] / 2, rising, np.arange(len(rising)))
            return float(np.median([g.thickness for g in glimpses]) + 2 * distance - 1)
    return math.inf


def measure_set(samples: Iterable[tuple]) -> SetFacts | None:
    """Of images with their scribbles, if any. It takes medians, so that a few do not decide.

    Args:
        samples: Each is an image and its labels. If they are only a part of a file's, the whole
            image's height and width follow.
    """
    by_class: dict[int, list[_Glimpse]] = defaultdict(list)
    sizes, coloured, rng = [], [], np.random.default_rng(0)
    for image, labels, *whole in samples:
        image = np.atleast_3d(image)
        sizes.append(whole[0] if whole else labels.shape)
        coloured.append(image.shape[2] == 3 and np.ptp(image[::8, ::8], axis=2).any())
        for label, glimpse in _glimpses(image, labels, rng).items():
            by_class[label].append(glimpse)
    if not sizes:
        return None
    details = {}
    for label, glimpses in sorted(by_class.items()):
        seen = len(glimpses) >= min(_FEWEST_IMAGES, len(sizes))
        gap = float(np.median([g.gap for g in glimpses])) if seen else math.inf
        details[label] = Detail(gap, _width(glimpses))
    height, width = map(int, np.median(sizes, 0))
    return SetFacts(
        (height, width),
        int(np.median(np.min(sizes, 1))),
        max(map(math.prod, sizes)),
        bool(np.mean(coloured) > 0.5),
        details,
    )
