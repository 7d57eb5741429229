"""Trains the planned model with and without answered points, and measures the points' scores.

Finished runs are kept in the work folder, and replace their rows in the report. After a change to
the code, give a new folder. Several processes may share one, each with data sets of its own.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Sequence

import cv2
import torch

from .. import results
from ..patterns import add_only, matching
from . import report, scoring
from .runs import SETS, Run, Study, all_runs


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
    add_only(parser, Run._fields, 'cracks/softsl/*')
    add('--steps', type=int, default=400, help="of a backbone that trains; 0 for the plan's own")
    add('--write', action='store_true', help='put all finished runs into the CSVs and the docs')
    args = parser.parse_args(argv)
    torch.set_flush_denormal(True)
    cv2.setNumThreads(0)
    study = Study(args.data.absolute(), args.work_dir.absolute(), args.steps)
    for run in matching(all_runs(), args.only):
        print(*study.run(run).values(), flush=True)
    path, scores_path = results.RESULTS / 'points.csv', results.RESULTS / 'points_scores.csv'
    rows = results.merged(path, list(filter(None, map(study.finished, all_runs()))), Run._fields)
    print(report.learning(rows))
    if args.write:
        scores = results.merged(scores_path, _scores(study), ['dataset'])
        results.write_csv(path, rows)
        results.write_csv(scores_path, scores)
        results.fill(results.DOCS / 'points.md', 'learning', report.learning(rows))
        results.fill(results.DOCS / 'points.md', 'scoring', report.scoring(scores))


if __name__ == '__main__':
    main()
