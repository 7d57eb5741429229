"""Follows how much of the area each class is predicted to cover, and warns of large changes.

Self-labeling can shrink or spread a class while the scribbles still fit, so neither the loss nor
the accuracy on the scribbles shows it. Without masks, the predicted area is the only sign.
"""

from __future__ import annotations

import itertools
import math
import warnings
from functools import partial
from typing import Callable, NamedTuple, Sequence

import torch
from torch import Tensor

from ..core.scribbles import Scribbles
from ..core.transfers import LateReader, constant
from .running_state import RunningState
from .warmup import Progress

_FACTOR = 3  # a warning needs an area to fall or grow by more than this
_LEAST_FLOOD = 0.05  # of the area. Below it, growth is mostly that of a rare class being learnt
_SPACING = 4  # the prediction is counted on every fourth row and column
# The area after the warm-up is the mean over its last quarter, but over at most 50 steps.
_WARMUP_SHARE, _WARMUP_STEPS = 0.25, 50
# Later, every fifth step is counted, and the running mean spans about 20 of those.
_INTERVAL, _SPAN = 5, 20
_AFTER_WARMUP, _LATEST = 'areas_after_warmup', 'areas'  # their names in the running state

_IF_TOO_SMALL = (
    'That is right if the scribbles alone made it too large, so look at some predictions. If it is '
    "now too small, lower the loss's max_ratio, leave out its shrink, or draw more of it."
)
_IF_TOO_LARGE = (
    'Look at some predictions. If it is now too large, draw the other classes close to it, or '
    "lower the loss's max_ratio."
)
_IF_LOST = 'Unless it returns, set balance=1 or a longer warmup on the loss, or draw more of it.'


class Counts(NamedTuple):
    """Each class's pixels in an average batch."""

    predicted: list[float]
    scribbled: list[float]

    @property
    def shares(self) -> list[float]:
        total = sum(self.predicted) or 1
        return [count / total for count in self.predicted]


class AreaShares(NamedTuple):
    """The classes' areas at the end of the warm-up, and lately. None is not measured."""

    before: Counts | None
    now: Counts | None

    @classmethod
    def of(cls, state: RunningState) -> AreaShares:
        """This waits for the device."""
        means = state.mean(_AFTER_WARMUP), state.mean(_LATEST)
        return cls(*(None if mean is None else Counts(*mean.tolist()) for mean in means))

    @property
    def after_warmup(self) -> list[float] | None:
        return self.before.shares if self.before else None

    @property
    def latest(self) -> list[float] | None:
        return self.now.shares if self.now else None

    def warnings(self, names: Sequence[str] = ()) -> dict[int, str]:
        """A message for each class whose area has fallen or grown several times over."""
        changes = {k: self._change(k) for k in range(len(self.latest or ()))}
        return {k: f'The predicted area of {_name(k, names)} {c}' for k, c in changes.items() if c}

    def _change(self, k: int) -> str | None:
        before, now = self
        if now is None:
            return None
        area, ink = now.predicted[k], now.scribbled[k]
        # The earlier area is a yardstick only if the class was drawn then, and had been learnt.
        if before and ink and 0 < before.scribbled[k] <= before.predicted[k]:
            # Later batches may hold more or less of the class, which its scribbles then show too.
            scaled = before.predicted[k] * ink / before.scribbled[k]
            least, most = sorted([before.predicted[k], scaled])
            change = f'from {_percent(before.shares[k])} to {_percent(now.shares[k])}'
            if area < least / _FACTOR:
                return f'has fallen {change} since the warm-up. {_IF_TOO_SMALL}'
            if area > most * _FACTOR and now.shares[k] > _LEAST_FLOOD:
                return f'has grown {change} since the warm-up. {_IF_TOO_LARGE}'
        if area < ink / _FACTOR:
            return f'has fallen far below that of its own scribbles. {_IF_LOST}'
        return None


def _percent(share: float) -> str:
    return f'{100 * share:.3g}%'


def _name(k: int, names: Sequence[str]) -> str:
    return f'{names[k]!r} (class {k})' if k < len(names) else f'class {k}'


@torch.no_grad()
def _count(logits: Tensor, scribbles: Scribbles) -> Tensor:
    """The batch's `Counts`, as 2×K. Unlike `bincount`, `scatter_add_` does not wait for a GPU."""
    classes, labels, valid = scribbles.classes, scribbles.labels.long(), scribbles.valid
    counts = torch.zeros(2, classes + 1, dtype=torch.float32, device=logits.device)

    def add(row: int, columns: Tensor, weight: int) -> None:
        columns = columns.flatten()
        counts[row].scatter_add_(0, columns, constant((weight,), logits.device).expand_as(columns))

    # Padding and unlabelled pixels go to the extra column, which is dropped.
    predicted = logits[..., ::_SPACING, ::_SPACING].max(1).indices
    if valid is not None:
        predicted = predicted.where(valid[..., ::_SPACING, ::_SPACING], classes)
    add(0, predicted, _SPACING**2)
    drawn = labels.clamp(0, classes).masked_fill_(labels == scribbles.ignore_index, classes)
    add(1, drawn if valid is None else drawn.where(valid, classes), 1)
    return counts[:, :classes]


class AreaWatch:
    """Keeps the areas in the running state. It waits for a GPU only at the last step of a run."""

    def __init__(self) -> None:
        self._reader = LateReader()
        self._warned: set[int] = set()

    def update(
        self,
        logits: Tensor,
        scribbles: Scribbles,
        progress: Progress,
        state: RunningState,
        log: Callable[[str], None],
        names: Sequence[str],
    ) -> None:
        """Call this once in each training step."""
        self._reader.deliver()
        since = progress.step + 1 - progress.warmup  # 0 in the last step of the warm-up
        is_last = progress.step + 1 == progress.total

        def show(when: str, *counts: list[float]) -> None:
            named = itertools.chain(names, itertools.count(len(names)))  # numbers stand in
            shares = zip(named, Counts(*counts).shares)
            listed = ', '.join(f'{name}: {_percent(share)}' for name, share in shares)
            log(f'Predicted share of the area at the end of {when}: {listed}')

        if since <= 0:
            if -since < min(math.ceil(_WARMUP_SHARE * progress.warmup), _WARMUP_STEPS):
                mean = state.average(_AFTER_WARMUP, _count(logits, scribbles), 1 / _WARMUP_STEPS)
                if since == 0:
                    self._reader.read(mean, partial(show, 'the warm-up'))
        elif since % _INTERVAL == 0 or is_last:
            mean = state.average(_LATEST, _count(logits, scribbles), 1 / _SPAN)
            if is_last:
                self._reader.deliver(wait=True)
                show('training', *mean.tolist())
            # A mean of only a few batches is too noisy to warn of.
            count = state.count(_LATEST)
            if count >= _SPAN and (is_last or count % _SPAN == 0):
                self._check(state, mean, names)
                self._reader.deliver(wait=is_last)

    def _check(self, state: RunningState, latest: Tensor, names: Sequence[str]) -> None:
        def warn(*rows: list[float]) -> None:
            shares = AreaShares(Counts(*rows[2:]) if rows[2:] else None, Counts(*rows[:2]))
            for k, message in shares.warnings(names).items():
                if k not in self._warned:
                    self._warned.add(k)
                    warnings.warn(message, stacklevel=2)

        before = state.mean(_AFTER_WARMUP)
        if before is not None and before.shape == latest.shape:
            latest = torch.cat([latest, before.to(latest)])
        self._reader.read(latest, warn)
