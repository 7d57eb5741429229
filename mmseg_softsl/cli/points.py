"""Draw random pixels for you to answer, which score a model and set its classes' sizes.

It writes DIR/points.csv, and the page DIR/index.html on which to answer them.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from ..data.errors import counted
from .flags import add_config, flags_of, load_config
from .reporting import report_faults, report_notes

_OPTIONS = 'count', 'images', 'seed', 'add', 'device'


def define(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add = parser.add_argument
    add(
        'checkpoint',
        type=Path,
        nargs='?',
        help='trained weights, with which more points are drawn where classes are rare',
    )
    add(
        '--out',
        type=Path,
        default=Path('points'),
        metavar='DIR',
        help='the folder to write to (default: %(default)s)',
    )
    add('--count', type=int, default=300, metavar='N', help='how many (default: %(default)s)')
    add('--images', type=Path, metavar='DIR', help='draw from these, and not the training images')
    add('--seed', type=int, default=0, help='another seed draws other points (default: 0)')
    add('--add', action='store_true', help='add to the points in DIR, and keep their answers')
    add('--device', help='such as cpu or cuda:1 (default: a GPU if there is one)')


def run(args: argparse.Namespace) -> int:
    from ..apis.points import draw_points

    options = {name: getattr(args, name) for name in _OPTIONS}
    report = draw_points(load_config(args), args.checkpoint, args.out, **options)
    print(f'{report.table}: drew {counted(report.drawn, "point")}; {report.unanswered} to answer.')
    if report.unanswered:
        print(f'Open {report.page} in a browser, answer them, and press "Save CSV".')
        print(f'Move the file that it downloads to {report.table}. Next: softsl score')
    report_notes(report.notes, sys.stderr, flags_of(args))
    return report_faults(report.faults, flags_of(args))
