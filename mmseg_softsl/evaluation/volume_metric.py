"""Scores of whole volumes, as medical benchmarks report them. `IoUMetric` pools all pixels."""

from __future__ import annotations

import csv
import io
import math
import zlib
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Iterable, Iterator, Sequence

import numpy as np
from mmengine.evaluator import BaseMetric
from mmengine.logging import print_log
from mmseg.registry import METRICS
from prettytable import PrettyTable

from ..data import UNLABELLED, ScribbleError
from ..data.imageio.volumes import Spacing
from ..data.regions import largest_components
from ..data.writing import write_atomically
from .scores import dice, hd95


@dataclass(frozen=True)
class _Slice:
    """Kept until all processes have finished, since one volume's slices are spread over them."""

    path: str
    index: int | None  # None for a flat image
    spacing: Spacing | None
    shape: tuple[int, ...]
    compressed: bytes  # the prediction and the truth

    def masks(self) -> np.ndarray:
        return np.frombuffer(zlib.decompress(self.compressed), np.uint8).reshape(2, *self.shape)


def _stacked(slices: list[_Slice]) -> np.ndarray:
    """2×Z×H×W, or 2×H×W for a flat image. A slice that the dataset left out is unlabelled."""
    indices = [each.index for each in slices if each.index is not None]
    if not indices and len(slices) == 1:
        return slices[0].masks()
    if len(set(indices)) < len(slices):
        raise ScribbleError(
            'VolumeMetric got several samples of it, and cannot tell their slices apart. End the '
            "pipeline with dict(type='PackScribbleInputs'), and list each image once.",
            path=slices[0].path,
        )
    masks = np.full((2, max(indices) + 1, *slices[0].shape), UNLABELLED, np.uint8)
    for each in slices:
        masks[:, each.index] = each.masks()
    return masks


def _steps(spacing: Spacing | None, axes: int) -> list[float] | None:
    """The spacing along the last so many axes, if the file states them all."""
    steps = [step for step in (spacing or ())[-axes:] if step is not None]
    return steps if len(steps) == axes else None


def _mean(values: Iterable[float]) -> float:
    known = [value for value in values if not math.isnan(value)]
    return float(np.mean(known)) if known else math.nan


@METRICS.register_module()
class VolumeMetric(BaseMetric):
    """`Dice` in per cent, and `HD95` if every file states its spacing.

    Each class is scored in each whole volume or 2-D image, at the mask's own size. The scores are
    averaged over the volumes, and then over the classes. A class that is in neither a volume's mask
    nor its prediction does not count there, and nor do unlabelled pixels.

    Args:
        largest_component: Also score each class's largest connected component alone, as
            `Dice_largest_component` and `HD95_largest_component`.
        background: The class that is not scored, or None to score all.
        output_dir: Where to write each volume's scores, as `volume_scores.csv`.
        keep_results: Unused. mmseg's `test.py --out` passes it with `output_dir`.
        collect_device, prefix: As in mmengine's `BaseMetric`.
    """

    default_prefix = ''  # as `IoUMetric` has none; mmengine warns of None

    def __init__(
        self,
        largest_component: bool = False,
        background: int | None = 0,
        output_dir: str | None = None,
        keep_results: bool = False,
        collect_device: str = 'cpu',
        prefix: str | None = None,
    ) -> None:
        super().__init__(collect_device, prefix)
        if background not in (None, *range(UNLABELLED)):
            raise ValueError(f"background must be a class's number or None, not {background!r}.")
        self.largest_component, self.background = largest_component, background
        self.output_dir = output_dir

    def process(self, data_batch: Any, data_samples: Sequence[dict]) -> None:
        if len(self.dataset_meta['classes']) > UNLABELLED:
            raise ValueError(f'VolumeMetric takes up to {UNLABELLED} classes. Use IoUMetric.')
        # One result for each sample, so that mmengine can drop those that the sampler repeated.
        for sample in data_samples:
            path = str(sample['img_path'])
            predicted = sample['pred_sem_seg']['data'][0].byte().cpu().numpy()
            truth = sample['gt_sem_seg']['data'][0].byte().cpu().numpy()
            if predicted.shape != truth.shape:
                raise ScribbleError(
                    f'its prediction is {predicted.shape}, and its mask {truth.shape}. In the '
                    'pipeline, load the mask after any resize, so that it keeps its own size.',
                    path=path,
                )
            compressed = zlib.compress(np.stack([predicted, truth]).tobytes(), 1)
            index, spacing = sample.get('slice'), sample.get('spacing')
            self.results.append(_Slice(path, index, spacing, truth.shape, compressed))

    def _rows(self, slices: list[_Slice]) -> Iterator[dict]:
        """The scores of one volume, for each class."""
        predicted, truth = _stacked(slices)
        steps, labelled = _steps(slices[0].spacing, truth.ndim), truth != UNLABELLED
        predictions = {'': predicted}
        if self.largest_component:
            dropped = UNLABELLED if self.background is None else self.background
            predictions['_largest_component'] = largest_components(predicted, dropped)
        for label, name in enumerate(self.dataset_meta['classes']):
            if label == self.background:
                continue
            row, expected = {'volume': slices[0].path, 'class': name}, truth == label
            for ending, prediction in predictions.items():
                found = (prediction == label) & labelled
                row[f'Dice{ending}'] = 100 * dice(found, expected)
                if steps is not None:
                    row[f'HD95{ending}'] = hd95(found, expected, steps)
            yield row

    def compute_metrics(self, results: list[_Slice]) -> dict[str, float]:
        volumes = defaultdict(list)
        for each in results:
            volumes[each.path].append(each)
        rows = [row for slices in volumes.values() for row in self._rows(slices)]
        if not rows:
            return {}
        scores = [key for key in list(rows[0])[2:] if all(key in row for row in rows)]
        table, by_class = PrettyTable(['Class', *scores]), []
        for name in dict.fromkeys(row['class'] for row in rows):
            own = [row for row in rows if row['class'] == name]
            by_class.append([_mean(row[key] for row in own) for key in scores])
            table.add_row([name, *np.round(by_class[-1], 2)])
        print_log(f'Means over {len(volumes)} volumes:\n{table}', 'current')
        if self.output_dir is not None:
            _write_rows(Path(self.output_dir, 'volume_scores.csv'), rows)
        return {key: round(_mean(means), 2) for key, means in zip(scores, zip(*by_class))}


def _write_rows(path: Path, rows: list[dict]) -> None:
    text = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(text, columns, lineterminator='\n')
    writer.writeheader()
    writer.writerows(rows)
    write_atomically(path, text.getvalue().encode())
    print_log(f"Each volume's scores are in {path}.", 'current')
