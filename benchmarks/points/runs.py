"""Training the planned model with and without points. Each run leaves a row and its predictions."""

from __future__ import annotations

import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mmengine.evaluator import BaseMetric
from mmseg.registry import METRICS
from sklearn.metrics import jaccard_score

from mmseg_softsl import Predictor, init, train
from mmseg_softsl.data import UNLABELLED, read_scribbles
from mmseg_softsl.data.points import table
from mmseg_softsl.data.points.sampling import PointSampler
from mmseg_softsl.data.training_record import point_use_in
from mmseg_softsl.data.writing import write_atomically, write_png
from mmseg_softsl.engine.checkpoints import read_checkpoint
from mmseg_softsl.utils.config_files import load_config

from ..accuracy.data import prepare

SEEDS, WRONG = range(3), 0.05
_PIXELS = 400_000  # of the validation masks, on which every run is scored


class DataSet(NamedTuple):
    classes: int
    labels: str = 'scribbles'  # a kind of `benchmarks.accuracy.data`
    counts: tuple[int, ...] = (300,)


SETS = dict(
    vessels=DataSet(2),
    cracks=DataSet(2),
    monuseg=DataSet(2),
    chase=DataSet(2),
    membranes=DataSet(2),
    dubai=DataSet(5),
    acdc=DataSet(4),
    voc21=DataSet(21, 'clicks', (300, 1000)),
    camvid=DataSet(11, counts=(300, 1000)),
)


class Run(NamedTuple):
    dataset: str
    method: str  # 'softsl', 'scribble_ce', 'clicks' (the points as scribbles), or 'full'
    points: int
    seed: int


def all_runs() -> list[Run]:
    """Full masks only give the scale of the gap, and have one seed."""
    runs = []
    for seed in SEEDS:
        for name, dataset in SETS.items():
            runs += [Run(name, 'softsl', count, seed) for count in (0, *dataset.counts)]
            runs.append(Run(name, 'scribble_ce', 0, seed))
            runs += [Run(name, m, dataset.counts[-1], seed) for m in ('scribble_ce', 'clicks')]
            runs.append(Run(name, 'full', 0, 0))
    return list(dict.fromkeys(runs))


@METRICS.register_module(force=True)
class SampledPixels(BaseMetric):
    """Saves the truth and the prediction at random pixels, which are the same for every model."""

    default_prefix = ''

    def __init__(self, path: str, share: float) -> None:
        super().__init__()
        self.path, self.share = path, share

    def process(self, data_batch: Any, data_samples: list[dict]) -> None:
        for sample in data_samples:
            masks = [sample[key]['data'].cpu().numpy() for key in ('gt_sem_seg', 'pred_sem_seg')]
            chosen = np.random.default_rng(len(self.results)).random(masks[0].shape) < self.share
            self.results.append([mask[chosen & (masks[0] != UNLABELLED)] for mask in masks])

    def compute_metrics(self, results: list) -> dict:
        np.save(self.path, np.concatenate(results, 1).astype(np.uint8))
        return dict(images=len(results))


@dataclass(frozen=True)
class Study:
    source: Path
    work_dir: Path
    steps: int  # the most for a backbone that trains; 0 leaves the plan's length

    def folder(self, run: Run) -> Path:
        return self.work_dir / f'steps_{self.steps}' / '-'.join(map(str, run))

    def finished(self, run: Run) -> dict | None:
        row = self.folder(run) / 'row.json'
        return json.loads(row.read_text()) if row.exists() else None

    def pixels(self, run: Run) -> np.ndarray:
        """The truth and the prediction."""
        return np.load(self.folder(run) / 'pixels.npy').astype(int)

    def _data(self, name: str, kind: str, split: str = 'train') -> Path:
        return self.work_dir / 'data' / name / kind / split

    def _config(self, name: str) -> Any:
        path, dataset = self.work_dir / f'{name}.py', SETS[name]
        if not path.exists():
            prepare(self.source, self.work_dir / 'data', name, dataset.labels)
            init(
                self._data(name, 'images'),
                self._data(name, dataset.labels),
                path,
                classes=[f'class_{n}' for n in range(dataset.classes)],
                val_images=self._data(name, 'images', 'val'),
                masks=self._data(name, 'masks', 'val'),
            )
        return load_config(path)

    def _table(self, name: str, count: int, seed: int) -> Path:
        """Every seed's points are drawn in one pass of the first model that had none."""
        first = Run(name, 'softsl', 0, 0)
        path = self.folder(first) / f'points_{count}_{seed}.csv'
        if path.exists():
            return path
        self.run(first)
        predictor = Predictor(self._config(name), next(self.folder(first).glob('iter_*.pth')))
        samplers = [PointSampler(SETS[name].counts[-1], np.random.default_rng(n)) for n in SEEDS]
        for image in sorted(self._data(name, 'images').iterdir()):
            mask = predictor(image).mask
            for sampler in samplers:
                sampler.add(image, mask)
        for number, sampler in enumerate(samplers):
            rows = [self._answered(name, drawn, sampler.rng) for drawn in sampler.draw()]
            for each in SETS[name].counts:  # the first rows are a fair sample too
                content = table.as_csv(rows[:each])
                write_atomically(path.with_name(f'points_{each}_{number}.csv'), content)
        return path

    def _answered(self, name: str, drawn: Any, rng: np.random.Generator) -> dict:
        """A wrong answer is any other class."""
        (image, x, y, weight), classes = drawn, SETS[name].classes
        label = int(read_scribbles(self._data(name, 'masks') / f'{image.stem}.png')[y, x])
        given = (label + rng.integers(1, classes)) % classes if rng.random() < WRONG else label
        row = table.row_of(table.Point(image, None, x, y, weight), image.name, str(image.parent))
        return {**row, 'class': table.CANNOT_TELL if label == UNLABELLED else f'class_{given}'}

    def _with_clicks(self, run: Run, classes: list[str]) -> Path:
        """The scribbles, and each answer as a click of 3×3 pixels."""
        points = table.read_points(self._table(run.dataset, *run[2:]), classes).answered()
        folder = self.folder(run) / 'scribbles'
        for path in self._data(run.dataset, SETS[run.dataset].labels).iterdir():
            labels = read_scribbles(path).copy()
            for image, _, x, y, _, label in points:
                if image.stem == path.stem:
                    labels[max(y - 1, 0) : y + 2, max(x - 1, 0) : x + 2] = label
            write_png(folder / path.name, labels)
        return folder

    def _config_of(self, run: Run) -> Any:
        config = self._config(run.dataset)
        # From full masks, a class of 2% is not found in a short run, which would leave no gap.
        whole = run[:2] == ('cracks', 'full') or 'feature_cache' in config.default_hooks
        if self.steps and not whole:
            config.train_cfg.update(max_iters=self.steps, val_interval=self.steps)
        config.randomness = dict(seed=run.seed)
        masks = self._data(run.dataset, 'masks', 'val').iterdir()
        share = _PIXELS / sum(read_scribbles(path).size for path in masks)
        path = str(self.folder(run) / 'pixels.npy')
        config.val_evaluator = dict(type='SampledPixels', path=path, share=share)
        folders = config.train_dataloader.dataset.data_prefix
        if run.method in ('scribble_ce', 'full'):
            config.model.decode_head.loss_decode = dict(type='ScribbleLoss')
        if run.method == 'full':
            folders.seg_map_path = str(self._data(run.dataset, 'masks'))
        elif run.method == 'clicks':
            folders.seg_map_path = str(self._with_clicks(run, config.classes))
        elif run.points:
            points = str(self._table(run.dataset, *run[2:]))
            config.custom_hooks = [dict(type='ClassSizeHook', points=points)]
        return config

    def run(self, run: Run) -> dict:
        """A finished run is not repeated, and an interrupted one starts again."""
        row = self.finished(run)
        if row:
            return row
        shutil.rmtree(self.folder(run), ignore_errors=True)
        result = train(self._config_of(run), self.folder(run))
        assert result.checkpoint
        truth, predicted = self.pixels(run)
        ious = 100 * jaccard_score(truth, predicted, average=None)
        use = point_use_in(read_checkpoint(result.checkpoint))
        row = dict(
            run._asdict(),
            miou=round(ious[1] if len(ious) == 2 else ious.mean(), 2),
            steps=result.iterations,
            size=round(np.count_nonzero(predicted) / np.count_nonzero(truth), 2),  # of classes 1…
            optimism=round(use.optimism, 2) if use and use.optimism is not None else '',
        )
        write_atomically(self.folder(run) / 'row.json', json.dumps(row).encode())
        if run[1:] != ('softsl', 0, 0):
            result.checkpoint.unlink()
        return row
