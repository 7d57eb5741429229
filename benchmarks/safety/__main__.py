"""Trains the runs that benchmarks/results/safety.csv lacks, and writes the study's tables.

To measure a loss again, delete its lines from that file.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import mmseg_softsl

from ..patterns import add_only, matching
from ..results import RESULTS
from . import report, runs
from .methods import OLD


def _train_release(args: argparse.Namespace) -> None:
    """Run this script again, in a folder where it imports that release's package."""
    with TemporaryDirectory() as folder:
        Path(folder, 'benchmarks').symlink_to(RESULTS.parent)
        Path(folder, 'mmseg_softsl').symlink_to(args.release.resolve() / 'mmseg_softsl')
        command = [sys.executable, '-m', 'benchmarks.safety', '--workers', args.workers]
        command += ['--data', args.data.resolve(), '--work-dir', args.work_dir.resolve()]
        command += ['--results', args.results.resolve(), '--only', *args.only]
        subprocess.run(list(map(str, command)), cwd=folder, check=True)


def main() -> None:
    parser = argparse.ArgumentParser('python -m benchmarks.safety', description=__doc__)
    add = parser.add_argument
    add('--data', type=Path, required=True, help='laid out as in docs/accuracy.md')
    add('--work-dir', type=Path, default=Path('work_dirs/safety'))
    add('--results', type=Path, default=RESULTS / 'safety.csv')
    add('--release', type=Path, help='a checkout of release 0.3: to train its methods too')
    add_only(parser, runs.Run._fields, 'chase/*/0')
    add('--workers', type=int, default=os.cpu_count() or 1, help='runs at a time')
    args = parser.parse_args()
    if args.release and not (args.release / 'mmseg_softsl').is_dir():
        parser.error(f'--release: {args.release} is no checkout of this project.')
    is_release = not Path(mmseg_softsl.__file__).with_name('torch').is_dir()
    own = [run for run in runs.all_runs() if run.method.startswith(OLD) == is_release]
    todo = matching(own, args.only), args.data, args.work_dir / 'data', args.results, args.workers
    for run, scores in runs.complete(*todo):
        print(*run, scores['miou'], flush=True)
    if args.release:
        _train_release(args)
    if args.results.parent.resolve() == RESULTS and not is_release:
        report.write(runs.read_results(args.results))


if __name__ == '__main__':
    main()
