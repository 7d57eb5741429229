"""Trains the model zoo, or what is left of it, and scores each run's last checkpoint."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Sequence

import cv2
import torch
from filelock import FileLock
from mmengine.config import DictAction

from mmseg_softsl import compat

from .. import results
from . import report
from .runs import DATASETS, METHODS, NETWORK, SEEDS, ZOO, Run, configure, score, train

CHECKOUT = Path(__file__).resolve().parents[2]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser('python -m benchmarks.published', description=__doc__)
    add = parser.add_argument
    add('--data', type=Path, default=Path('data'), help='holds the clones CycleMix and WSL4MIS')
    add('--work-dir', type=Path, default=Path('work_dirs/published'))
    add('--datasets', nargs='+', choices=list(DATASETS), default=list(DATASETS))
    add('--methods', nargs='+', choices=list(METHODS), default=list(METHODS))
    add('--seeds', nargs='+', type=int, help='default: 0 1 2 for softsl, and 0 for the others')
    add('--test', action='store_true', help='score the test split, not val, and publish the table')
    add('--no-flips', action='store_true', help='score without flips at test time')
    add('--cfg-options', nargs='+', action=DictAction, default={}, help="as in mmseg's train.py")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    parser = _parser()
    args = parser.parse_args(argv)
    trial = args.cfg_options or args.no_flips
    if args.test and trial:
        parser.error('--test scores the shipped settings alone. Try other ones without it.')
    runs = [
        Run(dataset, method, seed)
        for dataset, method in ZOO
        if dataset in args.datasets and method in args.methods
        for seed in args.seeds or SEEDS[method]
    ]
    if not runs:
        parser.error('MSCMRseg has no full masks to train on. Choose another method or dataset.')
    split = 'test' if args.test else 'val'
    data, work = args.data.resolve(), args.work_dir.resolve()
    configs = {run: configure(run, data, work, args.cfg_options) for run in runs}
    for config in configs.values():
        if not Path(root := config.train_dataloader.dataset.data_root).is_dir():
            parser.error(f'{root} is missing. Correct --data; docs/zoo.md tells where to get it.')

    path = CHECKOUT / 'benchmarks/results' / ('published.csv' if args.test else 'published_val.csv')
    rows = []
    for run, config in configs.items():
        scores = score(config, train(config), split, not args.no_flips)
        rows.append(dict(network=NETWORK, **run._asdict(), **scores))
        print(rows[-1], flush=True)
        if trial:
            continue
        with FileLock(work / 'results.lock'):  # other processes may be at other runs
            so_far = results.merged(path, rows, ['network', *Run._fields])
            results.write_csv(path, so_far)
            if args.test:
                report.publish(so_far, CHECKOUT)
    print(report.table(rows, split))


if __name__ == '__main__':
    compat.silence_noise()
    torch.set_num_threads(1)  # threads that wait would count as CPU time
    cv2.setNumThreads(0)
    main()
