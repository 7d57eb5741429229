"""When the unlabelled pixels begin to count."""

from __future__ import annotations

import warnings

from mmengine.logging import MessageHub

from ...compat import hub_named
from ...core.options import require_number

# In the hub, which checkpoints keep: for each schedule, the run's length when its warm-up ended.
_ENDED = 'softsl_warmed_up'


class Schedule:
    """A scribble-only warm-up, then a linear ramp: each in iterations or a fraction of the run."""

    def __init__(self, warmup: float, ramp: float) -> None:
        for name, length in ('warmup', warmup), ('ramp', ramp):
            require_number(name, length)
            if isinstance(length, float) and length >= 1 and (length == 1 or length % 1):
                raise ValueError(
                    f'{name} is a whole number of iterations or a fraction below 1, not {length}.'
                )
        self.warmup, self.ramp = warmup, ramp
        self._calls = 0
        # A Runner makes its hub just before it builds its model. Remembering it keeps two Runners
        # in one process apart; a hub that already counts iterations belongs to an earlier run.
        hub = MessageHub.get_current_instance()
        self._hub_name = hub.instance_name if hub.get_info('iter') is None else None

    @property
    def _name(self) -> str:
        return f'warmup={self.warmup}, ramp={self.ramp}'

    def _hub(self) -> MessageHub:
        own = hub_named(self._hub_name)
        if own is not None and own.get_info('iter') is not None:
            return own
        return MessageHub.get_current_instance()

    def _strength(self, iteration: int, run: int) -> float:
        warmup, ramp = (round(n * run) if n < 1 else n for n in (self.warmup, self.ramp))
        return min(max(iteration + 1 - warmup, 0) / max(ramp, 1), 1)

    def _logged_run(self, hub: MessageHub, iteration: int) -> dict[str, int]:
        """The record that a checkpoint of 0.1 lacks, from its log of the unlabelled term."""
        logs = [v for k, v in hub.log_scalars.items() if k.endswith(('.coupling', '.potts'))]
        active = max((int((log.data[0] != 0).sum()) for log in logs), default=0)
        if not active or not 0 < self.warmup < 1:
            return {}
        return {self._name: round((iteration - active) / self.warmup)}

    def _strength_in_run(self, hub: MessageHub, iteration: int, run: int) -> float:
        """A run that is resumed with a longer schedule does not return to a warm-up that ended."""
        ended = hub.get_info(_ENDED)
        if ended is None:
            ended = self._logged_run(hub, iteration)
        run = min(run, ended.get(self._name, run))
        strength = self._strength(iteration, run)
        hub.update_info(_ENDED, {**ended, self._name: run} if strength else ended)
        return strength

    def strength(self) -> float:
        """0 during warm-up, rising to 1. Without a Runner, each call counts as an iteration."""
        hub = self._hub()
        iteration, run = hub.get_info('iter'), hub.get_info('max_iters')
        if iteration is None:
            iteration, self._calls = self._calls, self._calls + 1
        if run is not None:
            return self._strength_in_run(hub, iteration, run)
        if 0 < self.warmup < 1 or 0 < self.ramp < 1:
            warnings.warn(
                'No Runner is training, so a warmup or ramp given as a fraction of the run is '
                'skipped. Give iterations instead, or 0.',
                stacklevel=2,
            )
        return self._strength(iteration, 0)
