"""Read a config's training dataset as the Runner would, and report its contents and errors."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ..data.errors import counted, first_few
from .flags import add_config, add_verbose, is_verbose
from .reporting import report_faults, report_notes

if TYPE_CHECKING:
    from ..apis.data_check import CheckResult


def define(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        '--pictures',
        type=Path,
        metavar='DIR',
        help='draw up to eight samples there, as loaded and after the pipeline',
    )
    add_verbose(parser)


def _print_table(result: CheckResult) -> None:
    from prettytable import PrettyTable

    share = result.labelled_share
    summary = f'{counted(result.images, "image")}, {share:.2%} of the pixels labelled'
    if result.formats:
        summary += f', from {" and ".join(result.formats)}'
    print(summary, *result.shapes, sep='\n')
    table = PrettyTable(['class', 'name', 'pixels', 'images', 'stored as'], align='r')
    for row in [*result.classes, result.unlabelled]:
        table.add_row([row.number, row.name, row.pixels, row.images, first_few(row.stored_as)])
    if any(result.boxes):
        table.add_column('boxes', [*result.boxes, ''], align='r')
    print(table)


def run(args: argparse.Namespace) -> int:
    from ..apis.data_check import check

    result = check(args.config, pictures=args.pictures, cfg_options=args.cfg_options)
    _print_table(result)
    if args.pictures:
        print(f'Drew {result.pictures} samples in {args.pictures}.')
    report_notes(result.notes, verbose=is_verbose(args))
    if result.ok:
        print('No errors.')
    return report_faults(result.errors, verbose=is_verbose(args))
