"""The hooks that `train` adds to every run, whatever its config says."""

from __future__ import annotations

import warnings
from functools import partial
from pathlib import Path
from typing import Any, Callable

import torch
from mmengine.dist import is_main_process
from mmengine.hooks import CheckpointHook, Hook
from mmengine.runner import Runner

from .. import compat
from ..data.errors import ScribbleError, first_few
from .checkpoints import LateRemoval, atomic, is_local, non_finite


def _savers(runner: Any) -> list[CheckpointHook]:
    return [hook for hook in runner.hooks if isinstance(hook, CheckpointHook)]


class WholeCheckpointHook(Hook):
    """Saves checkpoints atomically, and removes an old one only after the new one is whole."""

    priority = 'LOWEST'  # after `CheckpointHook`

    def __init__(self) -> None:
        self._backends: list[LateRemoval] = []

    def before_train(self, runner: Any) -> None:
        if isinstance(runner, Runner):  # another kind of runner may save folders, on all ranks
            runner.save_checkpoint = atomic(runner.save_checkpoint)
        for saver in _savers(runner):
            if is_local(saver.out_dir) and is_main_process():
                saver.file_backend = LateRemoval(saver.file_backend, saver.out_dir)
                self._backends.append(saver.file_backend)
                for left in Path(saver.out_dir).glob('.*.pth.*.part'):  # by a run that was killed
                    left.unlink()

    def after_train_iter(self, runner: Any, *args: Any, **kwargs: Any) -> None:
        facts = runner.message_hub.runtime_info
        in_use = {facts[key] for key in facts if key.startswith(('last_ckpt', 'best_ckpt'))}
        for backend in self._backends:
            backend.remove_outdated(in_use)

    after_train_epoch = after_val_epoch = after_train_iter


class FiniteWeightsHook(Hook):
    """Stops a run whose weights are no longer finite, before they are saved.

    A loss that is not finite does not stop it alone, since mixed precision skips such a step.

    Args:
        resumed_from: The checkpoint that the run starts from.
    """

    def __init__(self, resumed_from: str | None = None) -> None:
        self._last_finite, self._iteration = resumed_from, 0
        self._meant: set[str] = set()  # infinite from the start, as an attention mask is

    def before_train(self, runner: Any) -> None:
        self._meant = set(non_finite(runner.model.state_dict()))
        if self._last_finite:  # the checkpoint itself names the folder that it was first saved in
            runner.message_hub.update_info('last_ckpt', self._last_finite)

    def before_train_iter(self, runner: Any, *args: Any, **kwargs: Any) -> None:
        self._iteration = runner.iter + 1
        self._last_finite = runner.message_hub.runtime_info.get('last_ckpt')

    def after_train_iter(
        self, runner: Any, batch_idx: int, data_batch: Any = None, outputs: Any = None
    ) -> None:
        if not torch.as_tensor((outputs or {}).get('loss', 0)).isfinite().all():
            self._check(runner)

    def before_save_checkpoint(self, runner: Any, checkpoint: dict) -> None:
        self._check(runner)

    def _check(self, runner: Any) -> None:
        spoiled = [n for n in non_finite(runner.model.state_dict()) if n not in self._meant]
        if not spoiled:
            return
        kept = f'The last finite checkpoint is {self._last_finite}.'
        raise FloatingPointError(
            f'Training diverged: the weights ({first_few(spoiled, 2)}) are NaN or infinite at '
            f'iteration {self._iteration}. {kept if self._last_finite else "None were saved."} '
            'Lower optim_wrapper.optimizer.lr, and run `softsl check` on the config.'
        )


class BestScoreHook(Hook):
    """Lets `save_best` name a score with or without the m of a mean: 'Dice' or 'mDice'."""

    def after_val_epoch(self, runner: Any, metrics: dict | None = None) -> None:
        wanted = [key for saver in _savers(runner) for key in saver.save_best or ()]
        for key in wanted:
            if not metrics or key == 'auto' or key in metrics:
                continue
            alike = [name for name in metrics if key == f'm{name}' or name == f'm{key}']
            if not alike:
                raise ScribbleError(
                    f'save_best={key!r} is none of the scores of val_evaluator. Name one of '
                    f'{list(metrics)}, and resume the run.'
                )
            metrics[key] = metrics[alike[0]]


class NewLengthHook(Hook):
    """Puts a run that resumes with another length on the schedule of that length.

    mmengine would restore the old schedule, whose rate has decayed to 0 at the old end. Here the
    config's schedulers are instead stepped up to the checkpoint's iteration.
    """

    priority = 'HIGHEST'  # before the rate is logged

    def __init__(self) -> None:
        self._settings: list[tuple[Any, list[dict]]] = []

    def after_load_checkpoint(self, runner: Any, checkpoint: dict) -> None:
        schedulers = runner.param_schedulers or []
        if isinstance(schedulers, dict):  # of several optimisers
            schedulers = [each for group in schedulers.values() for each in group]
        if any(getattr(each, 'need_val_args', False) for each in schedulers):
            return  # such a rate follows the validation scores, and has no end
        checkpoint.pop('param_schedulers', None)
        iterations, epochs = checkpoint['meta']['iter'], checkpoint['meta']['epoch']
        with warnings.catch_warnings():
            warnings.filterwarnings('ignore', 'Detected call of')  # a step without the optimiser's
            for done in range(1, iterations + 1):
                epoch_ends = epochs > 0 and done % (iterations // epochs) == 0
                for scheduler in schedulers:
                    if epoch_ends or not scheduler.by_epoch:
                        scheduler.step()
        # The optimiser's state is loaded next, and brings the old rates back.
        for optimiser in {scheduler.optimizer for scheduler in schedulers}:
            groups = [dict(group) for group in optimiser.param_groups]
            self._settings.append((optimiser, groups))

    def before_train(self, runner: Any) -> None:
        for optimiser, groups in self._settings:
            for group, settings in zip(optimiser.param_groups, groups):
                group.update(settings, params=group['params'])
        rate = next(iter(runner.optim_wrapper.get_lr().values()))[0]  # the base rate comes first
        runner.logger.warning(
            f'The run now has {runner.max_iters} iterations. It goes on from iteration '
            f'{runner.iter} on the schedule of that length, at a learning rate of {rate:.3g}.'
        )


class EagerOptimiserHook(Hook):
    """Keeps the optimiser's step out of what the Runner's `compile` option compiles.

    torch's compiler fails on the parameter groups that `paramwise_cfg` makes, which are no plain
    dicts, and it would compile the step again whenever a scheduler changes the rate.
    """

    def before_train(self, runner: Any) -> None:
        update = partial(runner.optim_wrapper.update_params)  # torch cannot mark a bound method
        runner.optim_wrapper.update_params = compat.not_compiled(update)


class ProgressHook(Hook):
    """Tells a callback after each iteration how many are done, and how many there are."""

    def __init__(self, report: Callable[[int, int], None]) -> None:
        self._report = report

    def after_train_iter(self, runner: Any, *args: Any, **kwargs: Any) -> None:
        self._report(runner.iter + 1, runner.max_iters)
