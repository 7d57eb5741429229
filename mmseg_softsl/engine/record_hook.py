"""The hook that records what a model is trained on, and holds validation and testing to that."""

from __future__ import annotations

import contextlib
import logging
import math
from typing import Any, Iterator

import numpy as np
from mmengine.dataset import Compose
from mmengine.hooks import Hook
from mmengine.logging import print_log
from mmseg.registry import HOOKS

from .. import compat
from ..data import orientation
from ..data.errors import counted, noting
from ..data.imageio.suffixes import is_array_file
from ..data.training_record import KEY, Grid, TrainingRecord, check_classes, grid_of, record_in
from ..datasets.training_frame import (
    TrainingFrame,
    all_steps,
    header_geometry,
    is_flat,
    is_resizing,
    orient,
    resized_size,
    values_of,
    window_in,
)
from ..datasets.transforms.loading import LoadImage
from ..utils.configs import inference_pipeline

_SAMPLES, _MOST_PIXELS = 16, 50e6  # that are measured


def leaf_sets(dataset: Any) -> Iterator[Any]:
    """The built datasets within any wrappers, as far as their pipelines begin with a loader."""
    inner = getattr(dataset, 'datasets', [dataset.dataset] if hasattr(dataset, 'dataset') else [])
    for each in inner:
        yield from leaf_sets(each)
    steps = getattr(getattr(dataset, 'pipeline', None), 'transforms', None)
    if not inner and steps and type(steps[0]).__name__.startswith('Load'):
        yield dataset


def _scans(dataset: Any) -> Iterator[np.ndarray]:
    """The directions of each of its files that states them."""
    loader = dataset.pipeline.transforms[0]
    if not isinstance(loader, LoadImage):
        return
    samples = map(dataset.get_data_info, range(len(dataset)))
    for path, sliced in {each['img_path']: 'slice' in each for each in samples}.items():
        volume = loader.open(path, sliced) if is_array_file(path) else None
        directions = orientation.directions_of(volume)
        if directions is not None:
            yield directions


def _loaded_samples(datasets: list[Any]) -> Iterator[dict]:
    """Evenly spread over the datasets, and as their loaders leave them. No chance is involved."""
    ends, pixels = np.cumsum([len(each) for each in datasets]), 0
    for place in np.unique(np.linspace(0, ends[-1], 2 * _SAMPLES + 1)[1::2].astype(int)):
        number = int(np.searchsorted(ends, place, 'right'))
        dataset = datasets[number]
        sample = dataset.get_data_info(int(place - ends[number]) + len(dataset))
        try:
            loaded = dataset.pipeline.transforms[0](sample)
        except Exception:  # training itself says what is wrong with the file
            continue
        if is_flat(loaded):
            pixels += math.prod(loaded['ori_shape'])
            yield loaded
        if pixels > _MOST_PIXELS:
            return


def _test_scale(config: Any, grids: list[Grid]) -> float | None:
    with contextlib.suppress(Exception):  # training does not need a test pipeline that works
        steps = list(filter(is_resizing, Compose(inference_pipeline(config)).transforms))
        factors = [np.divide(resized_size(steps, grid), grid.size) for grid in grids]
        return float(np.median(factors)) if factors else None
    return None


def _measure(runner: Any, datasets: list[Any], directions: np.ndarray | None) -> TrainingRecord:
    values, grids = [], []
    with noting([]):  # training itself gives the files' warnings
        for loaded in _loaded_samples(datasets):
            values.append(values_of(loaded))
            grids.append(grid_of(loaded, header_geometry(loaded)))
    ranges = [extremes for _, _, extremes in values if extremes]
    grids = list(dict.fromkeys(grids))
    return TrainingRecord(
        classes=list(map(str, datasets[0].metainfo.get('classes') or ())),
        bands=sorted({bands for bands, _, extremes in values if extremes}),
        depths=sorted({depth for _, depth, _ in values}),
        intensity=[min(map(min, ranges)), max(map(max, ranges))] if ranges else [],
        window=window_in(datasets[0].pipeline.transforms),
        grids=grids,
        scale=_test_scale(runner.cfg, grids),
        orientation=None if directions is None else directions.tolist(),
    )


@HOOKS.register_module()
class TrainingRecordHook(Hook):
    """Records in each checkpoint what the model was trained on, and holds testing to that.

    Training scans that are stored in several orientations are all turned to the commonest.
    `softsl train` and `softsl test` add this hook. For another script, list it in `custom_hooks`.
    """

    priority = 'HIGHEST'  # so that any hook that reads the samples finds them turned

    def __init__(self) -> None:
        self.record: TrainingRecord | None = None
        self._loaded: dict = {}  # the `meta` of the checkpoint that the model was loaded from

    def after_load_checkpoint(self, runner: Any, checkpoint: dict) -> None:
        self._loaded = dict(meta=checkpoint.get('meta', {}))
        self.record = record_in(checkpoint)

    def before_train(self, runner: Any) -> None:
        # A resumed run keeps its orientation, even if files have been added since.
        resumed = self.record.directions if self.record and runner.iter else None
        datasets = list(leaf_sets(runner.train_dataloader.dataset))
        loaded, self._loaded, self.record = self._loaded, {}, None
        if not datasets:
            return
        if runner.iter:  # a model that is only fine-tuned may well get other classes
            check_classes(loaded, datasets[0].metainfo.get('classes'))
        scans = [directions for dataset in datasets for directions in _scans(dataset)]
        directions = orientation.commonest(scans) if scans and resumed is None else resumed
        if directions is not None:
            self._align(runner, datasets, scans, directions)
        self.record = _measure(runner, datasets, directions)

    def _align(self, runner: Any, datasets: list, scans: list, directions: np.ndarray) -> None:
        turned = sum(any(orientation.turn_towards(each, directions)) for each in scans)
        across = sum(not orientation.in_same_plane(each, directions) for each in scans)
        usual = f'Most training scans have {orientation.describe(directions)}.'
        if turned:
            for dataset in datasets:
                orient(dataset.pipeline.transforms, directions)
            compat.restart_data_workers(runner.train_loop)
            print_log(f'{usual} Turning {counted(turned, "other")} to match.', 'current')
        if across:
            cure = 'Reslice them and their labels, unless the model is to learn both planes.'
            news = f'{usual} Scans in another plane: {across}. {cure}'
            print_log(news, 'current', logging.WARNING)

    def before_save_checkpoint(self, runner: Any, checkpoint: dict) -> None:
        if self.record is not None:
            checkpoint['meta'][KEY] = self.record.as_dict()

    def before_val(self, runner: Any) -> None:
        self.fit(runner.val_dataloader.dataset, strict=False)  # a refusal would end the training

    def before_test(self, runner: Any) -> None:
        dataset = runner.test_dataloader.dataset
        check_classes(self._loaded, getattr(dataset, 'metainfo', {}).get('classes'))
        self.fit(dataset, strict=True)

    def fit(self, whole: Any, strict: bool) -> None:
        """Have a dataset's pipeline check, turn and resize its images as the record asks."""
        if self.record is None:
            return
        for dataset in leaf_sets(whole):
            loader, *later = dataset.pipeline.transforms
            if any(isinstance(getattr(step, '__self__', None), TrainingFrame) for step in later):
                continue  # an earlier validation has done it
            orient(dataset.pipeline.transforms, self.record.directions)
            frame = TrainingFrame(self.record, later, strict=strict, has_options=False)
            # Test-time augmentation may resize too, and then its scales are left as they are.
            if not any(map(is_resizing, set(all_steps(later)) - set(later))):
                later = frame.with_resize(later)
            dataset.pipeline.transforms = [loader, frame.check, *later]
            if getattr(dataset, 'cache', None):  # which holds the transforms as they were
                dataset.cache = None
