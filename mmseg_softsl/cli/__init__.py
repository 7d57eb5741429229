"""The `softsl` command. Each module adds its arguments in `define` and does its job in `run`.

Only the chosen command's module is imported, and mmseg only when its arguments have been accepted.
"""

from __future__ import annotations

import argparse
import ast
import importlib
import sys
from pathlib import Path

from .. import compat, startup
from ..version import __version__

# Each is a module here, whose docstring is its help. See also `startup.STANDALONE_COMMANDS`.
_COMMANDS = (
    'demo',
    'init',
    'check',
    'convert',
    'scribble',
    'label',
    'points',
    'score',
    'predict',
    'export',
    'doctor',
    'bench',
)
# These take the arguments of mmseg's own scripts.
_MMSEG_COMMANDS = dict(
    train="Train a model, with the flags of mmseg's train.py. A shipped config may go by its name.",
    test="Score a checkpoint against dense masks, with mmseg's test.py.",
    tool="Run another of mmseg's tools, such as get_flops. Without a name, list them.",
)
# Those that errors may name.
_TRAIN_FLAGS = argparse.Namespace(resume=None, work_dir=None, amp=None, carry_on=None)
_INTERRUPTED = 130  # the shell's status for Ctrl-C


def _description(command: str) -> str:
    source = Path(__file__).with_name(f'{command}.py').read_text(encoding='utf-8')
    return ast.get_docstring(ast.parse(source)) or ''


def _parser(chosen: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser('softsl', description='Train mmseg models from scribbles.')
    parser.add_argument('--version', action='version', version=__version__)
    commands = parser.add_subparsers(dest='command', required=True)
    for name, summary in _MMSEG_COMMANDS.items():
        commands.add_parser(name, help=summary)
    for name in _COMMANDS:
        description = _description(name)
        summary = description.split('\n\n')[0].replace('%', '%%')
        own = commands.add_parser(name, help=summary, description=description)
        if name == chosen:
            importlib.import_module(f'.{name}', __name__).define(own)
    return parser


def _explain(error: Exception, args: argparse.Namespace | None) -> str:
    if isinstance(error, ImportError):  # `data` may be what cannot be imported
        return str(error)
    from ..data.errors import message_of
    from .flags import flags_of

    return message_of(error).with_flags(flags_of(args or _TRAIN_FLAGS))


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    command = argv[0] if argv else ''
    compat.silence_noise()
    # A fault within training keeps its traceback; one in the install or in a file needs none.
    expected: tuple = (ImportError,)
    args = None
    try:
        if command in _MMSEG_COMMANDS:
            startup.register()
            from ..data import ScribbleError
            from . import mmseg_tools

            expected = (ImportError, OSError, FloatingPointError, ScribbleError)
            return mmseg_tools.run(command, argv[1:])
        needs_mmseg = command in _COMMANDS and command not in startup.STANDALONE_COMMANDS
        if needs_mmseg:
            compat.stand_in_for_ops()
        args = _parser(command).parse_args(argv)
        if needs_mmseg:
            startup.register()
        expected = (ImportError, OSError, ValueError)
        return importlib.import_module(f'.{args.command}', __name__).run(args)
    except KeyboardInterrupt:
        advice = ' Add --resume to go on from the last checkpoint.' if command == 'train' else ''
        print(f'softsl {command}: interrupted.{advice}', file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if not isinstance(error, expected):
            raise
        print(f'softsl {command}: {_explain(error, args)}', file=sys.stderr)
        return 1
