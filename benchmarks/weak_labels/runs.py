"""Every run of the study. All share one feature cache, and are scored by their own validation."""

from __future__ import annotations

import json
import os
import shutil
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS
from PIL import Image

import mmseg_softsl
from mmseg_softsl.data.writing import write_atomically
from mmseg_softsl.utils.config_files import load_config

from .labels import Folder, corrected

SEEDS, ROUNDS = range(3), 3
BOX_SETS, BOX_LABELS = ('voc21', 'cracks', 'monuseg'), ('filled', 'boxes', 'masks')
MIXED_SETS, MIXED_LABELS = ('voc21', 'voc_sample', 'dubai'), ('scribbles', 'tenth', 'mixed')
ROUND_LABELS = (*(f'round_{n + 1}' for n in range(ROUNDS)), 'all_strokes')
_LABELS = 'train_dataloader.dataset.data_prefix.seg_map_path'


class Run(NamedTuple):
    dataset: str
    labels: str
    seed: int


def all_runs() -> list[Run]:
    grids = (BOX_SETS, BOX_LABELS), (MIXED_SETS, MIXED_LABELS), (MIXED_SETS, ROUND_LABELS)
    return [
        Run(name, labels, seed)
        for seed in SEEDS
        for names, kinds in grids
        for name in names
        for labels in kinds
    ]


@HOOKS.register_module()
class StepClockHook(Hook):
    """The CPU time at which the latest training step ended, so that scoring is not counted."""

    latest = 0.0

    def after_train_iter(self, *args: Any, **kwargs: Any) -> None:
        StepClockHook.latest = time.process_time()


class Study:
    def __init__(self, source: Path, work_dir: Path, steps: int | None = None) -> None:
        self.source, self.work_dir, self.steps = source, work_dir, steps
        self.runs = work_dir / f'runs_{steps or "whole"}'
        os.environ['SOFTSL_CACHE'] = str(work_dir / 'cache')

    def _place(self, run: Run) -> Path:
        return self.runs / '-'.join(map(str, run))

    def finished(self, run: Run) -> dict | None:
        row = self._place(run) / 'row.json'
        return json.loads(row.read_text()) if row.exists() else None

    def _config(self, folder: Folder, kind: str) -> Path:
        """What `init` writes for the set's 'boxes' or 'scribbles'."""
        path, root = self.runs / f'{folder.name}-{kind}.py', folder.root
        if not path.exists():
            labels = folder.boxes() if kind == 'boxes' else folder.labels(kind, 0)
            options = dict(masks=root / 'masks/val', val_images=root / 'images/val')
            given: dict = dict(options, classes=folder.classes, steps=self.steps, **{kind: labels})
            mmseg_softsl.init(root / 'images/train', out=path, **given)
        return path

    def _with_labels(self, folder: Folder, plan: str, labels: Path) -> Any:
        """The config of that plan, on label images."""
        config = load_config(self._config(folder, plan), {_LABELS: str(labels)})
        dataset = config.train_dataloader.dataset
        for option in 'unboxed', 'box_fill':
            dataset.pop(option, None)
        dataset.data_prefix.pop('box_path', None)
        dataset.update(type='ScribbleDataset', unscribbled='ignore')
        return config

    def _predictions(self, folder: Folder, run: Run, images: list[Path]) -> Path:
        """Of a finished run on these training images, through a validation on cached features."""
        config, out = load_config(self._config(folder, 'scribbles')), self._place(run) / 'predicted'
        write_atomically(out / 'images.txt', '\n'.join(each.name for each in images).encode())
        config.val_dataloader.dataset.update(
            ann_file=str(out / 'images.txt'),
            data_prefix=dict(
                img_path=str(folder.root / 'images/train'),
                seg_map_path=str(folder.root / 'masks/train'),
            ),
        )
        config.val_evaluator = dict(type='IoUMetric', output_dir=str(out))
        config.update(work_dir=str(out), load_from=str(self._checkpoint(run)), log_level='ERROR')
        config.visualizer.pop('name', None)
        runner = Runner.from_cfg(config)
        runner.load_or_resume()
        for hook in runner.hooks:
            if isinstance(hook, mmseg_softsl.FeatureCacheHook):
                hook.before_train(runner)
        runner.val()
        return out

    def _checkpoint(self, run: Run) -> Path:
        return self.runs / self.complete(run)['checkpoint']

    def _corrections(self, folder: Folder, run: Run, number: int) -> tuple[Path, Run]:
        """The strokes of a round, which corrects a third of the images; and the run before it."""
        before = run._replace(labels=f'round_{number - 1}' if number > 1 else 'scribbles')
        own, earlier = (f'{self.runs.name}/round_{n}_{run.seed}' for n in (number, number - 1))
        chosen = folder.images[number - 1 :: ROUNDS]
        predicted = self._predictions(folder, before, chosen)

        def strokes(_: int, image: Path) -> np.ndarray:
            old = folder.read(earlier if number > 1 else 'scribbles', image)
            if image not in chosen:
                return old
            found = np.array(Image.open(predicted / f'{image.stem}.png'))
            return corrected(old, folder.read('masks', image), found, f'{own}/{image.stem}')

        return folder.written(own, strokes), before

    def complete(self, run: Run) -> dict:
        """A finished run is not repeated, and an interrupted one starts again."""
        row, place = self.finished(run), self._place(run)
        if row:
            return row
        shutil.rmtree(place, ignore_errors=True)
        folder = Folder.prepared(run.dataset, self.source, self.work_dir)
        if run.labels == 'boxes':
            config = load_config(self._config(folder, 'boxes'))
        elif run.labels in BOX_LABELS:
            config = self._with_labels(folder, 'boxes', folder.labels(run.labels, run.seed))
        elif run.labels in MIXED_LABELS:
            config = self._with_labels(folder, 'scribbles', folder.labels(run.labels, run.seed))
        elif run.labels == 'all_strokes':
            self.complete(run._replace(labels=f'round_{ROUNDS}'))
            final = folder.root / self.runs.name / f'round_{ROUNDS}_{run.seed}' / 'train'
            config = self._with_labels(folder, 'scribbles', final)
        else:
            strokes, before = self._corrections(folder, run, ROUND_LABELS.index(run.labels) + 1)
            config = self._with_labels(folder, 'scribbles', strokes)
            place.mkdir()
            os.link(self._checkpoint(before), place / self._checkpoint(before).name)
        config.update(randomness=dict(seed=run.seed), custom_hooks=[dict(type='StepClockHook')])
        start = time.process_time()
        result = mmseg_softsl.train(config, place, carry_on=run.labels.startswith('round'))
        assert result.checkpoint
        row = dict(
            run._asdict(),
            miou=round(result.scores['mIoU'], 2),
            backbone=config.model.backbone.type,
            steps=result.iterations,
            train_seconds=round(StepClockHook.latest - start),
            checkpoint=result.checkpoint.relative_to(self.runs).as_posix(),
        )
        write_atomically(place / 'row.json', json.dumps(row).encode())
        return row
