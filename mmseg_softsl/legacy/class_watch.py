"""The watch that `torch/area_watch.py` replaced, for old callers and old pickles."""

from __future__ import annotations

import warnings
from typing import Iterator, NamedTuple

import numpy as np
import torch
from mmengine.logging import MessageHub
from torch import Tensor

from ..core.problem import FREE, PADDING
from ..core.transfers import LateReader, constant

_EVERY = 5  # iterations between two looks
_PATIENCE = 12  # looks in a row that find the same fault
_THINNING = 4  # on a CPU, a look takes the scribbles and every fourth row and column
_MOST = 0.6  # of a class's scribbles; clear of the half that a guess between two classes takes


class _Taking(NamedTuple):
    taker: int
    looks: int  # in a row


class ClassWatch:
    """Pseudo-labels keep the scribbles, whatever the network has learnt.

    So the watch reads the prediction, which every backend has, and not the pseudo-labels.
    """

    def __init__(self) -> None:
        self._calls = 0
        self._misses: dict[int, int] = {}  # looks in a row that found a class's scribbles alone
        self._named: set[int] = set()
        self._takings: dict[int, _Taking] = {}  # by the class whose scribbles are taken
        self._named_floods: set[int] = set()
        self._reader = LateReader()

    def __setstate__(self, state: dict) -> None:
        """What 0.2 pickled knows of no floods."""
        vars(self).update({'_takings': {}, '_named_floods': set(), **state})

    def due(self) -> bool:
        """Count an iteration, and tell whether it is one to look at."""
        self._calls += 1
        return self._calls % _EVERY == 0

    @torch.no_grad()
    def look(self, logits: Tensor, seeds: Tensor, stride: int = 1) -> None:
        """At the pixels, or at cells of `stride` pixels a side."""
        classes = logits.shape[1]
        if logits.device.type == 'cpu':  # picking is cheap here, but would stall a GPU
            picked, every = seeds >= 0, max(_THINNING // stride, 1)
            picked[:, ::every, ::every] = True
            logits, seeds = logits.movedim(1, -1)[picked], seeds[picked]
        pairs = logits.max(1).indices.add_(seeds, alpha=classes).sub_(PADDING * classes).flatten()
        counts = torch.zeros((classes - PADDING) * classes, device=logits.device)
        counts.scatter_add_(0, pairs, constant((1,), logits.device).expand(pairs.shape))
        self._reader.read(counts.view(-1, classes)[FREE - PADDING :], self._judge)

    def _judge(self, elsewhere: list[float], *on_scribbles: list[float]) -> None:
        """Each class's predicted pixels: among the unlabelled, and on each class's scribbles."""
        if not any(elsewhere):  # every pixel is labelled
            return
        confusion = np.array(on_scribbles)
        found = [*self._vanished(confusion.sum(1), elsewhere), *self._floods(confusion)]
        if found:
            warnings.warn(' '.join(found), stacklevel=2)

    def _vanished(self, scribbled: np.ndarray, predicted: list[float]) -> Iterator[str]:
        for k, (drawn, found) in enumerate(zip(scribbled, predicted)):
            self._misses[k] = 0 if found else self._misses.get(k, 0) + bool(drawn)
        lost = {k for k, misses in self._misses.items() if misses >= _PATIENCE} - self._named
        if lost:
            self._named |= lost
            yield (
                f'Scribbled, but vanished from the pseudo-labels: {_names(sorted(lost))}. Unless '
                'it returns, set balance=1 or a longer warmup on the loss, keep the guard of its '
                'solver on, or draw more of it.'
            )

    def _floods(self, confusion: np.ndarray) -> Iterator[str]:
        for k in np.flatnonzero(confusion.sum(1)).tolist():
            taker, earlier = int(confusion[k].argmax()), self._takings.pop(k, None)
            if taker == k or confusion[k, taker] < _MOST * confusion[k].sum():
                continue
            looks = earlier.looks + 1 if earlier and earlier.taker == taker else 1
            self._takings[k] = _Taking(taker, looks)
            if looks >= _PATIENCE and taker not in self._named_floods:
                self._named_floods.add(taker)
                yield (
                    f'{_names([taker])} floods the prediction: it keeps taking most of the '
                    f'scribbles of {_names([k])}. Unless that passes, set a higher caution or a '
                    "longer warmup on the loss, and leave its solver's strides and guard at their "
                    'defaults.'
                )


def _names(classes: list[int]) -> str:
    known = (MessageHub.get_current_instance().get_info('dataset_meta') or {}).get('classes') or ()
    return ', '.join(
        f'{known[k]!r} (class {k})' if k < len(known) else f'class {k}' for k in classes
    )
