"""When the unlabelled pixels begin to count."""

from __future__ import annotations

import warnings
from typing import NamedTuple

from ..core.options import require_count, require_number


class Progress(NamedTuple):
    """Where a training step lies in its run. All fields are numbers of steps."""

    step: int  # counted from 0
    warmup: int
    ramp: int
    total: int | None

    @property
    def strength(self) -> float:
        """The factor of the terms on the unlabelled pixels: 0 in the warm-up, then rising to 1."""
        return min(max(self.step + 1 - self.warmup, 0) / max(self.ramp, 1), 1)


class Schedule:
    """A scribble-only warm-up, then a linear ramp: each in steps or as a fraction of the run."""

    total_steps: int | None = None

    def __init__(self, warmup: float, ramp: float, total_steps: int | None = None) -> None:
        for name, length in ('warmup', warmup), ('ramp', ramp):
            require_number(name, length)
            if isinstance(length, float) and length >= 1 and (length == 1 or length % 1):
                raise ValueError(
                    f'{name} is a whole number of iterations or a fraction below 1, not {length}.'
                )
        if total_steps is not None:
            require_count('total_steps', total_steps)
        self.warmup, self.ramp, self.total_steps = warmup, ramp, total_steps

    def progress(self, step: int) -> Progress:
        if self.total_steps is None and (0 < self.warmup < 1 or 0 < self.ramp < 1):
            warnings.warn(
                'No Runner is training and total_steps is not set, so a warmup or ramp given as a '
                'fraction of the run is skipped. Set total_steps, or give both in steps.',
                stacklevel=2,
            )
        return self._progress_in(step, self.total_steps)

    def _progress_in(self, step: int, total: int | None) -> Progress:
        warmup, ramp = (round(n * (total or 0) if n < 1 else n) for n in (self.warmup, self.ramp))
        return Progress(step, warmup, ramp, total)
