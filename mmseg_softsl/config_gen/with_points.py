"""What answered points add to a config that `init` writes."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Sequence

from ..data.points.table import read_points
from .source import path_from


def point_entries(
    config: dict, points: str | os.PathLike, out: Path, classes: Sequence[str], images: Path
) -> dict:
    """The entries to update a `starter_config` with. A table without answers is refused.

    Without masks, the points also score the run. They do not choose its best checkpoint, since
    the same answers set the sizes, and only the last checkpoint has its final ones.

    Args:
        out: Where the config will lie.
        images: The folder of the training images.
    """
    read_points(points, classes, [images]).answered()
    training = config['train_dataloader']['dataset']
    place = dict(points=path_from(out, Path(points)), data_root=training['data_root'])
    hook = dict(type='ClassSizeHook', **place)
    entries: dict = dict(custom_hooks=[*(config.get('custom_hooks') or ()), hook])
    if config.get('val_dataloader') is None:
        dataset = dict(
            type='PointDataset',
            **place,
            data_prefix=dict(img_path=training['data_prefix']['img_path']),
            metainfo=training['metainfo'],
            pipeline=config['test_pipeline'],
        )
        sampler = dict(type='DefaultSampler', shuffle=False)
        entries.update(
            val_cfg=dict(type='ValLoop'),
            val_dataloader=dict(batch_size=1, num_workers=0, sampler=sampler, dataset=dataset),
            val_evaluator=dict(type='PointMetric'),
        )
    return entries
