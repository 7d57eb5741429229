"""When torch and mmseg are imported: with the package, unless the `softsl` command is starting.

They take many seconds, and Python imports the package before it reaches the command. So the
package asks here who is starting, and leaves it to `cli.main` to register if the command needs it.
"""

from __future__ import annotations

import sys
import traceback
from pathlib import Path

from . import compat

# The commands that run without torch and mmseg. `doctor` registers once it has had its say.
STANDALONE_COMMANDS = ('convert', 'doctor', 'scribble')


def register() -> None:
    """Cure and import mmseg, fill its registries, and export the names in `exports.py`."""
    compat.apply()
    from . import exports

    names = {name: value for name, value in vars(exports).items() if not name.startswith('_')}
    vars(sys.modules[__package__]).update(names, __all__=sorted([*names, '__version__']))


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
