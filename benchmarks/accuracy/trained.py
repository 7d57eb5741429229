"""A run as a user makes it: a config, tools/train.py and mmseg's Runner."""

from __future__ import annotations

import json
import os
import runpy
import sys
from pathlib import Path
from typing import Any

from mmseg_softsl.data.writing import write_atomically
from mmseg_softsl.locations import CONFIGS

from .runs import Run

CHECKOUT = Path(__file__).resolve().parents[2]


def _config(run: Run, data: Path) -> str:
    root = dict(data_root=str(data / run.dataset))
    train = dict(root, data_prefix=dict(seg_map_path=f'{run.labels}/train'))
    val: dict[str, Any] = dict(root)
    if run.fold is not None:
        train.update(ann_file=f'fit_{run.fold}.txt')
    if run.split == 'train':
        prefix = dict(img_path='images/train', seg_map_path='masks/train')
        val.update(ann_file=f'held_out_{run.fold}.txt', data_prefix=prefix)
    model: dict[str, dict] = dict(decode_head={})
    if run.backbone == 'frozen':
        model = runpy.run_path(str(CONFIGS / 'softsl' / 'lite0-frozen_folder_scribble.py'))['model']
    model['decode_head']['loss_decode'] = run.loss
    settings = dict(
        _base_=str(CONFIGS / 'study' / f'lite0_{run.dataset}.py'),
        model=model,
        train_dataloader=dict(dataset=train),
        val_dataloader=dict(dataset=val),
        optim_wrapper=dict(optimizer=dict(lr=run.lr / 10)),
        param_scheduler=[dict(type='PolyLR', power=0.9, end=run.steps, by_epoch=False)],
        train_cfg=dict(max_iters=run.steps, val_interval=run.steps),
        default_hooks=dict(checkpoint=dict(interval=run.steps // 2, max_keep_ckpts=-1)),
        randomness=dict(seed=run.seed),
    )
    text = ''.join(f'{key} = {value!r}\n' for key, value in settings.items())
    # Dense labels have no thin strokes to protect.
    if run.labels.startswith(('masks', 'blocks')):
        text += "_base_.train_dataloader.dataset.pipeline[2].resize_type = 'Resize'\n"
    return text


def score(run: Run, data: Path, folder: Path) -> dict:
    """Takes over the process's output, which goes to `output.txt`."""
    write_atomically(folder / 'run.py', _config(run, data).encode())
    output = os.open(folder / 'output.txt', os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    os.dup2(output, 1)
    os.dup2(output, 2)
    sys.argv = ['train.py', str(folder / 'run.py'), '--work-dir', str(folder)]
    try:
        runpy.run_path(str(CHECKOUT / 'tools' / 'train.py'), run_name='__main__')
    except SystemExit as stop:
        if stop.code:
            raise
    log = max(folder.glob('*/vis_data/scalars.json')).read_text()
    return dict(miou=round(json.loads(log.splitlines()[-1])['mIoU'], 2))
