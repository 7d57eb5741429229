"""Write a config that trains from scribbles, boxes or both.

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
        metavar='PATH',
        help='a folder of scribble files and any full masks, or one file for the whole dataset',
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
    _define_boxes(parser)
    init_plan.define(parser)
    init_folders.define(parser)
    add_reader(parser)


def _define_boxes(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group('boxes').add_argument
    add(
        '--boxes',
        type=Path,
        metavar='PATH',
        help="a folder or file of VOC's, YOLO's or COCO's boxes, or of a tool's rectangles",
    )
    add(
        '--background',
        nargs='+',
        metavar='NAME',
        help='the class that lies outside the boxes (default: background, which is added)',
    )
    add(
        '--partial-boxes',
        action='store_true',
        help='not every object has a box, so only the scribbles say what lies outside',
    )
    add('--box-suffix', metavar='ENDING', help="how the box files' names end, such as .xml")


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
