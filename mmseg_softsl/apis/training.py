"""`train`: mmseg's training, with checkpoints that survive and a result to go on with."""

from __future__ import annotations

import contextlib
import io
import logging
import os
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from mmengine.config import Config
from mmengine.hooks import CheckpointHook
from mmengine.runner import Runner
from mmseg.registry import RUNNERS

from .. import compat
from ..data.errors import Option, ScribbleError
from ..data.writing import writing_to
from ..engine import run_hooks
from ..engine.carrying_on import next_round
from ..engine.checkpoints import is_local
from ..engine.record_hook import TrainingRecordHook
from ..engine.resuming import Start, find_start, free_scheduler_ends, saver_of
from ..models.losses.runner_state import area_shares
from ..utils.config_files import load_config
from ..utils.configs import kind_of, parts_of
from ..utils.progress import progress_bar


class Area(NamedTuple):
    """A class's predicted share of the training pixels. None if the run had no such phase."""

    after_warmup: float | None
    at_end: float | None


@dataclass
class TrainResult:
    """What `train` made. `config` and `checkpoint` are what `predict` takes."""

    config: Config = field(repr=False)  # as it was trained, with all overrides
    work_dir: Path
    checkpoint: Path | None  # the last one; None if the config saves none on this machine
    best_checkpoint: Path | None  # under the `save_best` of the config's `CheckpointHook`
    first_iteration: int  # above 0 if the run was resumed, and `iterations` if it was finished
    iterations: int
    scores: dict[str, float] = field(default_factory=dict)  # of the last validation
    areas: dict[str, Area] = field(default_factory=dict)  # by class, under a self-labeling loss
    warnings: list[str] = field(default_factory=list)  # on areas that changed several times over


@compat.without_noise()
def train(
    config: Any,
    work_dir: str | os.PathLike | None = None,
    *,
    resume: bool = False,
    amp: bool = False,
    cfg_options: dict | None = None,
    launcher: str = 'none',
    verbose: bool = False,
    carry_on: bool = False,
) -> TrainResult:
    """Train a config's model with mmseg's Runner.

    Args:
        config: A config file, the name of a shipped one, or a `Config`.
        work_dir: The folder for the checkpoints and the log. The default is the config's, or else
            `work_dirs/` and the config's name. One that holds an earlier run needs `resume`.
        resume: Whether to go on from the folder's last whole checkpoint, if it has one.
        amp: Whether to train in mixed precision.
        cfg_options: Settings to override, such as `{'train_cfg.max_iters': 100}`.
        launcher: mmengine's launcher for several processes: 'pytorch', 'slurm' or 'mpi'.
        verbose: Whether to print mmengine's log, and not a progress bar. Its file is always kept.
        carry_on: Whether to start from the last weights in `work_dir`, and train a short further
            round on the labels as they are now. It goes into a subfolder, `round_2` and so on.
    """
    planned = load_config(config) if carry_on else None
    config = load_config(config, cfg_options)
    if not config.get('train_dataloader') or not config.get('train_cfg'):
        raise ScribbleError('The config has nothing to train on. `init` writes one that has.')
    default = Path('work_dirs', Path(config.filename or 'config').stem)
    config.work_dir = os.fspath(work_dir or config.get('work_dir') or default)
    config.launcher = launcher
    if amp:
        _use_amp(config.optim_wrapper)
    _allow_best_scores(config)
    # mmengine would hand a second run in this process the first one's visualizer and its folder.
    (config.get('visualizer') or {}).pop('name', None)

    earlier = next_round(config, planned, resume) if carry_on else None
    start = find_start(config, resume)
    if start and start.is_finished(config.train_cfg):
        return _finished(config, start)
    hooks = [
        TrainingRecordHook(),
        run_hooks.WholeCheckpointHook(),
        run_hooks.FiniteWeightsHook(start and str(start.path)),
        run_hooks.BestScoreHook(),
    ]
    if config.get('compile', False) not in (False, None):  # an empty dict turns it on too
        hooks.append(run_hooks.EagerOptimiserHook())
    # mmengine looks for itself on other backends.
    config.resume = bool(start) or (resume and not _all_local(config))
    if start:
        config.load_from = str(start.path)
        if start.has_other_length(config.train_cfg):
            free_scheduler_ends(config, start)
            hooks.append(run_hooks.NewLengthHook())
    elif earlier:
        config.load_from = str(earlier.path)
        hooks.append(earlier)

    with writing_to(Path(config.work_dir)):
        runner = _build(config) if verbose else _build_quietly(config)
    with contextlib.ExitStack() as stack:
        if not verbose and runner.rank == 0:
            hooks.append(run_hooks.ProgressHook(stack.enter_context(progress_bar('Training'))))
        for hook in hooks:
            runner.register_hook(hook)
        runner.train()
    return _result(runner, start)


def _all_local(config: Config) -> bool:
    return is_local(saver_of(config).get('out_dir') or '')


def _use_amp(wrapper: dict) -> None:
    kind = kind_of(wrapper) or 'OptimWrapper'
    if kind == 'OptimWrapper':
        wrapper.update(type='AmpOptimWrapper', loss_scale='dynamic')
    elif 'Amp' not in kind:
        raise ScribbleError(Option('amp', True), f' needs an OptimWrapper, and not a {kind}.')


def _allow_best_scores(config: Config) -> None:
    """Teach `save_best` which way Dice and HD95 improve, and have `IoUMetric` compute the Dice."""
    for hook in parts_of([config.get('default_hooks'), config.get('custom_hooks')]):
        wanted = str(hook.get('save_best') or '')
        if wanted and not hook.get('rule'):
            stock = CheckpointHook()
            hook.setdefault('greater_keys', [*stock.greater_keys, 'Dice', 'IoU', 'Fscore'])
            hook.setdefault('less_keys', [*stock.less_keys, 'HD95'])
        metrics = list(parts_of(config.get('val_evaluator')))
        if 'Dice' in wanted and all(kind_of(each) == 'IoUMetric' for each in metrics):
            for metric in metrics:
                names = metric.get('iou_metrics', ['mIoU'])
                names = [names] if isinstance(names, str) else names
                metric['iou_metrics'] = list(dict.fromkeys([*names, 'mDice']))


def _build(config: Config) -> Any:
    return RUNNERS.build(config) if 'runner_type' in config else Runner.from_cfg(config)


def _build_quietly(config: Config) -> Any:
    """A runner whose log goes to its file, and only its warnings to the terminal."""
    with contextlib.redirect_stdout(io.StringIO()) as held:
        runner = _build(config)
    for handler in runner.logger.handlers:
        if getattr(handler, 'stream', None) is held:
            handler.setStream(sys.stderr)
            handler.setLevel(max(handler.level, logging.WARNING))
            handler.addFilter(compat.is_worth_logging)
    return runner


def _best_beside(last: Path | None, facts: dict) -> Path | None:
    """By its name alone, since the run may have been moved."""
    best = facts.get('best_ckpt')
    return last.with_name(Path(best).name) if last and best else None


def _finished(config: Config, start: Start) -> TrainResult:
    best, done = _best_beside(start.path, start.facts), start.iteration
    return TrainResult(config, Path(config.work_dir), start.path, best, done, done)


def _result(runner: Any, start: Start | None) -> TrainResult:
    hub = runner.message_hub
    saved = hub.runtime_info.get('last_ckpt')
    last = Path(saved) if saved and is_local(saved) else None
    result = TrainResult(
        runner.cfg,
        Path(runner.work_dir),
        checkpoint=last,
        best_checkpoint=_best_beside(last, hub.runtime_info),
        first_iteration=start.iteration if start else 0,
        iterations=runner.iter,
        scores={
            name[len('val/') :]: float(history.current())
            for name, history in hub.log_scalars.items()
            if name.startswith('val/') and not name.endswith('time')
        },
    )
    shares = area_shares(hub)
    if shares and (shares.latest or shares.after_warmup):
        count = len(shares.latest or shares.after_warmup or ())
        names = getattr(runner.train_dataloader.dataset, 'metainfo', {}).get('classes') or ()
        names = list(map(str, names if len(names) == count else range(count)))
        phases: list = [each or [None] * count for each in (shares.after_warmup, shares.latest)]
        result.areas = dict(zip(names, map(Area, *phases)))
        result.warnings = list(shares.warnings(names).values())
    return result
