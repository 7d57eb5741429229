"""Segment new images and volumes with a trained model.

Masks go to OUT/masks, with the inputs' names and subfolders, each in its image's format.
"""

from __future__ import annotations

import argparse
import sys
from pathlib import Path

from ..data.imageio.axes import PAGES
from .flags import add_config, flags_of, load_config
from .reporting import report_faults, report_notes

_OPTIONS = (
    'out overlays probabilities polygons flip largest_component background stored_values suffix '
    'pages axes batch_size scale ignore_record device overwrite'
).split()


def add_frame_options(parser: argparse.ArgumentParser) -> None:
    """Those that `label` shares."""
    parser.add_argument(
        '--scale',
        type=float,
        metavar='FACTOR',
        help='resize every image by this for the network (default: as in training)',
    )
    parser.add_argument(
        '--ignore-record',
        action='store_true',
        help="neither check nor adapt the images by the checkpoint's record of its training set",
    )


def define(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add = parser.add_argument
    add('checkpoint', type=Path, help='the trained weights')
    add('inputs', type=Path, nargs='+', metavar='input', help='images, volumes, or their folders')
    add(
        '--out',
        type=Path,
        default=Path('work_dirs/predictions'),
        metavar='OUT',
        help='the folder to write to (default: %(default)s)',
    )
    add(
        '--overlays',
        action='store_true',
        help='also draw each mask over its image, in OUT/overlays',
    )
    add(
        '--probabilities',
        action='store_true',
        help='also save the probabilities of the classes, in OUT/probabilities',
    )
    add(
        '--polygons',
        action='store_true',
        help="also write the regions' outlines as GeoJSON, in OUT/polygons",
    )
    add(
        '--flip',
        nargs='?',
        const='horizontal',
        choices=('horizontal', 'vertical', 'both'),
        help='average over mirrored copies; --flip alone means horizontal',
    )
    add(
        '--largest-component',
        action='store_true',
        help='keep only the largest connected region of each class, in 3-D for a volume',
    )
    add(
        '--background',
        metavar='CLASS',
        help='what the other regions become (default: background or bg, else the first class)',
    )
    add(
        '--stored-values',
        action='store_true',
        help="write the training labels' own numbers or colours, and not class numbers",
    )
    add('--suffix', metavar='ENDING', help='from folders, take only files with this ending')
    add('--pages', choices=PAGES, help='what a third axis holds, if the files do not say')
    add('--axes', help='the order of the axes, such as YXZ, if the config does not give it')
    add(
        '--batch-size',
        type=int,
        default=8,
        metavar='N',
        help='the most slices or tiles in one forward pass (default: %(default)s)',
    )
    add_frame_options(parser)
    add('--device', help='such as cpu or cuda:1 (default: a GPU if there is one)')
    add('--overwrite', action='store_true', help='replace earlier files that differ')


def run(args: argparse.Namespace) -> int:
    from ..apis.predict import predict

    options = {name: getattr(args, name) for name in _OPTIONS if name in args}
    report = predict(load_config(args), args.checkpoint, list(args.inputs), **options)
    outcomes = {'already done': report.already_done, 'written': report.written}
    summary = ', '.join(f'{len(masks)} {outcome}' for outcome, masks in outcomes.items() if masks)
    print(f'{args.out / "masks"}: {summary or "nothing"}')
    flags = {**flags_of(args), 'LoadImage.axes': '--axes'}
    report_notes(report.notes, sys.stderr, flags)
    return report_faults(report.faults, flags)
