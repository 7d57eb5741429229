"""Notices a class that is still scribbled and no longer taught."""

from __future__ import annotations

import warnings

import torch
from mmengine.logging import MessageHub
from torch import Tensor

from ...core.guard import class_sizes
from ...core.problem import FREE
from ...core.transfers import LateReader

_EVERY = 5  # steps between two looks
_PATIENCE = 12  # looks in a row that find a class's scribbles, and the class nowhere else
_THINNING = 4  # a look takes every fourth row and column


class ClassWatch:
    """Pseudo-labels hold a class that the network never predicts only right beside its scribbles.

    So the watch reads the prediction, which every backend has, and not the pseudo-labels.
    """

    def __init__(self) -> None:
        self._calls = 0
        self._misses: dict[int, int] = {}
        self._named: set[int] = set()
        self._reader = LateReader()

    def due(self) -> bool:
        """Count a step, and tell whether it is one to look at."""
        self._calls += 1
        return self._calls % _EVERY == 0

    @torch.no_grad()
    def look(self, logits: Tensor, seeds: Tensor, stride: int = 1) -> None:
        """At the pixels, or at cells of `stride` pixels a side."""
        every = slice(None, None, max(_THINNING // stride, 1))
        classes, thinned = logits.shape[1], (..., every, every)
        winners = torch.where(seeds[thinned] == FREE, logits[thinned].max(1).indices, FREE)
        counts = torch.stack([class_sizes(each, classes)[0].sum(0) for each in (seeds, winners)])
        self._reader.read(counts, self._judge)

    def _judge(self, scribbled: list[float], predicted: list[float]) -> None:
        if not any(predicted):  # every pixel is labelled
            return
        for k, (drawn, found) in enumerate(zip(scribbled, predicted)):
            self._misses[k] = 0 if found else self._misses.get(k, 0) + bool(drawn)
        lost = {k for k, misses in self._misses.items() if misses >= _PATIENCE} - self._named
        if lost:
            self._named |= lost
            warnings.warn(
                f'Scribbled, but vanished from the pseudo-labels: {_names(sorted(lost))}. Unless '
                'it returns, set balance=1 or a longer warmup on the loss, keep the guard of its '
                'solver on, or draw more of it.',
                stacklevel=2,
            )


def _names(lost: list[int]) -> str:
    known = (MessageHub.get_current_instance().get_info('dataset_meta') or {}).get('classes') or ()
    return ', '.join(f'{known[k]!r} (class {k})' if k < len(known) else f'class {k}' for k in lost)
