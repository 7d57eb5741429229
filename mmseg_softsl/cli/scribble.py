"""Make synthetic strokes, dabs, clicks or blocks from dense masks, or shorten scribbles."""

from __future__ import annotations

import argparse
import zlib
from functools import partial
from pathlib import Path
from typing import Callable

import numpy as np

from ..data import Reader, synthesis
from ..data.pairing import Source
from .flags import add_batch, reader_of
from .jobs import write_all


def _share(text: str) -> float:
    share = float(text[:-1]) / 100 if text.endswith('%') else float(text)
    if not 0 <= share <= 1:
        raise argparse.ArgumentTypeError(f'{text} is no share; write it as 0.03 or 3%')
    return share


def define(parser: argparse.ArgumentParser) -> None:
    kind = parser.add_mutually_exclusive_group().add_argument
    kind(
        '--density',
        type=_share,
        default=0.03,
        metavar='SHARE',
        help='draw strokes on this share of the pixels (default: 0.03)',
    )
    kind('--clicks', action='store_true', help='or draw one click in each region')
    kind(
        '--broad',
        type=_share,
        metavar='SHARE',
        help="or draw on this share of each class's area, and leave out its thin parts",
    )
    kind(
        '--dabs',
        action='store_true',
        help="or dab every object, and the image's commonest class only a little",
    )
    kind(
        '--blocks',
        type=_share,
        metavar='SHARE',
        help="or keep this innermost share of each region; the paper's are 0.1, 0.2 and 0.5",
    )
    kind(
        '--length',
        type=_share,
        metavar='SHARE',
        help='or shorten existing strokes to this share; 0 leaves a click of each',
    )
    parser.add_argument(
        '--seed', type=int, default=0, metavar='N', help='the random seed (default: 0)'
    )
    add_batch(parser, 'a folder of dense masks (of scribbles, with --length), or one file')


def _make(
    reader: Reader,
    weaken: Callable | None,
    seed: int,
    source: Source,
    image: Path | str | None,
    slice: int | None = None,
) -> np.ndarray:
    labels = reader.read(source.path, image, entry=source.entry, slice=slice)
    if weaken is not None:
        # Seeded by name, so that a file does not depend on the others or on the workers.
        seeds = [seed, zlib.crc32(source.name.encode()), *([] if slice is None else [slice])]
        labels = weaken(labels, np.random.default_rng(seeds))
    return reader.as_stored(labels)


def run(args: argparse.Namespace) -> int:
    reader = reader_of(args)
    weaken: Callable | None = None
    if args.blocks is not None:
        weaken = partial(synthesis.blocks, share=args.blocks)
    elif args.broad is not None:
        weaken = partial(synthesis.broad_strokes, density=args.broad, width=reader.stroke_width)
    elif args.dabs:
        weaken = partial(synthesis.dabs, width=reader.stroke_width)
    elif args.clicks:
        weaken = partial(synthesis.clicks, width=reader.stroke_width)
    elif args.length is None:
        weaken = partial(synthesis.strokes, density=args.density, width=reader.stroke_width)
    settings: tuple = reader, args.density, args.clicks, args.blocks, args.length, args.seed
    if args.dabs or args.broad is not None:  # the stamps of the other styles stay as they were
        settings += args.broad, args.dabs
    return write_all(args, partial(_make, reader, weaken, args.seed), settings)
