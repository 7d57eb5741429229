"""Every run of the study, and the queue that trains those which the results lack."""

from __future__ import annotations

import logging
import multiprocessing
import warnings
from pathlib import Path
from typing import Iterable, Iterator, NamedTuple, Sequence

import cv2
import torch
from filelock import FileLock
from mmengine.logging import MMLogger

from ..results import merged, read_csv, write_csv
from . import training
from .methods import OLD, PARTS, RATIOS, build_loss
from .sets import SETS, Store

STEPS, LONG = 300, 900
SEEDS = range(3)
BACKBONES = 'cnn', 'dinov2'


class Row(NamedTuple):
    dataset: str
    strokes: str
    backbone: str


ROWS = [Row(name, style, b) for name in SETS for style in SETS[name].styles for b in BACKBONES]
# `shrink` and the parts of 0.3's default are measured on these: each set in its first style.
PART_ROWS = [row for row in ROWS if row.strokes == SETS[row.dataset].styles[0]]


class Run(NamedTuple):
    dataset: str
    strokes: str
    backbone: str
    method: str  # ends in '@long' for a long run, so that grouping by method is safe
    seed: int

    @classmethod
    def of(cls, row: Row, method: str, seed: int) -> Run:
        """Full masks are the same run for every style of strokes."""
        strokes = 'masks' if method == 'full' else row.strokes
        return cls(row.dataset, strokes, row.backbone, method, seed)

    @property
    def steps(self) -> int:
        """Full masks have more to teach, and so get the long schedule."""
        return LONG if self.method.endswith(('@long', 'full')) else STEPS


def all_runs() -> list[Run]:
    def grid(rows: Iterable[Row], *methods: str) -> list[Run]:
        return [Run.of(row, method, seed) for seed in SEEDS for row in rows for method in methods]

    own, old = ([f'{loss}-{part}' for part in PARTS[loss]] for loss in ('softsl', OLD))
    runs = grid(ROWS, 'scribble_ce', 'softsl', 'full', OLD, 'paper')
    runs += grid(ROWS, 'scribble_ce@long', 'softsl@long', *RATIOS, *own)
    runs += grid(PART_ROWS, 'shrink', *old)
    return list(dict.fromkeys(runs))


def read_results(path: Path) -> dict[Run, dict]:
    return {Run(*(line[field] for field in Run._fields)): line for line in read_csv(path)}


def _record(path: Path, run: Run, scores: dict) -> None:
    """Several queues may write to one file."""
    areas = ' '.join(map(str, scores['areas']))
    with FileLock(f'{path}.lock'):
        row = dict(run._asdict(), miou=scores['miou'], steps=run.steps, areas=areas)
        write_csv(path.with_suffix('.part'), merged(path, [row], Run._fields))
        path.with_suffix('.part').replace(path)


def _train(job: tuple[Run, Store]) -> tuple[Run, dict]:
    run, store = job
    loss = build_loss(run.method.partition('@')[0], run.steps)
    network = training.train(store, run.strokes, run.backbone, loss, run.steps, run.seed)
    return run, training.score(store, network)


def _prepare(jobs: Sequence[tuple[Run, Store]]) -> None:
    """Fill the stores, and load the kernels, once and not in each forked process."""
    for store, strokes in dict.fromkeys((store, run.strokes) for run, store in jobs):
        for split, style in ('train', strokes), ('val', 'masks'):
            store.images(split), store.tokens(split), store.labels(split, style)
    for run, store in {SETS[run.dataset].classes: (run, store) for run, store in jobs}.values():
        training.train(store, run.strokes, run.backbone, build_loss('softsl', 0), 1, 0)


def complete(
    runs: Iterable[Run], source: Path, folder: Path, results: Path, workers: int
) -> Iterator[tuple[Run, dict]]:
    """Train the runs that `results` lacks, on one thread each, and add them to it."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(0)
    warnings.simplefilter('ignore')
    MMLogger.get_current_instance().setLevel(logging.ERROR)
    done = read_results(results)
    jobs = [(run, Store(run.dataset, source, folder)) for run in runs if run not in done]
    _prepare(jobs)
    with multiprocessing.get_context('fork').Pool(workers, maxtasksperchild=1) as pool:
        for run, scores in pool.imap_unordered(_train, jobs):
            _record(results, run, scores)
            yield run, scores
