"""Estimate how good models are from answered points, with no dense masks.

It prints each class's scores with 95% intervals, and of several models says which is better.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import sys
from pathlib import Path

from ..data.errors import Message, Option, counted
from ..data.writing import write_atomically
from ..utils import config_files
from .flags import add_config, flags_of, load_config
from .reporting import report_notes


def define(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add = parser.add_argument
    add(
        'checkpoints',
        nargs='+',
        metavar='checkpoint',
        help='trained weights. A .py file among them is the config of those that follow it',
    )
    add(
        '--points',
        type=Path,
        default=Path('points'),
        metavar='DIR',
        help='the folder of `softsl points`, or its CSV (default: %(default)s)',
    )
    add('--json', type=Path, metavar='FILE', help='also write the scores to this file')
    add('--device', help='such as cpu or cuda:1 (default: a GPU if there is one)')


def _check_free(path: Path) -> None:
    """Only earlier scores may be replaced."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        if not path.exists() or {'models', 'comparisons'} <= set(json.loads(path.read_bytes())):
            return
    fault = 'it exists, and holds no scores. Name another file with '
    raise FileExistsError(Message(fault, Option('json'), '.', path=path))


def _models(args: argparse.Namespace) -> list[tuple]:
    if args.checkpoints[-1].endswith('.py'):
        raise ValueError(f'{args.checkpoints[-1]} is a config. Name its checkpoint after it.')
    config, models = load_config(args), []
    for name in args.checkpoints:
        if name.endswith('.py'):
            config = config_files.load_config(name, args.cfg_options)
        else:
            models.append((config, name))
    return models


def run(args: argparse.Namespace) -> int:
    from ..apis.score import score

    if args.json:
        _check_free(args.json)
    result = score(None, _models(args), args.points, device=args.device)
    for model in result.models:
        points = counted(result.points, 'answered point')
        print(f'{model.checkpoint}, from {points}, in per cent with 95% intervals:')
        print(model.scores.table(), *model.remarks, sep='\n')
        if result.comparisons:
            print()
    for line in [*result.comparisons, *result.remarks]:
        print(line)
    if args.json:
        write_atomically(args.json, json.dumps(result.as_dict(), indent=2).encode())
    report_notes(result.notes, sys.stderr, flags_of(args))
    return 0
