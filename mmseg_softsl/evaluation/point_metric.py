"""The estimates of `softsl score`, as a metric."""

from __future__ import annotations

from typing import Any, Sequence

import numpy as np
from mmengine.evaluator import BaseMetric
from mmengine.logging import MessageHub, print_log
from mmseg.registry import METRICS

from ..data.points.table import Point
from ..data.training_record import POINTS_KEY
from ..datasets.point_dataset import ANSWERS
from .point_report import Scores, learned_note


@METRICS.register_module()
class PointMetric(BaseMetric):
    """`mIoU` and `mDice` in per cent, estimated from the answered points of a `PointDataset`.

    `mIoU_low` and `mIoU_high` are the ends of the 95% interval. The log has each class's scores.

    Args:
        output_dir, keep_results: Unused. mmseg's `test.py --out` passes them.
        collect_device, prefix: As in mmengine's `BaseMetric`.
    """

    default_prefix = ''  # as `IoUMetric` has none; mmengine warns of None

    def __init__(
        self,
        output_dir: str | None = None,
        keep_results: bool = False,
        collect_device: str = 'cpu',
        prefix: str | None = None,
    ) -> None:
        super().__init__(collect_device, prefix)

    def process(self, data_batch: Any, data_samples: Sequence[dict]) -> None:
        # One result for each sample, so that mmengine can drop those that the sampler repeated.
        for sample in data_samples:
            if ANSWERS not in sample:
                raise ValueError(
                    "PointMetric needs a dataset of points: dict(type='PointDataset', points=…)."
                )
            points, rows, columns = sample[ANSWERS]
            predicted = sample['pred_sem_seg']['data'][0].cpu().numpy()[rows, columns]
            self.results.append(list(zip(points, predicted.astype(int))))

    def compute_metrics(self, results: list[list[tuple]]) -> dict[str, float]:
        fields, predicted = zip(*(pair for sample in results for pair in sample))
        points = [Point(*each) for each in fields]  # mmengine has made plain tuples of them
        scores = Scores.of(points, np.array(predicted), self.dataset_meta['classes'])
        note = learned_note(points, MessageHub.get_current_instance().get_info(POINTS_KEY))
        lines = [f'From {len(points)} answered points:', scores.table(), *filter(None, [note])]
        print_log('\n'.join(lines), 'current')
        iou, dice = scores.means['iou'], scores.means['dice']
        metrics = dict(mIoU=iou.value, mIoU_low=iou.low, mIoU_high=iou.high, mDice=dice.value)
        return {name: round(value, 2) for name, value in metrics.items()}
