"""Drawing pixels from many masks, each with a known chance, while holding one mask at a time."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any, NamedTuple

import numpy as np

from ..conventions import UNLABELLED

_EVEN = 0.5  # the share of the points that ignores the classes. So no weight is above 2


class Drawn(NamedTuple):
    source: Any  # as `add` got it
    x: int
    y: int
    weight: float  # the chance that an even draw would give it, over the chance that it had


class PointSampler:
    """A stratified sample without replacement, whose strata are the classes of the masks.

    Each pixel has a random key, and each class keeps the `count` pixels with the lowest keys.
    """

    def __init__(self, count: int, rng: np.random.Generator) -> None:
        self.count, self.rng = count, rng
        self._pixels: Counter[int] = Counter()
        self._kept: dict[int, list[tuple[float, Any, int, int]]] = defaultdict(list)

    def add(self, source: Any, mask: np.ndarray) -> None:
        """H×W classes. No point falls where it is unlabelled."""
        for label in map(int, np.unique(mask[mask != UNLABELLED])):
            inside, kept = mask == label, self._kept[label]
            ends = np.count_nonzero(inside, axis=1).cumsum()
            pixels = int(ends[-1])
            self._pixels[label] += pixels
            # The lowest of so many exponential keys, without drawing the others (Rényi 1953).
            most = min(self.count, pixels)
            keys = (self.rng.exponential(size=most) / (pixels - np.arange(most))).cumsum()
            if len(kept) == self.count > 0:
                keys = keys[keys < kept[-1][0]]
            for key, rank in zip(keys, self.rng.choice(pixels, len(keys), replace=False)):
                y = int(np.searchsorted(ends, rank, 'right'))
                kept.append((key, source, int(np.flatnonzero(inside[y])[rank - ends[y]]), y))
            kept.sort(key=lambda each: each[0])
            del kept[self.count :]

    def draw(self) -> list[Drawn]:
        """In random order, so that those who stop early have a fair sample too."""
        pixels = np.array(list(self._pixels.values()), float)
        count = min(self.count, int(pixels.sum()))
        if not count:
            return []
        expected = _allocate(count, pixels)
        # Rounded at random, so that each class gets its expected number on average.
        edges = np.floor(np.append(0, expected.cumsum().round(9)) + self.rng.random())
        weights = (pixels / pixels.sum()) / (expected / count)
        drawn = [
            Drawn(source, x, y, float(weight))
            for label, number, weight in zip(self._pixels, np.diff(edges).astype(int), weights)
            for _, source, x, y in self._kept[label][:number]
        ]
        return [drawn[n] for n in self.rng.permutation(len(drawn))]


def _allocate(count: int, pixels: np.ndarray) -> np.ndarray:
    """The points of each class. What a tiny class has no pixels for goes to the others."""
    shares = _EVEN * pixels / pixels.sum() + (1 - _EVEN) / len(pixels)
    expected, full = count * shares, np.zeros(len(pixels), bool)
    while (expected > pixels + 1e-9).any():
        full |= expected > pixels + 1e-9
        rest = (count - pixels[full].sum()) / shares[~full].sum()
        expected = np.where(full, pixels, rest * shares)
    return expected
