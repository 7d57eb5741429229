"""One run of the study, and a queue of them."""

from __future__ import annotations

import json
import multiprocessing
import time
import zlib
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, Callable

import cv2
import torch

from mmseg_softsl.data.writing import write_atomically

from .cache import SIDE

STEPS = 400
SCRIBBLE_CE = dict(type='ScribbleLoss')


@dataclass(frozen=True)
class Run:
    dataset: str
    method: str
    loss: dict = field(hash=False)
    seed: int = 0
    fold: int | None = None  # this part of the training split is not trained on
    split: str = 'val'  # to score on; under 'train', that fold alone
    labels: str = 'scribbles'
    steps: int = STEPS
    side: int = SIDE
    lr: float = 0.02  # of the head; a backbone that trains takes a tenth
    backbone: str = 'cached'  # or 'unet'; or, under the Runner, 'trained' or 'frozen'

    @property
    def name(self) -> str:
        scored_on = self.split if self.fold is None else f'{self.split}{self.fold}'
        setting = self.backbone, self.labels, self.steps, self.side, self.lr, scored_on
        options = f'{zlib.crc32(repr(self.loss).encode()):x}'
        return '-'.join(map(str, (self.dataset, *setting, self.method, options, self.seed)))


def outcome(run: Run, work: Path) -> dict | None:
    """`miou` and more, if the run has finished."""
    path = work / run.name / 'outcome.json'
    return json.loads(path.read_text()) if path.exists() else None


Trainer = Callable[[Run, Path, Path], dict]


def _work(train: Trainer, run: Run, data: Path, work: Path) -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(0)
    folder = work / run.name
    folder.mkdir(parents=True, exist_ok=True)
    found = dict(train(run, data, folder), cpu_seconds=round(time.process_time()))
    write_atomically(folder / 'outcome.json', json.dumps(found).encode())


def run_all(train: Trainer, runs: list[Run], data: Path, work: Path, workers: int) -> None:
    """Train what is not finished. Forking spares each run the imports."""
    waiting = list(dict.fromkeys(runs))
    active: dict[Run, Any] = {}
    while waiting or active:
        if waiting and len(active) < workers:
            run = waiting.pop(0)
            if outcome(run, work) is None:
                fork = multiprocessing.get_context('fork')
                active[run] = fork.Process(target=_work, args=(train, run, data, work))
                active[run].start()
            continue
        finished = wait([process.sentinel for process in active.values()])
        for run in [run for run, process in active.items() if process.sentinel in finished]:
            active.pop(run).join()
            miou = (outcome(run, work) or {}).get('miou', 'FAILED')
            print(time.strftime('%X'), run.name, miou, f'({len(waiting)} wait)', flush=True)
