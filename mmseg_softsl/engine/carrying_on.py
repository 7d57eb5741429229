"""A further round of training: from a run's last weights, on its labels as they are now."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any, Sequence

import numpy as np
from mmengine.hooks import Hook
from mmengine.model import is_model_wrapper

from ..data.errors import Message, Option, ScribbleError, first_few
from ..data.names import find_class
from ..utils.configs import kind_of, leaf_configs, parts_of
from .checkpoints import read_checkpoint, saved_checkpoints
from .resuming import checkpoint_folder, saver_of

SHARE = 1 / 5  # of the config's length, and of its learning rate
_SCHEDULED = 'begin', 'end', 'T_max', 'step_size', 'milestones'  # a scheduler's numbers of steps
_RATES = 'lr', 'eta_min', 'eta_max'
_WARMED_UP = 'SoftSelfLabelingLoss', 'DirectPottsLoss'
_BY_CLASS = re.compile(r'\.(conv_seg|fc_seg|se_layer)\.(weight|bias)$')  # a row for each class


class EarlierWeightsHook(Hook):
    """Fits a checkpoint to the model as it is loaded. Classes keep their weights by their names.

    Args:
        old, new: The checkpoint's classes and the config's; empty where they are not known.
    """

    priority = 'HIGHEST'

    def __init__(self, path: Path, old: Sequence[str], new: Sequence[str]) -> None:
        self.path, self.old, self.new = path, list(old or new), list(new or old)
        found = {n: find_class(name, self.old) for n, name in enumerate(self.new)}
        self.rows = {n: row for n, row in found.items() if row is not None}
        self.added = [name for n, name in enumerate(self.new) if n not in self.rows]

    def after_load_checkpoint(self, runner: Any, checkpoint: dict) -> None:
        model = runner.model.module if is_model_wrapper(runner.model) else runner.model
        saved, misfits = checkpoint['state_dict'], []
        for name, fresh in model.state_dict().items():
            given = saved.get(name)
            if given is None:
                misfits.append(name)
            elif _BY_CLASS.search(name) and self._has_rows(given, fresh):
                saved[name] = fresh.to(given, copy=True)
                saved[name][list(self.rows)] = given[list(self.rows.values())]
            elif given.shape != fresh.shape:
                saved[name] = fresh
                # Some heads have further layers whose size follows the number of classes.
                if len(self.old) == len(self.new) or name.startswith('backbone.'):
                    misfits.append(name)
        if misfits:
            raise ScribbleError(
                f"it is of another model than the config's ({first_few(misfits, 2)}). Restore the "
                'model from the config that is saved beside it, or train anew in another ',
                Option('work_dir'),
                '.',
                path=self.path,
            )
        if self.added:
            runner.logger.warning(f'New classes: {first_few(self.added)}.')

    def _has_rows(self, given: Any, fresh: Any) -> bool:
        counts = len(given), len(fresh)
        return counts == (len(self.old), len(self.new)) and given.shape[1:] == fresh.shape[1:]


def _rounds(config: Any) -> dict[int, list[Path]]:
    """The checkpoints of each round that was begun, the latest first. Round 1 is the first run."""
    work_dir, saved = Path(config.work_dir), checkpoint_folder(config)
    names = {1: ''}
    for path in work_dir.glob('round_*'):
        if re.fullmatch('round_[1-9][0-9]*', path.name) and path.name != 'round_1':
            names[int(path.name[len('round_') :])] = path.name
    template = saver_of(config).get('filename_tmpl')
    return {n: saved_checkpoints(saved / at, work_dir / at, template) for n, at in names.items()}


def _shorten(config: Any, planned: dict) -> None:
    """To `SHARE` of the planned length, unless the config has been given another."""
    loop = config.train_cfg
    unit = 'max_epochs' if 'max_epochs' in loop else 'max_iters'
    whole = planned.get(unit, loop[unit])
    if loop[unit] == whole:
        loop[unit] = math.ceil(SHARE * whole)

    def scaled(steps: Any) -> Any:
        return math.ceil(steps * loop[unit] / whole) if isinstance(steps, int) else steps

    for key in loop.keys() & {'val_begin', 'val_interval'}:
        loop[key] = min(loop[key], loop[unit])
    for scheduler in parts_of(config.get('param_scheduler')):
        for key in scheduler.keys() & _SCHEDULED:
            steps = scheduler[key]
            listed = isinstance(steps, (list, tuple))
            scheduler[key] = list(map(scaled, steps)) if listed else scaled(steps)
        if scheduler.get('end', math.inf) <= scheduler.get('begin', 0):
            scheduler['end'] = scheduler['begin'] + 1


def _lower_rates(config: Any, planned: Any) -> None:
    """To `SHARE` of the planned ones, unless the config has been given others.

    At the full rate, a short round ends fitted to its last few batches.
    """

    def rates(source: Any) -> list[tuple[dict, str]]:
        schedulers = parts_of(source.get('param_scheduler'))
        parts = [*parts_of(source.get('optim_wrapper'))]
        parts += [each for each in schedulers if kind_of(each).endswith('LR')]
        return [(part, key) for part in parts for key in _RATES if part.get(key)]

    if [part[key] for part, key in rates(config)] == [part[key] for part, key in rates(planned)]:
        for part, key in rates(config):
            part[key] = (SHARE * np.array(part[key])).tolist()  # a number, or one for each group


def next_round(config: Any, planned: Any, resume: bool) -> EarlierWeightsHook:
    """Change the config to train a further round, in a subfolder of its `work_dir`.

    Args:
        planned: The same config before any overrides.
        resume: Whether to take up the last round that was begun, if it is not the first run.
    """
    rounds = _rounds(config)
    done = [number for number, saved in rounds.items() if saved]
    number = max(rounds) if resume and max(rounds) > 1 else max(done, default=0) + 1
    earlier = [n for n in done if n < number]
    if not earlier:
        cure = 'Train first, or name the folder of that run with ', Option('work_dir'), '.'
        fault = Message('it holds no checkpoint to carry on from. ', *cure, path=config.work_dir)
        raise FileNotFoundError(fault)
    path = rounds[max(earlier)][0]
    old = (read_checkpoint(path).get('meta', {}).get('dataset_meta') or {}).get('classes')
    new = (next(leaf_configs(config.train_dataloader.dataset)).get('metainfo') or {}).get('classes')
    hook = EarlierWeightsHook(path, old or (), new or ())

    if saver_of(config).get('out_dir'):
        saver_of(config)['out_dir'] = str(checkpoint_folder(config))
    config.work_dir, config.load_from = str(Path(config.work_dir, f'round_{number}')), None
    _shorten(config, planned.get('train_cfg') or {})
    # A new class needs the full rate. It needs the warm-up too, or the pseudo-labels would teach
    # that it is nowhere.
    if hook.added:
        return hook
    _lower_rates(config, planned)
    for loss in parts_of(config.model):
        if kind_of(loss) in _WARMED_UP:
            loss.update(warmup=0, ramp=0)
    return hook
