"""`softsl init --images`: its flags, and how it says what the folders hold."""

from __future__ import annotations

import argparse
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

from ..config_gen.init_options import OF_MASKS
from ..data.errors import counted
from ..data.imageio.axes import PAGES
from ..data.imageio.image_stats import ImageFacts
from ..data.reader_options import OPTIONS
from .flags import flags_of, is_verbose
from .reporting import grouped, report_notes

if TYPE_CHECKING:
    from ..apis.init_folders import InitResult


def define(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group('how the files pair (found if not given)').add_argument
    add('--img-suffix', metavar='ENDING', help="how the images' names end, such as _image.png")
    add('--seg-map-suffix', metavar='ENDING', help='the same for the scribble files')
    add = parser.add_argument_group('validation').add_argument
    add(
        '--points',
        type=Path,
        metavar='DIR',
        help="answered points, which set the classes' sizes and, without masks, score the run",
    )
    add('--masks', type=Path, metavar='DIR', help='a folder of dense masks to score on')
    add('--val-images', type=Path, metavar='DIR', help="the masks' images (default: --images)")
    add('--mask-suffix', metavar='ENDING', help="how the masks' names end")
    for name in OF_MASKS:
        add(f'--mask-{name}', **{**OPTIONS[name].metadata, 'help': f'as --{name}, for the masks'})
    add = parser.add_argument_group('how to read the images (found if not given)').add_argument
    add('--bands', nargs='+', type=int, metavar='N', help='the bands to take, counted from 0')
    add(
        '--window',
        nargs='+',
        metavar='LEVEL',
        help="the values to scale to 0-255: LOW HIGH, or auto for each file's own range",
    )
    add('--nodata', type=float, metavar='VALUE', help='the value that marks missing data')
    add('--pages', choices=PAGES, help='what a third axis holds, if the files do not say')
    add('--img-key', metavar='NAME', help='the array to read from an HDF5 file (default: image)')
    add(
        '--img-axes',
        metavar='AXES',
        help='the order of the axes, such as CZYX (default: --axes, if the shapes are equal)',
    )
    add(
        '--channel-files',
        type=int,
        metavar='N',
        help='how many files (_0000, _0001, …) hold the channels of one image',
    )


def _describe(images: ImageFacts) -> str:
    low, high = images.extremes
    text = f'{counted(images.bands, "band")} of {images.depth}, {low:g} to {high:g}'
    if images.no_data:
        text += f', {images.no_data:.1%} no-data'
    for name in {'bands', 'nodata'} & set(images.loading or ()):
        text += f'; {name}={(images.loading or {})[name]}'
    if images.window == 'auto':
        text += "; each file's own range is scaled to 0-255 (or give --window LOW HIGH)"
    elif images.window:
        one = len(images.window) == 1
        span = '{:g} to {:g}'.format(*images.window[0]) if one else "each band's range"
        text += f'; {span} is scaled to 0-255 (or give --window)'
    return text


def print_findings(result: InitResult, args: argparse.Namespace) -> None:
    if result.images is None:
        return
    flags, verbose = flags_of(args), is_verbose(args)

    def print_indented(notes: list) -> None:
        for note in grouped(notes, flags, verbose):
            print(textwrap.indent(note, ' ' * len('Scribbles: ')))

    kinds = dict(scribbles=result.scribbles, boxes=result.boxes)
    labels = {kind: files for kind, files in kinds.items() if files}
    counts = ', '.join(f'{files.paired} with {kind}' for kind, files in labels.items())
    print(f'Images:    {counts}; {_describe(result.images)}')
    for kind, files in labels.items():
        print(f'{kind.title() + ":":<10} {files.format}')
        print_indented(files.notes)
    print('Classes:  ', ', '.join(f'{n} {name}' for n, name in enumerate(result.classes)))
    if result.masks:
        print(f'Masks:     {result.masks.paired} in {result.masks.path}, as {result.masks.format}')
        print_indented(result.masks.notes)
    report_notes(result.notes, flags=flags, verbose=verbose)
