"""The network's forward pass on an image of any size, in bounded memory."""

from __future__ import annotations

import itertools
import math
from typing import Any, Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..core.terms import safe_log
from ..models.pseudo_labels import predict_batch

_SEEN, _SCORES = 2_200_000, 2**26  # the most pixels, and classes × pixels, in one forward pass
_KEPT = 2**27  # the most classes × pixels of the tiles that are kept for the next box
_STRIDE = 64  # tiles start at its multiples; any usual network's stride divides it
_EDGE, _FADE = 32, 64  # of a tile, its edge is thrown away, and then it fades into its neighbour
_OVERLAP = 2 * _EDGE + _FADE

# The axes along which the image is mirrored, besides being seen as it is.
FLIPS: dict[str, list[tuple[int, ...]]] = dict(
    horizontal=[(-1,)], vertical=[(-2,)], both=[(-1,), (-2,), (-1, -2)]
)


def widened(span: slice, margin: int, length: int) -> slice:
    return slice(max(span.start - margin, 0), min(span.stop + margin, length))


def most_pixels(classes: int) -> int:
    """In one forward pass, over its whole batch."""
    return min(_SEEN, _SCORES // classes)


def _tile_spans(length: int, side: int) -> list[slice]:
    starts = range(0, max(length - _OVERLAP, 1), side - _OVERLAP)
    return [slice(start, min(start + side, length)) for start in starts]


def _weights(tile: slice, length: int) -> Tensor:
    """Along one axis. Those of two neighbours add up to 1."""
    rising = ((torch.arange(tile.stop - tile.start) + 0.5 - _EDGE) / _FADE).clamp(0, 1)
    weights = torch.ones_like(rising)
    if tile.start > 0:
        weights *= rising
    if tile.stop < length:
        weights *= rising.flip(0)
    return weights


def _within(span: slice, other: slice) -> slice:
    """The part of `span` that `other` shares, counted from the start of `span`."""
    start, stop = max(span.start, other.start), min(span.stop, other.stop)
    return slice(start - span.start, stop - span.start)


class TiledLogits:
    """The network's logits on any part of the image, at the image's own resolution.

    An image that is too large for one pass is seen in fixed, overlapping tiles that fade into each
    other. So a pixel's logits do not depend on the box that it is asked for in.

    Args:
        seen: The image as the network should get it: C×h×w, N×C×h×w for slices, or a `LargeImage`.
        size: The image's own height and width.
        flip: A key of `FLIPS`, to average the probabilities of mirrored copies.
        batch_size: The most tiles in one pass, as far as memory allows.
        tiled: If False, the network sees the whole image, however large.
    """

    def __init__(
        self,
        model: Any,
        seen: Any,
        size: Sequence[int],
        classes: int,
        flip: str | None = None,
        batch_size: int = 1,
        tiled: bool = True,
    ) -> None:
        self.model, self.size, self.classes, self.flip = model, size, classes, flip
        self.seen = seen if seen.ndim == 4 else seen[None]
        self.lengths, most = self.seen.shape[2:], most_pixels(classes)
        side = max(math.isqrt(most // 2) // _STRIDE * _STRIDE, 2 * _OVERLAP)
        self.spans = [_tile_spans(length, side) for length in self.lengths]
        self.batch_size = max(min(batch_size, most // (len(self.seen) * side**2)), 1)
        self.most_kept = max(_KEPT // (len(self.seen) * classes * side**2), self.batch_size)
        self.kept: dict[tuple[int, int], Tensor] = {}  # by row and column, the last used last
        fits = not tiled or math.prod(self.lengths) <= most
        self.whole = self._forward(self.seen[..., :, :]) if fits else None

    def _forward(self, images: Tensor) -> Tensor:
        logits = predict_batch(self.model, images, images.shape[2:])
        if self.flip is None:
            return logits
        total = logits.softmax(1)
        for axes in FLIPS[self.flip]:
            mirrored = predict_batch(self.model, images.flip(axes), images.shape[2:])
            total += mirrored.softmax(1).flip(axes)
        return safe_log(total / (len(FLIPS[self.flip]) + 1))

    def _tile(self, row: int, column: int) -> Tensor:
        """Its logits. The next tiles of its row go along in the batch, as they are needed next."""
        if (row, column) not in self.kept:
            rows, columns = self.spans[0][row], self.spans[1]
            crops = {
                (row, n): self.seen[..., rows, columns[n]]
                for n in range(column, min(column + self.batch_size, len(columns)))
                if (row, n) not in self.kept
            }
            batch = {
                at: crop for at, crop in crops.items() if crop.shape == crops[row, column].shape
            }
            for at in list(self.kept)[: max(len(self.kept) + len(batch) - self.most_kept, 0)]:
                del self.kept[at]
            logits = self._forward(torch.cat(list(batch.values())))
            self.kept.update(zip(batch, logits.split(len(self.seen))))
        self.kept[row, column] = self.kept.pop((row, column))
        return self.kept[row, column]

    def _tiles_in(self, window: Sequence[slice]) -> Iterator[tuple[int, ...]]:
        touched = (
            [n for n, tile in enumerate(tiles) if tile.start < span.stop and span.start < tile.stop]
            for tiles, span in zip(self.spans, window)
        )
        return itertools.product(*touched)

    def _blended(self, window: Sequence[slice]) -> Tensor:
        """The logits on a part of what the network sees."""
        shape = len(self.seen), self.classes, *(span.stop - span.start for span in window)
        total = torch.zeros(shape, device=next(self.model.parameters()).device)
        for row, column in list(self.kept):  # boxes are asked for from the top down
            if self.spans[0][row].stop <= window[0].start:
                del self.kept[row, column]
        for row, column in self._tiles_in(window):
            tile = self.spans[0][row], self.spans[1][column]
            down, across = map(_weights, tile, self.lengths)
            rows, columns = map(_within, tile, window)
            weights = (down[rows, None] * across[columns]).to(total)
            part = weights * self._tile(row, column)[..., rows, columns]
            rows, columns = map(_within, window, tile)
            total[..., rows, columns] += part
        return total

    def _places(self, span: slice, length: int, seen: int) -> Tensor:
        """Where the pixels' centres lie in what the network sees, as mmseg resizes its logits."""
        pixels = torch.arange(span.start, span.stop).double()
        if self.model.align_corners:
            return pixels * (seen - 1) / max(length - 1, 1) + 0.5
        return (pixels + 0.5) * seen / length

    def on(self, box: Sequence[slice]) -> Tensor:
        """N×K×H×W on these rows and columns."""
        window, places = [], []
        for span, length, seen in zip(box, self.size, self.lengths):
            # Clamped here, since `padding_mode='border'` is missing on MPS in many releases.
            centres = self._places(span, length, seen).clamp(0.5, seen - 0.5)
            part = widened(slice(int(centres[0]), int(centres[-1]) + 1), 1, seen)
            window.append(part)
            places.append((2 * (centres - part.start) / (part.stop - part.start) - 1).float())
        rows, columns = window
        logits = self._blended(window) if self.whole is None else self.whole[..., rows, columns]
        if tuple(self.size) == tuple(self.lengths):
            rows, columns = map(_within, window, box)
            return logits[..., rows, columns].clone()
        grid = torch.stack(torch.meshgrid(*places[::-1], indexing='xy'), -1).to(logits)
        grid = grid.expand(len(logits), *grid.shape)
        return F.grid_sample(logits, grid, align_corners=False)
