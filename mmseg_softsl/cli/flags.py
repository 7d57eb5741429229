"""Arguments that several commands share."""

from __future__ import annotations

import argparse
import contextlib
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..data import Reader
from ..data.reader_options import OPTIONS
from ..data.text import readings
from ..utils import config_files

if TYPE_CHECKING:
    from mmengine.config import Config

# The options whose flags have another name.
_OTHER_NAMES = {
    'image': 'images',
    'seg_map_suffix': 'suffix',
    'LoadImage.axes': 'img_axes',
    'LoadImage.key': 'img_key',
    'LoadImage.channel_files': 'channel_files',
}


class _Overrides(argparse.Action):
    """mmengine's `DictAction`, imported only when it is used, as it brings torch."""

    def __call__(self, *arguments: Any, **keywords: Any) -> None:
        from mmengine.config import DictAction

        DictAction(self.option_strings, self.dest)(*arguments, **keywords)


def flag_for(name: str) -> str:
    return '--' + name.replace('_', '-')


def flags_of(args: argparse.Namespace) -> dict[str, str]:
    """The flag for each option that this command can set, as `Message.with_flags` takes them."""
    flags = {option: flag_for(name) for option, name in _OTHER_NAMES.items() if name in args}
    return {**flags, **{name: flag_for(name) for name in vars(args)}}


def add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('config', help='a config file, or the name of a shipped one')
    parser.add_argument(
        '--cfg-options',
        nargs='+',
        action=_Overrides,
        metavar='KEY=VALUE',
        help='override settings of the config',
    )


def add_verbose(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        '--verbose', action='store_true', help='print every note, and every file that it is about'
    )


def is_verbose(args: argparse.Namespace) -> bool:
    return getattr(args, 'verbose', False)  # callers of a command's `run` may not set it


def load_config(args: argparse.Namespace) -> Config:
    return config_files.load_config(args.config, args.cfg_options)


def add_reader(parser: argparse.ArgumentParser, classes: bool = True) -> None:
    """A flag for each option of `Reader`, but for those that the command has defined itself."""
    group = parser.add_argument_group('how to read the labels')
    for name, option in OPTIONS.items():
        if classes or name != 'classes':
            with contextlib.suppress(argparse.ArgumentError):
                group.add_argument(flag_for(name), default=None, **option.metadata)


def reader_options(args: argparse.Namespace) -> dict:
    """The options of `Reader` that were given."""
    given = {name: getattr(args, name, None) for name in OPTIONS}
    if given['classes'] and len(args.classes) == 1:
        if os.path.isfile(args.classes[0]):
            texts = list(readings(Path(args.classes[0]).read_bytes(), args.encoding))
            if len(texts) != 1:
                raise ValueError(
                    f'{args.classes[0]} is not Unicode. Save it as UTF-8, or set --encoding.'
                )
            names = texts[0].splitlines()
        else:
            names = args.classes[0].split(',')
        # LabelMe's label lists begin with __ignore__, which is no class.
        given['classes'] = [
            name.strip() for name in names if name.strip() not in ('', '__ignore__')
        ]
    return {name: value for name, value in given.items() if value is not None}


def reader_of(args: argparse.Namespace) -> Reader:
    return Reader(**reader_options(args))


def add_batch(parser: argparse.ArgumentParser, source: str) -> None:
    parser.add_argument('source', type=Path, help=source)
    parser.add_argument('out', type=Path, help='the folder to write to')
    parser.add_argument('--suffix', metavar='ENDING', help='take only files with this ending')
    parser.add_argument(
        '--images',
        type=Path,
        metavar='DIR',
        help='the annotated images: they give the sizes, and the photos under painted strokes',
    )
    parser.add_argument(
        '--workers',
        type=int,
        default=os.cpu_count() or 1,
        metavar='N',
        help='how many processes (default: one for each core)',
    )
    parser.add_argument(
        '--overwrite', action='store_true', help='replace earlier files that differ'
    )
    add_reader(parser)
