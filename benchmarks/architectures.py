"""Trains the paper's two architectures on `voc21` through tools/train.py, shrunk for a CPU.

A finished run is not repeated, and an interrupted one starts again. A changed config starts a new
run; after a change to the code, give a new --work-dir. See docs/paper.md.
"""

from __future__ import annotations

import argparse
import json
import os
import re
import subprocess
import sys
import zlib
from pathlib import Path
from statistics import mean
from typing import NamedTuple, Sequence

from mmengine.config import Config, DictAction

from mmseg_softsl.data.writing import write_atomically
from mmseg_softsl.engine.amp import has_bfloat16
from mmseg_softsl.locations import CONFIGS

from . import results
from .accuracy.data import prepare

TRAIN = Path(__file__).resolve().parents[1] / 'tools/train.py'
# For each: its title, and its config in configs/study/.
ARCHITECTURES = dict(
    vit_linear=('ViT-B/16, linear', 'vit-b16_linear_voc21.py'),
    deeplabv3plus=('DeepLabV3+ R50', 'deeplabv3plus_r50_voc21.py'),
)
FOLDERS = dict(strokes='strokes_0.03', clicks='clicks', masks='masks')
# For each: its title, and the loss that replaces the config's own, which is the paper's.
METHODS = dict(
    scribble_ce=('scribbles alone', dict(type='ScribbleLoss')),
    paper=("the paper's problem", None),
    softsl=('the default loss', dict(type='SoftSelfLabelingLoss')),
    full=('full masks', dict(type='CrossEntropyLoss', avg_non_ignore=True)),
)
LOST = 1.0  # the IoU below which a class is lost


class Run(NamedTuple):
    architecture: str
    labels: str
    method: str
    seed: int


def configure(run: Run, data: Path, options: dict) -> Config:
    config = Config.fromfile(CONFIGS / 'study' / ARCHITECTURES[run.architecture][1])
    loss, training = METHODS[run.method][1], config.train_dataloader.dataset
    if loss:
        config.model.decode_head.loss_decode = loss
    training.data_prefix.seg_map_path = f'{FOLDERS[run.labels]}/train'
    if run.labels == 'masks':  # as in the `_full` configs
        training.pipeline[2].resize_type, training.pipeline[3].type = 'Resize', 'RandomCrop'
    for split in 'train', 'val', 'test':
        config[f'{split}_dataloader'].dataset.data_root = str(data)
    config.randomness = dict(seed=run.seed)
    config.val_cfg.fp16 = has_bfloat16()  # on a CPU, mmengine takes this to mean bfloat16
    config.default_hooks.checkpoint.update(interval=-1, save_last=False)
    config.merge_from_dict(options)
    config.train_cfg.val_interval = config.train_cfg.max_iters
    return config


def read_log(log: str) -> dict:
    """The scores of the one validation. A class that `val` lacks has no IoU, and is left out."""
    ious = [float(iou) for iou in re.findall(r'^\| +\w+ +\| +([\d.]+) +\|', log, re.MULTILINE)]
    miou = float(re.findall(r' mIoU: ([\d.]+)', log)[-1])
    return dict(miou=miou, lost=sum(iou < LOST for iou in ious), least_iou=min(ious))


def _children_cpu_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def measure(run: Run, config: Config, work: Path) -> dict:
    digest = zlib.crc32(repr(config.to_dict()).encode())
    folder = work / f'{"-".join(map(str, run))}-{digest:08x}'
    if not (folder / 'row.json').exists():
        folder.mkdir(parents=True, exist_ok=True)
        config.dump(folder / 'child.py')
        command = [sys.executable, TRAIN, folder / 'child.py', '--work-dir', folder]
        log, start = folder / 'train.log', _children_cpu_seconds()
        with log.open('wb') as file:
            if subprocess.run(list(map(str, command)), stdout=file, stderr=file).returncode:
                raise SystemExit(f'Training failed. See {log}.')
        row = dict(run._asdict(), **read_log(log.read_text('utf-8', 'replace')))
        minutes = round((_children_cpu_seconds() - start) / 60, 1)
        row.update(iterations=config.train_cfg.max_iters, cpu_minutes=minutes)
        write_atomically(folder / 'row.json', json.dumps(row).encode())
    return json.loads((folder / 'row.json').read_text())


def table(rows: list[dict]) -> str:
    def of(*run: str) -> list[dict]:
        return [row for row in rows if (row['architecture'], row['labels'], row['method']) == run]

    def cell(architecture: str, labels: str, method: str) -> str:
        full = of(architecture, 'masks', 'full')
        own = full if method == 'full' else of(architecture, labels, method)
        if not own:
            return 'not run'
        miou, lost = mean(row['miou'] for row in own), max(row['lost'] for row in own)
        notes = [f'{lost} lost'] if lost else []
        if full and method != 'full':
            notes.insert(0, f'{miou / mean(row["miou"] for row in full):.0%}')
        return f'{miou:.1f}' + (f' ({", ".join(notes)})' if notes else '')

    lines = [
        [title, labels, *(cell(architecture, labels, method) for method in METHODS)]
        for architecture, (title, _) in ARCHITECTURES.items()
        for labels in ('strokes', 'clicks')
    ]
    return results.table(['mIoU', 'labels', *(title for title, _ in METHODS.values())], lines)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser('python -m benchmarks.architectures', description=__doc__)
    add = parser.add_argument
    add('--data', type=Path, default=Path('data'), help='the folder that holds voc21')
    add('--work-dir', type=Path, default=Path('work_dirs/architectures'))
    add('--architectures', nargs='+', choices=list(ARCHITECTURES), default=list(ARCHITECTURES))
    add('--labels', nargs='+', choices=['strokes', 'clicks'], default=['strokes', 'clicks'])
    add('--methods', nargs='+', choices=list(METHODS), default=list(METHODS))
    add('--seeds', nargs='+', type=int, default=[0])
    add('--cfg-options', nargs='+', action=DictAction, default={}, help='try; record nothing')
    args = parser.parse_args(argv)
    if not (args.data / 'voc21').is_dir():
        parser.error(f'{args.data / "voc21"} is missing. Correct --data.')
    runs = [
        Run(architecture, labels, method, seed)
        for seed in args.seeds
        for architecture in args.architectures
        for method in args.methods
        for labels in (['masks'] if method == 'full' else args.labels)
    ]
    work, path = args.work_dir.resolve(), results.RESULTS / 'architectures.csv'
    for labels in {run.labels for run in runs}:
        prepare(args.data, work / 'data', 'voc21', FOLDERS[labels])
    for run in runs:
        row = measure(run, configure(run, work / 'data/voc21', args.cfg_options), work)
        print(row, flush=True)
        if not args.cfg_options:
            rows = results.merged(path, [row], Run._fields)
            results.write_csv(path, rows)
            results.fill(results.DOCS / 'paper.md', 'architectures', table(rows))


if __name__ == '__main__':
    main()
