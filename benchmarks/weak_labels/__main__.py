"""Trains the runs that the work folder lacks, and reports them in place of the published ones.

After a change to the code, delete the folder's `runs_whole`. Its feature cache stays valid.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Sequence

from .. import results
from ..patterns import add_only, matching
from . import report
from .runs import Run, Study, all_runs


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser('python -m benchmarks.weak_labels', description=__doc__)
    add = parser.add_argument
    add('--data', type=Path, required=True, help='laid out as in docs/accuracy.md')
    add('--work-dir', type=Path, default=Path('work_dirs/weak_labels'))
    add_only(parser, Run._fields, 'voc21/*/0')
    add('--steps', type=int, help='train for so many steps, and not as long as planned')
    add('--write', action='store_true', help='put all finished runs into the CSV and the docs')
    args = parser.parse_args(argv)
    if args.write and args.steps:
        parser.error('--write would publish the shortened runs of --steps.')
    study = Study(args.data.absolute(), args.work_dir.absolute(), args.steps)
    for run in matching(all_runs(), args.only):
        print(*run, study.complete(run)['miou'], flush=True)
    rows = list(filter(None, map(study.finished, all_runs())))
    if not args.steps:
        rows = results.merged(report.CSV, rows, Run._fields)
    print(*report.tables(rows).values(), sep='\n\n')
    if args.write:
        report.write(rows)


if __name__ == '__main__':
    main()
