"""Launches, memory traffic, peak memory and waits of one call, forward and backward."""

from __future__ import annotations

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from typing import Any, Iterator, NamedTuple
from unittest import mock

import torch

from mmseg_softsl.apis import benchmark
from mmseg_softsl.core import backends

from .tally import Accesses, Tally

SHAPES = (12, 21, 513, 513), (12, 150, 512, 512)
_STEPS = 5  # the classes' areas are counted once in so many
_SIDE = 32  # of the image that the interpreter runs on
_DEFAULT, _PAPER = benchmark.SETTINGS.values()


class Subject(NamedTuple):
    name: str
    backend: str | None  # None for mmseg's loss
    options: dict
    dtype: torch.dtype = torch.float32


SUBJECTS = [
    Subject("mmseg's cross-entropy", None, {}),
    Subject('the default', 'triton', _DEFAULT),
    Subject('the default, float16', 'triton', _DEFAULT, torch.float16),
    Subject("the paper's problem", 'triton', _PAPER),
    Subject('the default, portable', 'torch', _DEFAULT),
    Subject("the paper's problem, portable", 'torch', _PAPER),
]


def meta_case(shape: tuple[int, ...], dtype: torch.dtype = torch.float32) -> benchmark.Case:
    batch, _, *size = shape
    return benchmark.Case(
        torch.empty(shape, dtype=dtype, device='meta', requires_grad=True),
        torch.empty(batch, *size, dtype=torch.int64, device='meta'),
        torch.empty(batch, 3, *size, device='meta'),
    )


def steady_steps(subject: Subject, shape: tuple[int, ...], steps: int = _STEPS) -> list[Tally]:
    """The steps after the first. A Triton kernel counts as a launch here, without its traffic."""
    case = meta_case(shape, subject.dtype)
    tallies: list[Tally] = []
    if subject.backend is None:
        job = benchmark.cross_entropy_job(case)
    else:
        job = benchmark.loss_job(case, subject.options, subject.backend)

    def launch(*arguments: Any, **constants: Any) -> None:
        tallies[-1].launches += 1

    launcher = backends.load('triton').gpu_launch
    with mock.patch.object(launcher, 'launch', launch):
        for _ in range(steps + 1):
            tallies.append(Tally())
            with tallies[-1]:
                job()
    return tallies[1:]


def kernel_traffic(subject: Subject, shape: tuple[int, ...]) -> tuple[float, float]:
    """Distinct bytes and whole sectors, in logits. To be called under Triton's interpreter.

    One small image stands for the batch. It has only two clicks, because
    the sweeps skip what is scribbled.
    """
    kernels = backends.load('triton')
    case = benchmark.Case.generate(1, shape[1], _SIDE, subject.dtype, torch.device('cpu'))
    case.labels.fill_(255)
    case.labels[0, 0, 0], case.labels[0, 8, 8] = 0, 1
    job = benchmark.loss_job(case, subject.options, 'triton')
    accesses, real_launch = Accesses(), kernels.gpu_launch.launch

    def launch(function: Any, grid: tuple, *arguments: Any, **constants: Any) -> None:
        if 'TEAM' in constants:  # one wide program touches the same bytes, in far less time
            grid, constants = (1, 1), dict(constants, TEAM=8, PIXELS=_SIDE**2 // 2)
        real_launch(function, grid, *arguments, **constants)
        accesses.flush()

    patched = mock.patch.object(kernels, '_SMALL_GRID', 0)  # so each half-sweep is charged apart
    with patched, mock.patch.object(kernels.gpu_launch, 'launch', launch), accesses.watching():
        job()
    unit = case.logits.numel() * case.logits.element_size()
    return accesses.distinct / unit, accesses.sectors / unit


def rows() -> Iterator[dict]:
    backends.load_fused_loss()  # before the interpreter is switched on for the other process
    spawn = multiprocessing.get_context('spawn')
    with mock.patch.dict(os.environ, TRITON_INTERPRET='1'), ProcessPoolExecutor(1, spawn) as pool:
        for shape in SHAPES:
            for subject in SUBJECTS:
                if subject.dtype != torch.float32 and shape != SHAPES[0]:
                    continue
                tallies, fused = steady_steps(subject, shape), subject.backend == 'triton'
                unit = torch.Size(shape).numel() * torch.finfo(subject.dtype).bits / 8
                traffic = sum(tally.traffic for tally in tallies) / len(tallies) / unit
                distinct, sectors = (
                    pool.submit(kernel_traffic, subject, shape).result() if fused else (0, 0)
                )
                yield dict(
                    shape='×'.join(map(str, shape)),
                    loss=subject.name,
                    launches=min(tally.launches for tally in tallies),
                    launches_fifth_step=max(tally.launches for tally in tallies),
                    traffic=round(traffic + distinct, 1),
                    traffic_in_sectors=round(traffic + sectors, 1) if fused else '',
                    peak=round(max(tally.peak for tally in tallies) / unit, 2),
                    waits=max(tally.waits for tally in tallies),
                )
