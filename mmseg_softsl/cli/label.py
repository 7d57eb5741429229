"""Complete a dataset's scribbles or boxes to dense masks, and rank its images by uncertainty."""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from .flags import add_config, flags_of, load_config
from .predict import add_frame_options
from .reporting import report_faults, report_notes

_OPTIONS = (
    'images',
    'scribbles',
    'boxes',
    'stored_values',
    'scale',
    'ignore_record',
    'device',
    'overwrite',
)


def define(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument('checkpoint', type=Path, help='the trained weights')
    parser.add_argument(
        '--out',
        type=Path,
        default=Path('work_dirs/labels'),
        metavar='DIR',
        help='the folder to write to (default: %(default)s)',
    )
    parser.add_argument(
        '--images',
        type=Path,
        metavar='DIR',
        help="label these, and not the config's training images",
    )
    parser.add_argument(
        '--scribbles',
        type=Path,
        metavar='PATH',
        help="use these, and not the config's training scribbles",
    )
    parser.add_argument(
        '--boxes', type=Path, metavar='PATH', help="use these, and not the config's training boxes"
    )
    parser.add_argument(
        '--stored-values',
        action='store_true',
        help="write the scribble files' own numbers or colours, and not class numbers",
    )
    add_frame_options(parser)
    parser.add_argument('--device', help='such as cpu or cuda:1 (default: a GPU if there is one)')
    parser.add_argument(
        '--overwrite', action='store_true', help='replace earlier files that differ'
    )


def run(args: argparse.Namespace) -> int:
    from ..apis.label import label

    options = {name: getattr(args, name) for name in _OPTIONS if name in args}
    report = label(load_config(args), args.checkpoint, args.out, **options)
    print(
        f'{args.out}: {len(report.masks)} masks and pictures; {report.unscribbled} images had no '
        'scribbles.'
    )
    report_notes(report.notes, sys.stderr, flags_of(args))
    return report_faults(report.faults, flags_of(args))
