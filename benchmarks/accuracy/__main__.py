"""Runs the accuracy study, or what is left of it, and writes its results."""

from __future__ import annotations

import argparse
import os

from .. import photos
from . import plan, report
from .launch import complete


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    photos.add_arguments(parser)
    parser.add_argument('--workers', type=int, default=os.cpu_count() or 1, help='runs at a time')
    args = parser.parse_args()
    runs = plan.runs_of(plan.tuning(), *plan.tables().values())
    report.write(*complete(runs, args, args.workers))


if __name__ == '__main__':
    main()
