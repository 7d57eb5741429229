"""Where a run starts: anew, or from which checkpoint."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any, NamedTuple

from mmengine.logging import print_log

from ..data.errors import Message, Option, ScribbleError
from .checkpoints import is_local, read_checkpoint, saved_checkpoints


class Start(NamedTuple):
    """What a run needs to know of the checkpoint that it resumes from."""

    path: Path
    iteration: int
    epoch: int
    facts: dict  # the runtime info of its message hub, such as `max_iters`
    schedulers: Any  # their states

    def is_finished(self, loop: dict) -> bool:
        """Under this `train_cfg`."""
        if 'max_epochs' in loop:
            return self.epoch >= loop['max_epochs']
        return self.iteration >= loop.get('max_iters', float('inf'))

    def has_other_length(self, loop: dict) -> bool:
        unit = 'max_epochs' if 'max_epochs' in loop else 'max_iters'
        return self.facts.get(unit, loop.get(unit)) != loop.get(unit)


def _start_at(path: Path) -> Start | None:
    """None for a file of weights alone."""
    content = read_checkpoint(path)
    if 'message_hub' not in content:
        return None
    meta, facts = content['meta'], content['message_hub']['runtime_info']
    return Start(path, meta['iter'], meta['epoch'], facts, content.get('param_schedulers'))


def _latest_whole(paths: list[Path]) -> Start | None:
    faults = []
    for path in paths:
        try:
            start = _start_at(path)
        except ScribbleError as error:
            faults.append(error)
            continue
        for fault in faults:
            print_log(f'Resuming from {path}, because of {fault}', 'current', logging.WARNING)
        return start
    raise faults[0]


def saver_of(config: Any) -> dict:
    """The settings of its `CheckpointHook`."""
    return (config.get('default_hooks') or {}).get('checkpoint') or {}


def checkpoint_folder(config: Any) -> Path:
    work_dir, elsewhere = Path(config.work_dir), saver_of(config).get('out_dir')
    return Path(elsewhere, work_dir.resolve().name) if elsewhere else work_dir


def find_start(config: Any, resume: bool) -> Start | None:
    """The checkpoint to resume from, or None to start anew. No earlier run may be written over."""
    folder = checkpoint_folder(config)
    saved = saved_checkpoints(folder, Path(config.work_dir), saver_of(config).get('filename_tmpl'))
    earlier = saved or sorted(folder.glob('best_*.pth'))
    named = config.get('load_from')
    named = Path(named).expanduser() if named and is_local(named) else None

    # `load_from` often names pretrained weights, which must not win over the run's own progress.
    is_own = named is not None and named.resolve().parent == folder.resolve()
    if resume and saved and not is_own:
        start = _latest_whole(saved)
    else:
        start = _start_at(named) if named else None
    if earlier and not (resume and start):
        cure = Message('To start anew, choose another ', Option('work_dir'), ', or delete it.')
        if saved and not resume:
            again = 'or ', Option('carry_on', True), ' to train its model on new labels. '
            cure = Message('Pass ', Option('resume', True), ' to go on with it, ', *again, cure)
        fault = f'it holds an earlier run ({earlier[0].name}), which a new one would overwrite. '
        raise FileExistsError(Message(fault, cure, path=folder))
    return start if resume else None


def free_scheduler_ends(config: Any, start: Start) -> None:
    """Make the schedulers that ended with the old run end with the new one.

    A scheduler without an `end` lasts as long as the run, so the old one only has to be removed.
    """
    settings = config.get('param_scheduler')
    settings = [settings] if isinstance(settings, dict) else settings or []
    for scheduler, state in zip(settings, start.schedulers or ()):
        if not isinstance(state, dict):  # several optimisers, each with schedulers of its own
            return
        length = start.facts.get('max_epochs' if state['by_epoch'] else 'max_iters')
        if state['end'] == length:
            scheduler.pop('end', None)
        if state['begin'] + state.get('T_max', 0) == length:  # the period of a cosine
            scheduler.pop('T_max', None)
