"""The losses' running state under a Runner.

It lives in the message hub, which mmengine saves in each checkpoint beside the state dict, and
restores in every process on a resume. So a checkpoint's weights load into a stock model.
"""

from __future__ import annotations

from mmengine.logging import MessageHub

from ...torch.area_watch import AreaShares
from ...torch.running_state import RunningState

_KEY = 'softsl_state'  # for each loss, by its path in the segmentor: `RunningState.entries`


def state_in(hub: MessageHub, path: str) -> RunningState:
    """Changes to it go straight into the hub."""
    if hub.get_info(_KEY) is None:
        hub.update_info(_KEY, {})
    return RunningState(hub.get_info(_KEY).setdefault(path, {}))


def area_shares(hub: MessageHub) -> AreaShares | None:
    """Those of the last decode head's loss, or None if no such loss has trained."""
    states = hub.get_info(_KEY) or {}
    paths = [path for path in states if path.startswith('decode_head') and states[path]]
    return AreaShares.of(RunningState(states[paths[-1]])) if paths else None
