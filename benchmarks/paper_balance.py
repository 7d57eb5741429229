"""Whether the paper's findings hold in small, on `voc21`, under the balance of the paper's configs.

The loss is the headline config's. The network and the optimiser are the accuracy study's.
"""

from __future__ import annotations

import argparse
import os
from typing import NamedTuple

from mmengine.config import Config

from mmseg_softsl.locations import CONFIGS

from . import photos
from .accuracy.launch import complete
from .accuracy.runs import SCRIBBLE_CE, Run, outcome
from .results import DOCS, RESULTS, fill, table, write_csv

STEPS = 2000
LENGTHS = (0, 0.3, 0.5, 0.8, 1)
LOST = 1.0  # the IoU below which a class is lost


class Cell(NamedTuple):
    method: str
    length: float
    pretrained: bool = True


def _loss(config: str) -> dict:
    return Config.fromfile(CONFIGS / 'softsl' / config).model.decode_head.loss_decode.to_dict()


def runs() -> dict[Cell, Run]:
    losses = {
        'scribbles alone': SCRIBBLE_CE,
        'the configs': _loss('deeplabv3plus_r101_voc_scribble.py'),
        "`'sum'`": _loss('ablations/deeplabv3plus_mobilenet-v2_voc_scribble-sum.py'),
    }
    alone, ours, plain_sum = losses
    cells = [Cell(method, length) for method in (alone, ours) for length in LENGTHS]
    cells += [
        Cell(ours, 1, False),
        Cell(plain_sum, 0),
        Cell(plain_sum, 1),
        Cell(plain_sum, 1, False),
    ]
    return {
        cell: Run(
            'voc21',
            'paper',
            losses[cell.method] if cell.pretrained else dict(losses[cell.method], warmup=0),
            labels='scribbles' if cell.length == 1 else f'length_{cell.length}',
            steps=STEPS,
        )
        for cell in cells
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    photos.add_arguments(parser)
    parser.add_argument('--workers', type=int, default=os.cpu_count() or 1, help='runs at a time')
    args, planned = parser.parse_args(), runs()
    _, work = complete(list(planned.values()), args, args.workers)
    rows, shown = [], {}
    for cell, run in planned.items():
        found = outcome(run, work)
        if found is None:
            raise SystemExit(f'{work / run.name} did not finish. Run this again.')
        lost = sum(iou < LOST for iou in found['ious'])
        rows.append(dict(cell._asdict(), miou=found['miou'], lost=lost, least=min(found['ious'])))
        shown[cell] = f'{found["miou"]:.1f}' + (f' ({lost} lost)' if lost else '')
    write_csv(RESULTS / 'paper_balance.csv', rows)
    columns = [*((length, True) for length in LENGTHS), (1, False)]
    lines = [
        [method, *(shown.get(Cell(method, *column), '') for column in columns)]
        for method in dict.fromkeys(cell.method for cell in planned)
    ]
    header = 'mIoU', 'length 0 (clicks)', *map(str, LENGTHS[1:]), '1, no pre-training'
    fill(DOCS / 'paper.md', 'balance', table(header, lines))


if __name__ == '__main__':
    main()
