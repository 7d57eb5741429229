"""Small values to a GPU and back, without making the host wait for it."""

from __future__ import annotations

from collections import deque
from functools import lru_cache
from typing import Any, Callable

import torch
from torch import Tensor


@lru_cache(maxsize=256)
def constant(values: tuple, device: torch.device, dtype: torch.dtype = torch.float32) -> Tensor:
    """Cached on the device, since each copy from the host would wait. Do not write to it."""
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)


class LateReader:
    """Passes values to a function: at once, or from CUDA in a later call, once they are copied."""

    def __init__(self) -> None:
        self._pending: deque[tuple[Any, Tensor, Callable[..., None]]] = deque()

    def __reduce__(self) -> tuple:
        return LateReader, ()  # events can be neither copied nor pickled

    def read(self, values: Tensor, use: Callable[..., None]) -> None:
        """Call `use(*values.tolist())`, now or later."""
        # Meta tensors stand for a GPU's where operations are counted.
        if not (values.is_cuda or values.is_meta):
            use(*values.tolist())
            return
        self.deliver()
        copy = values.to('cpu', non_blocking=True)  # torch pins the memory for it
        arrival = (
            torch.cuda.current_stream(values.device).record_event() if values.is_cuda else None
        )
        self._pending.append((arrival, copy, use))

    def deliver(self, wait: bool = False) -> None:
        """Pass on the values that have arrived, or with `wait` all of them."""
        while self._pending:
            arrival, values, use = self._pending[0]
            if arrival is not None and wait:
                arrival.synchronize()
            elif arrival is not None and not arrival.query():
                return
            self._pending.popleft()
            use(*values.tolist())
