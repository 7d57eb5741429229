"""Write a config that trains from scribbles.

With --images, it inspects your folders for their formats, classes and intensities. Unless there is
a BASE_CONFIG, it also measures the images and strokes, and plans the model, scale and length.
Without --images, it writes a child of BASE_CONFIG that trains on the base's own images.
"""

from __future__ import annotations

import argparse
import shlex
import sys
from pathlib import Path

from ..config_gen.init_options import KEYWORDS
from ..data.errors import Message
from . import init_folders, init_plan
from .flags import add_reader, add_verbose, flags_of, reader_options


def define(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        'base',
        metavar='BASE_CONFIG',
        nargs='?',
        help='a config file, or a mmseg:: name (default: a plan for the data and this machine)',
    )
    add('--images', type=Path, metavar='DIR', help='a folder of images or volumes')
    add(
        '--scribbles',
        type=Path,
        required=True,
        metavar='PATH',
        help='a folder of scribble files, or one file for the whole dataset',
    )
    add(
        '-o',
        '--out',
        type=Path,
        metavar='FILE',
        help='the config to write (default: BASE_scribble.py)',
    )
    add('--overwrite', action='store_true', help='replace that file if it exists')
    add_verbose(parser)
    init_plan.define(parser)
    init_folders.define(parser)
    add_reader(parser)


def keywords_of(args: argparse.Namespace) -> dict:
    return {**{name: getattr(args, name, None) for name in KEYWORDS}, **reader_options(args)}


def run(args: argparse.Namespace) -> int:
    from ..apis.init_config import init

    if sys.stderr.isatty():
        print('Reading the data...', file=sys.stderr)
    result = init(out=args.out, overwrite=args.overwrite, **keywords_of(args))
    init_folders.print_findings(result, args)
    if result.plan:
        init_plan.print_reasons(result.plan)
        init_plan.print_seconds(result.seconds)
    for warning in result.warnings:
        print('Warning:', Message(warning).with_flags(flags_of(args)))
    out = shlex.quote(str(result.config))
    print(f'Wrote {result.config}. Next: softsl check {out}, then softsl train {out}')
    return 0
