"""The tables of docs/weak_labels.md."""

from __future__ import annotations

from statistics import mean, stdev
from typing import Callable, Sequence

from .. import results
from . import runs

CSV = results.RESULTS / 'weak_labels.csv'


def tables(rows: list[dict]) -> dict[str, str]:
    """By their marks in the page. A set is shown once all its kinds of labels have a run."""

    def values(name: str, labels: str, column: str = 'miou') -> list[float]:
        return [row[column] for row in rows if (row['dataset'], row['labels']) == (name, labels)]

    def cell(scores: list[float]) -> str:
        return f'{mean(scores):.1f}' + (f' ± {stdev(scores):.1f}' if scores[1:] else '')

    def table(header: list[str], names: Sequence[str], kinds: Sequence[str], last: Callable) -> str:
        lines = []
        for name in names:
            scores = [values(name, kind) for kind in kinds]
            if all(scores):
                ending = last(name, *map(mean, scores))
                lines.append([f'`{name}`', min(map(len, scores)), *map(cell, scores), ending])
        return results.table(['mIoU', 'seeds', *header], lines)

    def time_share(name: str, *_: float) -> str:
        *rounds, whole = (mean(values(name, kind, 'train_seconds')) for kind in runs.ROUND_LABELS)
        return f'{mean(rounds) / whole:.0%}'

    rounds = [f'correction {n + 1}' for n in range(runs.ROUNDS)]
    return dict(
        boxes=table(
            ['filled boxes', 'boxes', 'full masks', 'boxes over masks'],
            runs.BOX_SETS,
            runs.BOX_LABELS,
            lambda _, filled, boxes, masks: f'{boxes / masks:.0%}',
        ),
        mixed=table(
            ['scribbles', 'masks on a tenth', 'both', 'both less the better alone'],
            runs.MIXED_SETS,
            runs.MIXED_LABELS,
            lambda _, scribbles, tenth, mixed: f'{mixed - max(scribbles, tenth):+.1f}',
        ),
        rounds=table(
            ['first run', *rounds, 'one run on all strokes', "a round's time over that run's"],
            runs.MIXED_SETS,
            ('scribbles', *runs.ROUND_LABELS),
            time_share,
        ),
    )


def write(rows: list[dict]) -> None:
    published = [{key: row[key] for key in row if key != 'checkpoint'} for row in rows]
    results.write_csv(CSV, published)
    for name, text in tables(rows).items():
        results.fill(results.DOCS / 'weak_labels.md', name, text)
