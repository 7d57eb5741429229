"""Mixed precision on a CPU, where mmengine's `AmpOptimWrapper` refuses to be built."""

from __future__ import annotations

import logging
from contextlib import contextmanager
from typing import Any, Iterator

import torch
from mmengine.device import get_device
from mmengine.logging import print_log
from mmengine.optim import AmpOptimWrapper, OptimWrapper
from mmseg.registry import OPTIM_WRAPPERS

from ..core.options import require_choice


def has_bfloat16() -> bool:
    """Whether the processor computes in bfloat16. Elsewhere torch emulates it, slowly."""
    from llvmlite import binding

    try:
        features = binding.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot tell on this platform
        return False
    native = features.get('avx512bf16') or features.get('amx-bf16')
    return bool(native) and torch.backends.mkldnn.is_available()


@OPTIM_WRAPPERS.register_module()
class CpuAmpOptimWrapper(OptimWrapper):
    """Trains in bfloat16 where the processor has it, and otherwise in float32.

    Without a GPU it also answers to 'AmpOptimWrapper', so `--amp` and mmseg's `amp` configs run.

    Args:
        loss_scale, use_fsdp: Unused, as bfloat16 has the range of float32 and needs no scaling.
        dtype: 'float32' or 'float64' turns mixed precision off. 'float16' means bfloat16 here.
    """

    def __init__(
        self,
        loss_scale: Any = 'dynamic',
        dtype: str | torch.dtype | None = None,
        use_fsdp: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        name = str(dtype or 'bfloat16').replace('torch.', '')
        require_choice('dtype', name, AmpOptimWrapper.valid_dtypes)
        wanted = name in ('float16', 'bfloat16')
        self.enabled = wanted and get_device() == 'cpu' and has_bfloat16()
        if self.enabled:
            print_log('Training in bfloat16 on the CPU.', 'current')
        elif wanted:
            news = 'Training in float32: mixed precision needs a GPU, or a CPU that has bfloat16.'
            print_log(news, 'current', logging.WARNING)

    @contextmanager
    def optim_context(self, model: torch.nn.Module) -> Iterator[None]:
        with super().optim_context(model), torch.autocast('cpu', torch.bfloat16, self.enabled):
            yield

    def load_state_dict(self, state_dict: dict) -> None:
        """A run that began on a GPU has also stored its loss scale."""
        super().load_state_dict({k: v for k, v in state_dict.items() if k != 'loss_scaler'})


# mmseg's registry is searched before mmengine's, which is left as it is.
if get_device() in ('cpu', 'mps') and 'AmpOptimWrapper' not in OPTIM_WRAPPERS.module_dict:
    OPTIM_WRAPPERS.register_module('AmpOptimWrapper', module=CpuAmpOptimWrapper)
