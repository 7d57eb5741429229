"""Soft self-labeling for MMSegmentation. Importing this package registers all of it.

`exports.py` lists what is exported. `startup.py` says when registering is put off or left out.
`mmseg_softsl.torch` has the losses as plain modules, which also work without mmseg.
"""

from typing import TYPE_CHECKING

from . import legacy, startup
from .version import __version__ as __version__

legacy.install()

if TYPE_CHECKING:
    from .exports import *  # noqa: F403
elif not startup.command_will_register():
    startup.register_if_possible()
