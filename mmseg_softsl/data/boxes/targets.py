"""What boxes say about the pixels of any view of their image: a crop, turned, scaled or mirrored.

A view comes as its *places*: for each of its pixels, the number of the pixel that it shows.
"""

from __future__ import annotations

from typing import Iterator, NamedTuple, Sequence

import numpy as np

from ..conventions import UNLABELLED
from .reading import Box

FIRST_PLACE = 256  # above all that a transform fills a label map with
FILL = 5.0  # the log-odds of a class in the middle of its box. They fall to 0 at the rim
RULED_OUT = -30.0  # a class's log-odds. It is finite, as the solvers need their logits to be
_BANDS = 12  # at most, along each side of a box


class BoxedImage(NamedTuple):
    boxes: Sequence[Box]
    size: tuple[int, int]
    first_place: int = FIRST_PLACE  # that of its top left pixel; the others follow row by row

    @property
    def end(self) -> int:
        return self.first_place + self.size[0] * self.size[1]

    def places(self) -> np.ndarray:
        return np.arange(self.first_place, self.end, dtype=np.int32).reshape(self.size)


class BoxRule(NamedTuple):
    """What the boxes of a dataset promise. `BoxDataset` describes the fields."""

    unboxed: tuple[int, ...] = (0,)
    partial: bool = False
    fill: float = FILL


class Bands(NamedTuple):
    """Strips from one side of a box to the other. Each holds a pixel of its box's class."""

    pixels: np.ndarray  # n flat indices into the view
    owners: np.ndarray  # n numbers of bands
    labels: np.ndarray  # each band's class


class BoxTargets(NamedTuple):
    log_odds: dict[int, np.ndarray]  # by class, H×W: against an unboxed class, if its boxes say
    unboxed: tuple[int, ...]
    open: np.ndarray  # H×W: true where no class is ruled out
    bands: Bands

    @property
    def inside(self) -> np.ndarray:
        """H×W: true in any box."""
        return np.any(
            [np.zeros_like(self.open), *(x > RULED_OUT for x in self.log_odds.values())], 0
        )

    def log_weights(self, classes: int) -> tuple[np.ndarray, list[int]]:
        """H×W maps of log-odds, 0 for each pixel's likeliest class; and each class's map."""
        absent = np.where(self.open, np.float32(0), np.float32(RULED_OUT))
        boxed = (np.maximum(each, absent) for each in self.log_odds.values())
        maps = np.stack([absent, np.zeros_like(absent), *boxed])
        own = {**dict.fromkeys(self.unboxed, 1), **{c: n for n, c in enumerate(self.log_odds, 2)}}
        if max(own) >= classes:
            raise ValueError(f'The dataset has more classes than the head, which has {classes}.')
        return maps - maps.max(0), [own.get(label, 0) for label in range(classes)]


class _Seen(NamedTuple):
    """The part of a box that is in view."""

    box: Box
    pixels: np.ndarray  # n flat indices into the view
    shares: np.ndarray  # 2×n: how far each lies along the box's two sides, from 0 to 1
    sides: np.ndarray  # their lengths, in pixels of the view or, if those are fewer, of the image


def _step(places: np.ndarray, image: BoxedImage) -> float:
    """How many of the image's pixels lie between two neighbours in the view; at least 1."""
    steps = [1.0]
    for lines in places[::8], places.T[::8]:
        shown = (lines >= image.first_place) & (lines < image.end)
        moves = np.diff(np.divmod(lines - image.first_place, image.size[1]))
        lengths = np.hypot(*moves)[shown[:, 1:] & shown[:, :-1]]
        steps += [float(lengths.mean())] if len(lengths) else []
    return max(steps)


def boxes_in_view(places: np.ndarray, images: Sequence[BoxedImage]) -> Iterator[_Seen]:
    # In this order the pixels of a box's rows are one run, so a small box costs little.
    order = np.argsort(places, axis=None, kind='stable')
    ordered = places.ravel()[order]
    for image in images:
        start, stop = np.searchsorted(ordered, [image.first_place, image.end])
        if start == stop or not image.boxes:
            continue
        y, x = np.add(np.divmod(ordered[start:stop] - image.first_place, image.size[1]), 0.5)
        corners, step = np.array([box.corners for box in image.boxes]), _step(places, image)
        (left, top), (right, bottom) = corners.min(1).T, corners.max(1).T
        firsts, lasts = np.searchsorted(y, [top, bottom])
        for n in np.flatnonzero((firsts < lasts) & (left < x.max()) & (right > x.min())):
            run = x[firsts[n] : lasts[n]]
            near = firsts[n] + np.flatnonzero((run >= left[n]) & (run <= right[n]))
            edges = corners[n, [1, 3]] - corners[n, 0]
            sides = np.hypot(*edges.T)
            shares = edges @ ([x[near], y[near]] - corners[n, 0, :, None]) / sides[:, None] ** 2
            inside = ((shares >= 0) & (shares < 1)).all(0)
            if inside.any():
                pixels = order[start + near[inside]]
                yield _Seen(image.boxes[int(n)], pixels, shares[:, inside], sides / step)


def _whole_bands(seen: _Seen) -> Iterator[np.ndarray]:
    """The pixels of each band that is in view from end to end. A crop's edge cuts the others."""
    for along, across in (0, 1), (1, 0):
        count = int(np.clip(seen.sides[along] / 2, 1, _BANDS))
        bands = (seen.shares[along] * count).astype(int)
        depth = seen.sides[across] * seen.shares[across]
        starts, ends = depth < 1, depth > seen.sides[across] - 1
        whole = np.bincount(bands, starts, count) * np.bincount(bands, ends, count)
        yield from (seen.pixels[bands == band] for band in np.flatnonzero(whole))


def box_targets(places: np.ndarray, images: Sequence[BoxedImage], rule: BoxRule) -> BoxTargets:
    """Of a view that shows these images: one, or the tiles of a mosaic."""
    log_odds: dict[int, np.ndarray] = {}
    is_open = np.ascontiguousarray((places < FIRST_PLACE) | rule.partial)
    bands, labels = [], []
    for seen in boxes_in_view(places, images):
        label = seen.box.label
        if label == UNLABELLED:
            is_open.ravel()[seen.pixels] = True
            continue
        if label not in log_odds:
            log_odds[label] = np.full(places.shape, RULED_OUT, np.float32)
        central = (1 - np.square(2 * seen.shares - 1).sum(0)).clip(0)
        own = rule.fill * central if seen.box.tight else 0
        flat = log_odds[label].ravel()
        flat[seen.pixels] = np.maximum(flat[seen.pixels], own)
        whole = list(_whole_bands(seen)) if seen.box.tight else []
        bands += whole
        labels += [label] * len(whole)
    owners = np.repeat(np.arange(len(bands)), list(map(len, bands)) or 0)
    pixels = np.concatenate([np.zeros(0, np.int64), *bands])
    return BoxTargets(log_odds, rule.unboxed, is_open, Bands(pixels, owners, np.array(labels, int)))


def outlines(places: np.ndarray, images: Sequence[BoxedImage]) -> np.ndarray:
    """A label map of the boxes' sides, for pictures."""
    labels = np.full(places.shape, UNLABELLED, np.uint8)
    for seen in boxes_in_view(places, images):
        depth = np.minimum(seen.shares, 1 - seen.shares) * seen.sides[:, None]
        labels.ravel()[seen.pixels[depth.min(0) < 1.5]] = seen.box.label
    return labels
