"""Compile kernels for a GPU that is not here, and read what the compiler made of them."""

from __future__ import annotations

import contextlib
import json
import re
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Iterator, NamedTuple
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from mmseg_softsl.core import self_test
from mmseg_softsl.core.kernels import gpu, gpu_launch, gpu_objective
from mmseg_softsl.core.plan import Plan
from mmseg_softsl.core.problem import Level
from mmseg_softsl.core.reductions import Reduction
from mmseg_softsl.core.scribbles import Scribbles

CAPABILITIES, CLASSES = (80, 90), (2, 21, 150)
# Of one multiprocessor, alike on both. Registers are handed out by the warp, 8 a thread at a time.
_REGISTERS, _WARPS, _SHARED_BYTES = 65536, 64, 164 * 1024


class Binary(NamedTuple):
    compiled: Any
    variant: str  # the type of its logits, and its constants


@contextlib.contextmanager
def compiled_for(capability: int) -> Iterator[dict[str, Binary]]:
    """Launches go through Triton as they would on a GPU, and stop short of running.

    Yields the binaries by their hash.
    """
    binaries = {}
    # Triton keeps binaries by device, so each capability poses as another one.
    driver = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget('cuda', capability, 32),
    )

    def launch(function: Any, grid: tuple, threads: int, *arguments: Any, **constants: Any) -> None:
        options = gpu_launch.options(threads)
        binary = function.run(*arguments, grid=grid, warmup=True, **constants, **options)
        logits = dict(zip(function.arg_names, arguments)).get('logits_ptr')
        dtype = [] if logits is None else [str(logits.dtype).split('.')[1]]
        variant = ' '.join(dtype + [f'{name}={value}' for name, value in constants.items()])
        binaries[binary.hash] = Binary(binary, variant)

    with contextlib.ExitStack() as patches:
        patches.enter_context(
            mock.patch('triton.runtime.jit.driver', SimpleNamespace(active=driver))
        )
        patches.enter_context(mock.patch.object(gpu_launch, 'launch', launch))
        yield binaries


def launch_loss(case: Level, plan: Plan | None) -> None:
    logits = case.logits.requires_grad_()
    scribbles, reduction = Scribbles(case.seeds, logits.shape[1], 255), Reduction('sum', 1, 0)
    outcome = gpu_objective.network_loss(logits, scribbles, case.images, plan, reduction, 1)
    torch.autograd.grad(outcome.loss, logits)


def launch_first_use_check(
    classes: int, dtype: torch.dtype, coupling: str = 'cce', potts: str = 'cd'
) -> None:
    device = torch.device('meta')
    for problem in self_test.solver_cases(device, classes, coupling, potts):
        gpu.solve(problem, 1)
    for case, plan in self_test.loss_cases(device, classes, coupling, potts, dtype):
        launch_loss(case, plan)


def describe(binary: Any, variant: str) -> dict:
    tool = Path(triton.__file__).parent / 'backends/nvidia/bin/cuobjdump'
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder, 'kernel.cubin')
        cubin.write_bytes(binary.asm['cubin'])
        usage = subprocess.check_output([tool, '-res-usage', cubin], text=True)
    used = {name: int(value) for name, value in re.findall(r'(REG|STACK|LOCAL):(\d+)', usage)}
    warps = binary.metadata.num_warps
    programs = min(
        _REGISTERS // (-(-used['REG'] // 8) * 8 * 32 * warps),
        _SHARED_BYTES // (binary.metadata.shared + 1024),
        _WARPS // warps,
    )
    spilled, occupancy = used['STACK'] + used['LOCAL'], programs * warps / _WARPS
    lanes = _lanes_along_pixels(binary.asm['ttgir'])
    return dict(
        triton=triton.__version__,
        target=f'sm_{binary.metadata.target.arch}',
        kernel=binary.metadata.name,
        variant=variant,
        lanes_along_pixels=lanes,
        registers=used['REG'],
        spilled_bytes=spilled,
        occupancy=occupancy,
        good=lanes == 32 and not spilled and occupancy >= 1 / 3,
    )


def _lanes_along_pixels(ttgir: str) -> int:
    """The fewest lanes of a warp that any load or store spreads over its last dimension."""
    lanes = dict(re.findall(r'(#\w+) = .*threadsPerWarp = \[(?:\d+, )*(\d+)\]', ttgir))
    layouts = re.findall(r'tt\.(?:load|store) .*!tt\.ptr<\w+>, (#\w+)>', ttgir)
    return min(int(lanes[layout]) for layout in layouts)


def rows() -> Iterator[dict]:
    for capability in CAPABILITIES:
        with compiled_for(capability) as binaries:
            for classes in CLASSES:
                for dtype in torch.float32, torch.float16, torch.bfloat16:
                    launch_first_use_check(classes, dtype)
        yield from (describe(*binary) for binary in binaries.values())


if __name__ == '__main__':
    print(json.dumps(list(rows())))
