"""The warm-up by the Runner's iteration, which it reads from mmengine's message hub."""

from __future__ import annotations

from mmengine.logging import MessageHub

from ...compat import hub_named
from ...torch import warmup as plain
from ...torch.warmup import Progress

# In the hub, which checkpoints keep: for each schedule, the run's length when its warm-up ended.
_ENDED = 'softsl_warmed_up'


class Schedule(plain.Schedule):
    def __init__(self, warmup: float, ramp: float, total_steps: int | None = None) -> None:
        super().__init__(warmup, ramp, total_steps)
        self._calls = 0
        # A Runner makes its hub just before it builds its model. Remembering it keeps two Runners
        # in one process apart; a hub that already counts iterations belongs to an earlier run.
        hub = MessageHub.get_current_instance()
        self._hub_name = hub.instance_name if hub.get_info('iter') is None else None

    def hub(self) -> MessageHub | None:
        """That of the Runner which is training, if any."""
        hubs = hub_named(self._hub_name), MessageHub.get_current_instance()
        return next((hub for hub in hubs if hub and hub.get_info('iter') is not None), None)

    def progress(self, step: int) -> Progress:
        """`step` counts only where no Runner is training."""
        hub = self.hub()
        if hub is None:
            return super().progress(step)
        step, total = hub.get_info('iter'), hub.get_info('max_iters')
        if total is None:
            return super().progress(step)
        # A run that is resumed with a longer schedule does not return to a warm-up that has ended.
        ended = hub.get_info(_ENDED)
        if ended is None:
            ended = self._logged_run(hub, step)
        run = min(total, ended.get(self._name, total))
        progress = self._progress_in(step, run)._replace(total=total)
        hub.update_info(_ENDED, {**ended, self._name: run} if progress.strength else ended)
        return progress

    def strength(self) -> float:
        """For a caller that keeps no count. Without a Runner, each call is then one step."""
        self._calls += 1
        return self.progress(self._calls - 1).strength

    @property
    def _name(self) -> str:
        return f'warmup={self.warmup}, ramp={self.ramp}'

    def _logged_run(self, hub: MessageHub, iteration: int) -> dict[str, int]:
        """The record that a checkpoint of 0.1 lacks, from its log of the unlabelled term."""
        logs = [v for k, v in hub.log_scalars.items() if k.endswith(('.coupling', '.potts'))]
        active = max((int((log.data[0] != 0).sum()) for log in logs), default=0)
        if not active or not 0 < self.warmup < 1:
            return {}
        return {self._name: round((iteration - active) / self.warmup)}
