"""Prepares the data that a list of runs needs, and trains each in its own way."""

from __future__ import annotations

import argparse
from pathlib import Path

from . import frozen, thin, trained
from .cache import Cache
from .data import prepare
from .runs import Run, outcome, run_all

_TRAINERS = dict(cached=frozen.score, unet=thin.score, trained=trained.score, frozen=trained.score)


def _score(run: Run, data: Path, folder: Path) -> dict:
    return _TRAINERS[run.backbone](run, data, folder)


def complete(runs: list[Run], args: argparse.Namespace, workers: int = 1) -> tuple[Path, Path]:
    """Train those that are not finished. Returns the folders of the data and of the runs."""
    data, work = args.work_dir.resolve() / 'data', args.work_dir.resolve() / 'runs'
    waiting = [run for run in runs if outcome(run, work) is None]
    for dataset, labels in sorted({(run.dataset, run.labels) for run in waiting}):
        prepare(args.data, data, dataset, labels)
    # Before the runs, so that no two of them fill one cache.
    cached = {(r.dataset, r.side, r.labels, r.split) for r in waiting if r.backbone == 'cached'}
    for dataset, side, labels, split in cached:
        cache = Cache(data / dataset, side)
        cache.crops(), cache.labels(labels), cache.whole(split)
    run_all(_score, waiting, data, work, workers)
    return data, work
