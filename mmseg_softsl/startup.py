"""When torch and mmseg are imported: with the package, unless the `softsl` command is starting.

They take many seconds, and Python imports the package before it reaches the command. So the
package asks here who is starting, and leaves it to `cli.main` to register if the command needs it.

`mmseg_softsl.torch` needs no mmseg, but Python imports the package before it too. So the package
can be imported without mmseg, and the error then comes when one of its exports is asked for.
"""

from __future__ import annotations

import ast
import importlib.util
import sys
import traceback
from pathlib import Path
from typing import Any

from . import compat

# The commands that run without torch and mmseg. `doctor` registers once it has had its say.
STANDALONE_COMMANDS = ('convert', 'doctor', 'scribble')


def register() -> None:
    """Cure and import mmseg, fill its registries, and export the names in `exports.py`."""
    compat.apply()
    from . import exports

    names = {name: value for name, value in vars(exports).items() if not name.startswith('_')}
    vars(sys.modules[__package__]).update(names, __all__=sorted([*names, '__version__']))


def register_if_possible() -> None:
    """An mmseg that is installed but broken is an error, unless only `torch/` is being imported."""
    if not _has_mmseg():
        _refuse_exports(ModuleNotFoundError("No module named 'mmseg'", name='mmseg'))
        return
    try:
        register()
    except Exception as error:  # a broken install can fail in any way
        if not _is_importing(f'{__package__}.torch'):
            raise
        _refuse_exports(error)


def _has_mmseg() -> bool:
    try:
        return bool(sys.modules.get('mmseg') or importlib.util.find_spec('mmseg'))
    except ImportError:  # an import hook forbids it
        return False


def _is_importing(module: str) -> bool:
    """Python imports a module's parents first, with the module's own name still on the stack."""
    frames = (frame for frame, _ in traceback.walk_stack(None))
    return any(
        frame.f_code.co_name == '_find_and_load' and frame.f_locals.get('name') == module
        for frame in frames
    )


def _refuse_exports(cause: Exception) -> None:
    package = vars(sys.modules[__package__])
    source = Path(__file__).with_name('exports.py').read_text(encoding='utf-8')
    imports = [node for node in ast.parse(source).body if isinstance(node, ast.ImportFrom)]
    exported = {alias.asname or alias.name for node in imports for alias in node.names}
    old_name = package['__getattr__']  # `legacy.install` has set it

    def refuse(name: str) -> Any:
        if name not in exported:
            return old_name(name)
        raise ImportError(
            f'{__package__}.{name} needs mmseg, which cannot be imported ({cause}). Install it as '
            f'docs/install.md says, or import the losses and the solver from {__package__}.torch.'
        ) from cause

    package['__getattr__'] = refuse


def command_will_register() -> bool:
    """Whether this process is `softsl`, or a worker of a command that needs no mmseg."""
    if 'torch' in sys.modules or not _is_the_command():
        return False
    # A spawned worker inherits the command's arguments, but never passes through `cli.main`.
    spawned = 'multiprocessing.spawn' in sys.modules
    return not spawned or any(name in STANDALONE_COMMANDS for name in sys.argv[1:2])


def _is_the_command() -> bool:
    program = Path(sys.argv[0] if getattr(sys, 'argv', None) else '')
    if program.name == '-m':
        # Python is still looking for its module. It is ours if nobody else's code is on the stack.
        callers = {frame.f_globals.get('__name__', '') for frame, _ in traceback.walk_stack(None)}
        return {name.split('.')[0] for name in callers} <= {'runpy', 'importlib', __package__}
    if program.name in ('softsl', 'softsl.exe'):
        return 'softsl_launcher' in sys.modules
    return program == Path(__file__).with_name('__main__.py')
