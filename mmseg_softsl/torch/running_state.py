"""What a loss remembers from one training step to the next."""

from __future__ import annotations

from typing import Any, Mapping

import torch
from torch import Tensor, distributed


def sum_over_processes(values: Tensor) -> int:
    """Add up `values` over all processes, in place, and return the number of processes."""
    if not (distributed.is_available() and distributed.is_initialized()):
        return 1
    distributed.all_reduce(values)
    return distributed.get_world_size()


class RunningState:
    """Named counters and running means, which are the same in all processes.

    A counter is a Python int, so reading it never waits for a GPU. A mean is a tensor on the device
    of its values. `entries` holds both, and is all that a checkpoint needs to keep.
    """

    def __init__(self, entries: dict[str, Any] | None = None) -> None:
        self.entries = {} if entries is None else entries

    @property
    def step(self) -> int:
        """The number of training steps so far."""
        return self.entries.get('step', 0)

    @step.setter
    def step(self, step: int) -> None:
        self.entries['step'] = step

    def mean(self, name: str) -> Tensor | None:
        return self.entries.get(name)

    def count(self, name: str) -> int:
        """The number of values that went into that mean."""
        return self.entries.get(f'{name}_count', 0)

    def average(self, name: str, value: Tensor, rate: float) -> Tensor:
        """Move a mean towards `value` by the share `rate`, and return it.

        The first 1 / `rate` values weigh alike, so the mean needs no initial value. All processes
        must make this call, since `value` is first averaged over them.
        """
        value = value.detach().clone()
        processes = sum_over_processes(value)
        if processes > 1:
            value /= processes
        mean, count = self.mean(name), self.count(name) + 1
        if mean is None or mean.shape != value.shape:
            mean, count = value, 1
        else:  # not in place, which would also change a state dict that was taken earlier
            mean = mean.to(value).lerp(value, max(1 / count, rate))
        self.entries.update({name: mean, f'{name}_count': count})
        return mean

    def tensors(self) -> dict[str, Tensor]:
        """The entries for a state dict, in which many tools accept only tensors."""
        entries = {'step': 0, **self.entries}
        return {name: torch.as_tensor(value) for name, value in entries.items()}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor]) -> RunningState:
        return cls({k: v.clone() if v.is_floating_point() else int(v) for k, v in tensors.items()})
