"""How the Triton kernels are declared and started.

Every value in a kernel is a vector with one entry a pixel, and the classes are a loop. A warp
therefore reads adjacent pixels of one plane under any Triton, and the registers that a thread needs
do not grow with the classes.
"""

from __future__ import annotations

import contextlib
import inspect
from typing import Any, Callable

import torch
import triton
from torch import Tensor

from ..compile_notice import compiling

OLDEST = (3, 0)
_MOST_SPILLS = 16  # registers of a thread; a few cost less than the portable path would

if tuple(map(int, triton.__version__.split('.')[:2])) < OLDEST:
    raise ImportError(
        f'Triton {triton.__version__} cannot compile it; it needs Triton 3.0, as in torch 2.4'
    )


def kernel(function: Callable) -> Any:
    """`triton.jit`, with one binary for all sizes and addresses. Upper-case names are constants."""
    variables = [name for name in inspect.signature(function).parameters if not name.isupper()]
    return triton.jit(function, do_not_specialize=variables)


def options(threads: int) -> dict:
    """The compiler's options. The cap on registers keeps over a third of a GPU's threads busy."""
    cap = {} if torch.version.hip else dict(maxnreg=64 if threads > 256 else 80)
    return dict(num_warps=threads // 32, enable_fp_fusion=True, **cap)


def launch(
    function: Any, grid: tuple[int, ...], threads: int, *arguments: Any, **constants: Any
) -> None:
    """Start a kernel on the device of its first argument, which need not be the current one."""
    first: Tensor = arguments[0]
    on_device = torch.cuda.device(first.device) if first.is_cuda else contextlib.nullcontext()
    with on_device, compiling('the Triton kernels'):
        binary = function[grid](*arguments, **constants, **options(threads))
    if getattr(binary, 'n_spills', 0) > _MOST_SPILLS:
        raise RuntimeError(
            f'Triton {triton.__version__} compiles {function.__name__} badly: each thread spills '
            f'{binary.n_spills} registers'
        )
