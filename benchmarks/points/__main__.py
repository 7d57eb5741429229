"""Trains the planned model with and without answered points, and measures the points' scores.

Finished runs are kept in the work folder, and the report covers all of them. After a change to the
code, give a new folder. Several processes may share one, each with data sets of its own.
"""

from __future__ import annotations

import argparse
from fnmatch import fnmatch
from pathlib import Path
from typing import Sequence

import cv2
import torch

from .. import results
from . import report, scoring
from .runs import SETS, Study, all_runs


def _scores(study: Study) -> list[dict]:
    rows = []
    for name, dataset in SETS.items():
        pixels = [study.pixels(r) for r in all_runs() if r.dataset == name and study.finished(r)]
        if pixels:
            found = scoring.measure(pixels[0][0], [each[1] for each in pixels], dataset.classes)
            rows.append(dict(dataset=name, **found))
    return rows


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser('python -m benchmarks.points', description=__doc__)
    add = parser.add_argument
    add('--data', type=Path, required=True, help='laid out as in docs/accuracy.md')
    add('--work-dir', type=Path, default=Path('work_dirs/points'))
    add(
        '--only',
        nargs='*',
        default=['*'],
        metavar='PATTERN',
        help="train only the runs that match DATASET/METHOD/POINTS/SEED, as 'cracks/softsl/*'",
    )
    add('--steps', type=int, default=400, help="of a backbone that trains; 0 for the plan's own")
    add('--write', action='store_true', help='put all finished runs into the CSVs and the docs')
    args = parser.parse_args(argv)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(0)
    study = Study(args.data.absolute(), args.work_dir.absolute(), args.steps)
    for pattern in args.only:
        for run in all_runs():
            if fnmatch('/'.join(map(str, run)), pattern):
                print(*study.run(run).values(), flush=True)
    rows = list(filter(None, map(study.finished, sorted(all_runs()))))
    print(report.learning(rows))
    if args.write:
        scores = _scores(study)
        results.write_csv(results.RESULTS / 'points.csv', rows)
        results.write_csv(results.RESULTS / 'points_scores.csv', scores)
        results.fill(results.DOCS / 'points.md', 'learning', report.learning(rows))
        results.fill(results.DOCS / 'points.md', 'scoring', report.scoring(scores))


if __name__ == '__main__':
    main()
