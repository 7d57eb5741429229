"""Runs `softsl init`, `train` and `predict` as a new user would, and the rivals beside them.

Times are CPU minutes, so other work on the machine matters little. Finished runs are kept in the
work folder, and replace their rows in the report. After a change to the code, give a new folder.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Sequence

from .. import results
from .data import DATASETS
from .runs import finished, run

SCORED = {
    'plan': 'the plan',
    'plan_0.3': "0.3's plan, on EfficientNet-Lite0",
    'forest': 'filters and a forest',
    'dino_trees': 'DINOv2 and boosted trees',
}
REPEATED = 'second', 'uncached'  # the plan on new strokes, with its cache and without
_REPEATED_ON = 'voc_sample'


def _cell(row: dict | None) -> str:
    if row is None:
        return 'not run'
    return f'{row["score"]:.1f} ({row["train_minutes"]:.1f} + {row["predict_minutes"]:.1f})'


def report(rows: list[dict]) -> str:
    by_run, lines = {(row['dataset'], row['method']): row for row in rows}, []

    def ratio(name: str, method: str, other: str) -> str | None:
        one, two = by_run.get((name, method)), by_run.get((name, other))
        return f'{one["train_minutes"] / two["train_minutes"]:.2f}' if one and two else None

    for name in sorted({row['dataset'] for row in rows}, key=list(DATASETS).index):
        cells = [_cell(by_run.get((name, method))) for method in SCORED]
        lines.append([DATASETS[name].title, *cells, ratio(name, 'plan', 'plan_0.3') or ''])
    first = 'score on `val` (CPU minutes to train + to predict)'
    text = results.table([first, *SCORED.values(), "training time over that of 0.3's"], lines)
    share = ratio(_REPEATED_ON, *REPEATED)
    if share:
        seconds = 60 * by_run[_REPEATED_ON, 'second']['train_minutes']
        text += (
            f'\n\nOn `{_REPEATED_ON}`, a second training with new strokes takes {seconds:.0f} CPU '
            f'seconds, which is {share} of the time that the same model takes without the cache.'
        )
    return text


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser('python -m benchmarks.plans', description=__doc__)
    add, methods = parser.add_argument, [*SCORED, *REPEATED]
    add('--data', type=Path, default=Path('data'), help='the folders of docs/accuracy.md')
    add('--cyclemix', type=Path, default=Path('data/CycleMix'), help='the clone with MSCMRseg')
    add('--work-dir', type=Path, default=Path('work_dirs/plans'))
    add('--datasets', nargs='*', choices=list(DATASETS), default=list(DATASETS))
    add('--methods', nargs='+', choices=methods, default=methods)
    add('--steps', type=int, help='train for so many steps, to try the benchmark')
    add('--write', action='store_true', help='put all finished runs into the CSV and the tutorial')
    args = parser.parse_args(argv)
    if args.write and args.steps:
        parser.error('--write would publish the shortened runs of --steps.')
    for name in 'data', 'cyclemix', 'work_dir':
        setattr(args, name, getattr(args, name).absolute())
    for name in args.datasets:
        source = args.cyclemix if name == 'mscmrseg' else args.data / DATASETS[name].source
        if not source.is_dir():
            parser.error(f'{source} is missing. Correct --data or --cyclemix.')
    for method in args.methods:
        for name in args.datasets:
            if method in SCORED or name == _REPEATED_ON:
                print(run(name, method, args), flush=True)
    rows = list(filter(None, (finished(name, each, args) for name in DATASETS for each in methods)))
    path = results.RESULTS / 'plans.csv'
    if not args.steps:
        rows = results.merged(path, rows, ['dataset', 'method'])
    print(report(rows))
    if args.write:
        results.write_csv(path, rows)
        results.fill(results.DOCS / 'tutorial.md', 'plans', report(rows))


if __name__ == '__main__':
    main()
