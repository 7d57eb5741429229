"""One method on one dataset, each command in a process of its own, timed by its CPU time."""

from __future__ import annotations

import argparse
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

from mmseg_softsl.data.writing import write_atomically

from .data import DATASETS, Folders, folders_of, score

_ROOT = Path(__file__).resolve().parents[2]
_RELEASE = '94ba6e7'  # 0.3
# Its `init` would compile its own kernels only to estimate a time, which nothing here reads.
_RELEASED_INIT = (
    'import sys; from mmseg_softsl import cli; from mmseg_softsl.cli import init_plan; '
    'init_plan.print_time = lambda *_: None; sys.exit(cli.main())'
)
_SOFTSL = '-m', 'mmseg_softsl'
NEW_STROKES = 'length_0.5'  # for a second run: the same images, with half of each stroke


def python(log: Path, *arguments: object, code: Path = _ROOT) -> float:
    """Runs Python on the checkout at `code`, with a feature cache beside the log. CPU minutes."""
    environment = dict(os.environ, PYTHONPATH=str(code), SOFTSL_CACHE=str(log.parent / 'cache'))
    command, before = [sys.executable, *map(str, arguments)], os.times()
    with log.open('wb') as file:
        if subprocess.run(command, stdout=file, stderr=file, env=environment, cwd=code).returncode:
            raise SystemExit(f'A command failed. See {log}.')
    after = os.times()
    spent = after.children_user + after.children_system
    return round((spent - before.children_user - before.children_system) / 60, 2)


def _released_code(work_dir: Path) -> Path:
    folder = work_dir / 'release'
    if not folder.exists():
        command = 'git', 'archive', _RELEASE, 'mmseg_softsl', 'configs'
        archive = subprocess.run(command, cwd=_ROOT, check=True, stdout=subprocess.PIPE).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(work_dir / 'release.part')
        (work_dir / 'release.part').rename(folder)
    return folder


def _train(folder: Path, name: str, *options: str) -> float:
    shutil.rmtree(folder / name, ignore_errors=True)  # of an interrupted run
    arguments = folder / 'config.py', '--work-dir', folder / name
    seeded = '--cfg-options', 'randomness.seed=0', *options
    return python(folder / f'{name}.log', *_SOFTSL, 'train', *arguments, *seeded)


def _planned(
    name: str, method: str, folders: Folders, folder: Path, args: argparse.Namespace
) -> dict:
    """Release 0.3 writes its own config, which today's code then trains under today's loss."""
    config = folder / 'config.py'
    flags = ['init', '--images', folders.images, '--scribbles', folders.scribbles, '-o', config]
    flags += [
        '--classes',
        *DATASETS[name].classes,
        *(['--steps', args.steps] if args.steps else []),
    ]
    if method == 'plan':
        python(folder / 'init.log', *_SOFTSL, *flags)
    else:
        python(
            folder / 'init.log', '-c', _RELEASED_INIT, *flags, code=_released_code(args.work_dir)
        )
        # Today's `init` compiles the kernels, so neither plan's time should include that.
        _train(folder, 'warm_up', 'train_cfg.max_iters=3')
    training = _train(folder, 'first')
    (checkpoint,) = (folder / 'first').glob('iter_*.pth')
    arguments = config, checkpoint, folders.val_images, '--out', folder
    return dict(
        steps=int(checkpoint.stem.partition('_')[2]),
        train_minutes=training,
        predict_minutes=python(folder / 'predict.log', *_SOFTSL, 'predict', *arguments),
    )


def _rival(name: str, method: str, folders: Folders, folder: Path) -> dict:
    arguments = method, *folders[:3], folder / 'masks', len(DATASETS[name].classes)
    total = python(folder / 'rival.log', '-m', 'benchmarks.plans.rivals', *arguments)
    training = float(re.findall(r'Trained after ([\d.]+)', (folder / 'rival.log').read_text())[0])
    minutes = round(training / 60, 2)
    return dict(train_minutes=minutes, predict_minutes=round(total - minutes, 2))


def _again(name: str, method: str, args: argparse.Namespace) -> dict:
    """The plan's config and cache on other strokes; or the same with the cache switched off."""
    run(name, 'plan', args)
    changed = DATASETS[name]._replace(labels=NEW_STROKES)
    strokes = folders_of(changed, args.data, args.cyclemix, args.work_dir).scribbles
    options = [f'train_dataloader.dataset.data_prefix.seg_map_path={strokes}']
    if method == 'uncached':
        options.append('default_hooks.feature_cache.enabled=False')
    return dict(train_minutes=_train(_folder(name, 'plan', args), method, *options))


def _folder(name: str, method: str, args: argparse.Namespace) -> Path:
    return args.work_dir / f'{name}-{method}-{args.steps or "whole"}'


def finished(name: str, method: str, args: argparse.Namespace) -> dict | None:
    row = _folder(name, method, args) / 'row.json'
    return json.loads(row.read_text()) if row.exists() else None


def run(name: str, method: str, args: argparse.Namespace) -> dict:
    """A finished run is not repeated. An interrupted one starts again, with an empty cache."""
    row, folder = finished(name, method, args), _folder(name, method, args)
    if row:
        return row
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    row = dict(dataset=name, method=method)
    if method in ('second', 'uncached'):
        row.update(_again(name, method, args))
    else:
        folders = folders_of(DATASETS[name], args.data, args.cyclemix, args.work_dir)
        if method in ('plan', 'plan_0.3'):
            row.update(_planned(name, method, folders, folder, args))
        else:
            row.update(_rival(name, method, folders, folder))
        row['score'] = score(DATASETS[name], folders.masks, folder / 'masks')
    write_atomically(folder / 'row.json', json.dumps(row).encode())
    return row
