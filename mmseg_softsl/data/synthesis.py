"""Synthetic weak labels from dense masks. Each is cut to its region, so it cannot be wrong."""

from __future__ import annotations

import math

import numpy as np

from .conventions import UNLABELLED
from .regions import Region, regions
from .shapes import Shape, draw

_SPECK = 100  # pixels; a person would pass over a smaller region, unless its class has no other
_DAB = 3  # the length of a dab, in stroke widths


def _visible(mask: np.ndarray) -> list[Region]:
    found = sorted(regions(mask), key=lambda region: region.area)
    largest = {region.label: region for region in found}
    return [region for region in found if region.area >= _SPECK or largest[region.label] is region]


def _core(region: Region, margin: float) -> np.ndarray:
    depth = region.depth()
    return depth >= min(margin, max(depth.max() / 2, 1))


def _wander(core: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
    """A gently curving path within the core, as x and y. It ends early if it is cornered."""
    y, x = np.array(divmod(rng.choice(np.flatnonzero(core)), core.shape[1])) + 0.5
    heading, curvature, path = rng.uniform(0, 2 * math.pi), 0.0, [(x, y)]
    for noise in rng.normal(0, 0.01, length):
        curvature = 0.9 * curvature + noise
        for turn in 0, 0.4, -0.4, 0.8, -0.8, 1.3, -1.3:
            angle = heading + curvature + turn
            to_x, to_y = x + math.cos(angle), y + math.sin(angle)
            if (
                0 <= to_y < core.shape[0]
                and 0 <= to_x < core.shape[1]
                and core[int(to_y), int(to_x)]
            ):
                heading, x, y = angle, to_x, to_y
                path.append((x, y))
                break
        else:
            break
    return np.array(path)


def _scribble(
    labels: np.ndarray,
    region: Region,
    core: np.ndarray,
    budget: float,
    width: int,
    rng: np.random.Generator,
    longest: float = math.inf,
) -> int:
    """Draw strokes along `core` on about `budget` pixels, and at least a click. Return how many."""
    ink, used = np.zeros(region.mask.shape, np.uint8), 0
    longest = min(longest, 2 * math.sqrt(region.area))
    for _ in range(1000):
        length = min(int((budget - used) / (1.3 * width)) - width, int(longest))
        draw(ink, Shape('', 'stroke', _wander(core, max(length, 0), rng)), 1, width)
        ink &= region.mask
        used = int(np.count_nonzero(ink))
        core &= ink == 0
        if budget - used < 3 * width**2 or not core.any():
            break
    labels[region.box][ink > 0] = region.label
    return used


def strokes(
    mask: np.ndarray, rng: np.random.Generator, density: float = 0.03, width: int = 3
) -> np.ndarray:
    """Strokes on about this share of the pixels. A region's part grows with its diameter."""
    labels = np.full_like(mask, UNLABELLED)
    targets = _visible(mask)
    budget, diameters = density * mask.size, [math.sqrt(region.area) for region in targets]
    for n, region in enumerate(targets):  # smallest first, so that the largest takes up the slack
        share = min(budget * diameters[n] / sum(diameters[n:]), region.area / 2)
        budget -= _scribble(labels, region, _core(region, width + 2), share, width, rng)
    return labels


def broad_strokes(
    mask: np.ndarray, rng: np.random.Generator, density: float = 0.03, width: int = 3
) -> np.ndarray:
    """Strokes on about this share of each class's area. They leave out the class's thin parts."""
    labels, found = np.full_like(mask, UNLABELLED), list(regions(mask))
    for label in sorted({region.label for region in found}):
        parts = [(region, region.depth()) for region in found if region.label == label]
        margin = min(3 * width, max(depth.max() for _, depth in parts) / 2)
        parts = [(region, depth >= margin) for region, depth in parts if depth.max() >= margin]
        budget, area = density * np.count_nonzero(mask == label), sum(r.area for r, _ in parts)
        for n in rng.permutation(len(parts)):
            region, core = parts[n]
            if budget > 0:  # the last small regions get none once the class has had its ink
                budget -= _scribble(labels, region, core, budget * region.area / area, width, rng)
            area -= region.area
    return labels


def dabs(mask: np.ndarray, rng: np.random.Generator, width: int = 3) -> np.ndarray:
    """Short strokes on every object, and a quarter as much ink on the image's commonest class."""
    labels, targets = np.full_like(mask, UNLABELLED), _visible(mask)
    if not targets:
        return labels
    background = np.bincount(mask[mask != UNLABELLED]).argmax()

    def dab(region: Region, budget: float) -> int:
        core = _core(region, width + 2)
        return _scribble(labels, region, core, budget, width, rng, longest=_DAB * width)

    objects = [region for region in targets if region.label != background]
    ink = sum(dab(region, width * math.sqrt(region.area) / 2) for region in objects)
    behind = [region for region in targets if region.label == background]
    dab(behind[-1], ink / 4)
    return labels


def clicks(mask: np.ndarray, rng: np.random.Generator, width: int = 3) -> np.ndarray:
    """One click in each region."""
    return strokes(mask, rng, 0, width)


def blocks(mask: np.ndarray, rng: np.random.Generator, share: float = 0.5) -> np.ndarray:
    """The innermost share of each region."""
    labels = np.full_like(mask, UNLABELLED)
    for region in regions(mask):
        depth = region.depth()[region.mask] + rng.uniform(0, 0.01, region.area)
        kept = np.zeros(region.area, bool)
        kept[np.argsort(-depth)[: round(share * region.area)]] = True
        labels[region.box][region.mask] = np.where(kept, region.label, UNLABELLED)
    return labels
