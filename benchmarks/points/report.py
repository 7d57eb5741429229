"""The tables of docs/points.md."""

from __future__ import annotations

import numpy as np

from .. import results
from .runs import SETS
from .scoring import GAPS


def learning(rows: list[dict]) -> str:
    def mean(name: str, method: str, points: int, column: str = 'miou') -> float:
        key = name, method, points
        own = [row[column] for row in rows if (row['dataset'], row['method'], row['points']) == key]
        return float(np.mean(own)) if own else np.nan

    lines = []
    for name, dataset in SETS.items():
        without, full = mean(name, 'softsl', 0), mean(name, 'full', 0)
        for count in dataset.counts:
            seeds = sum(tuple(row.values())[:3] == (name, 'softsl', count) for row in rows)
            found, *others = (mean(name, m, count) for m in ('softsl', 'scribble_ce', 'clicks'))
            closed = f'{(found - without) / (full - without):.0%}' if full > without + 1 else ''
            numbers = without, found, *others, full, mean(name, 'softsl', count, 'optimism')
            cells = ['' if np.isnan(number) else f'{number:.1f}' for number in numbers]
            if seeds:
                lines.append([f'`{name}`', count, seeds, *cells[:-1], closed, cells[-1]])
    header = ['set', 'points', 'seeds', 'default loss', 'with points']
    header += ['scribbles alone, with points', 'default loss, points as clicks', 'full masks']
    return results.table([*header, 'gap closed', 'optimism'], lines)


def scoring(rows: list[dict]) -> str:
    header = ['set', 'models', 'interval holds the mean IoU, %', 'its width', "the estimate's bias"]
    header += [f'ranked rightly, {least} to {most} apart, %' for least, most in GAPS]
    return results.table(header, ([f'`{r["dataset"]}`', *[*r.values()][1:]] for r in rows))
