"""Export a trained model as one ONNX file, or as a config and weights for stock mmseg."""

from __future__ import annotations

import argparse
from pathlib import Path

from .flags import add_config, load_config
from .reporting import report_notes


def define(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add = parser.add_argument
    add('checkpoint', type=Path, help='the trained weights')
    add('-o', '--out', type=Path, required=True, help='an .onnx file, or with --plain a folder')
    add('--plain', action='store_true', help='write a config and weights for stock mmseg')
    add(
        '--size',
        type=int,
        nargs=2,
        metavar=('HEIGHT', 'WIDTH'),
        help='export for this input size alone (default: any size)',
    )
    add(
        '--spacing',
        type=float,
        nargs=2,
        metavar=('ROWS', 'COLUMNS'),
        help='the pixel spacing of the future inputs, if the pipeline has ResizeToSpacing',
    )
    add('--overwrite', action='store_true', help='replace files that exist')


def run(args: argparse.Namespace) -> int:
    from ..apis.export import export

    options = {name: getattr(args, name) for name in ('plain', 'size', 'spacing', 'overwrite')}
    report = export(load_config(args), args.checkpoint, args.out, **options)
    if args.plain:
        print("{} and {} load with stock mmseg's `init_model`.".format(*report.files))
    else:
        print(f'{args.out}: from `image`, N×C×H×W, to `logits`, N×{len(report.classes)}×H×W.')
    for (height, width), difference in report.differences.items():
        print(f'At height {height} and width {width}, it is within {difference:.1e} of `predict`.')
    report_notes(report.notes)
    return 0
