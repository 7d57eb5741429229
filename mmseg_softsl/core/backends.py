"""Chooses the implementation of the sweep: numba's, Triton's, or the portable one in torch."""

from __future__ import annotations

import importlib
import warnings
from functools import lru_cache
from types import ModuleType

import torch
from torch import Tensor

from . import self_test
from .scheme import MOST_VALUES

BACKENDS = ('auto', 'torch', 'numba', 'triton')

_MODULES = {'torch': '.solvers.sweep', 'numba': '.kernels.cpu', 'triton': '.kernels.gpu'}
_KERNEL_OF_DEVICE = {'cpu': 'numba', 'cuda': 'triton'}


def _import(backend: str, module: str) -> ModuleType:
    try:
        return importlib.import_module(module, __package__)
    except (ImportError, AttributeError) as error:
        raise ImportError(
            f"The {backend} kernel cannot be loaded ({error}); use backend='auto' or 'torch'."
        ) from error


def load(backend: str) -> ModuleType:
    return _import(backend, _MODULES[backend])


def load_fused_loss(backend: str = 'triton') -> ModuleType:
    return _import(backend, f'{_MODULES[backend]}_objective')


def choose(backend: str, logits: Tensor, coupling: str, potts: str) -> str:
    """Resolve 'auto' for a 4-neighbour problem. A forced backend fails rather than falls back."""
    device = logits.device
    if backend == 'numba' and device.type != 'cpu':
        raise ValueError(f"backend='numba' needs CPU tensors, not {device}; use backend='auto'.")
    if backend != 'auto':
        return backend
    kernel = _KERNEL_OF_DEVICE.get(device.type)
    too_large = kernel == 'triton' and logits.shape[1:].numel() > MOST_VALUES
    if kernel is None or too_large or logits.dtype == torch.float64:
        return 'torch'
    dtype = logits.dtype if kernel == 'triton' else torch.float32  # numba's are converted first
    usable = works(kernel, device, logits.shape[1], coupling, potts, dtype)
    return kernel if usable else 'torch'


_failed: set[tuple[str, torch.device]] = set()


def works(
    kernel: str,
    device: torch.device,
    classes: int,
    coupling: str,
    potts: str,
    dtype: torch.dtype = torch.float32,
) -> bool:
    """Whether a kernel matches the portable path here. The first failure warns, and is final."""
    if (kernel, device) not in _failed:
        try:
            _check(kernel, device, classes, coupling, potts, dtype)
        except torch.cuda.OutOfMemoryError:
            raise  # no fault of the kernel's, and the portable path needs more
        except Exception as error:  # a compiler or a driver can fail in any way
            _failed.add((kernel, device))
            cause = error.__cause__ if isinstance(error, ImportError) and error.__cause__ else error
            warnings.warn(
                f'The {kernel} kernel is not usable on {device} ({type(cause).__name__}: {cause}). '
                "The slower portable solver serves instead; backend='torch' silences this.",
                stacklevel=2,
            )
    return (kernel, device) not in _failed


@lru_cache(maxsize=None)
def _check(
    kernel: str, device: torch.device, classes: int, coupling: str, potts: str, dtype: torch.dtype
) -> None:
    with torch.inference_mode(False):
        self_test.try_solver(load(kernel), device, classes, coupling, potts)
        for case, plan in self_test.loss_cases(device, classes, coupling, potts, dtype):
            if plan or kernel == 'triton':  # the CPU has no kernel for the warm-up
                self_test.try_loss(load_fused_loss(kernel), case, plan)
