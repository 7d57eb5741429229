"""Solves with the Triton kernels. Nothing here waits for the device or reads a value from it."""

from __future__ import annotations

from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..graphs import GridGraph
from ..guard import spread
from ..neighbourhoods import estimate_bandwidth
from ..plan import Plan
from ..problem import FREE, Problem
from ..pyramid import later_steps
from ..scheme import MOST_VALUES, Form, step_lengths
from ..transfers import constant
from . import gpu_cells, gpu_guard, gpu_launch, gpu_sweep

THREADS = 256  # of a program
_CLASSES_A_THREAD = 24  # in a sweep, which reads them thrice and should find them in cache
_SMALL_GRID = 2048  # cells up to which one program takes an image through all its sweeps


def blocks(count: int, block: int) -> int:
    return -(-count // block)


def readable(logits: Tensor) -> Tensor:
    if logits.shape[1:].numel() > MOST_VALUES:
        raise ValueError(
            f'Logits of shape {tuple(logits.shape)} have more than 2³⁰ values an image, the limit '
            "of the Triton kernels. Use smaller crops, or backend='auto'."
        )
    return (logits.float() if logits.dtype == torch.float64 else logits).detach().contiguous()


class Level(NamedTuple):
    """A batch on pixels or on cells, contiguous. Its last four fields go to `read_seed`."""

    logits: Tensor
    images: Tensor | None
    labels: Tensor
    valid: Tensor  # bytes
    ignore_index: int
    valid_stride: int

    @classmethod
    def of(
        cls,
        logits: Tensor,
        images: Tensor | None,
        labels: Tensor,
        valid: Tensor | None,
        ignore_index: int,
    ) -> Level:
        mask = constant((1,), logits.device, torch.bool) if valid is None else valid.contiguous()
        return cls(
            readable(logits),
            None
            if images is None
            else images.detach().to(logits.device, torch.float32).contiguous(),
            labels.long().contiguous(),
            mask.view(torch.uint8),
            int(ignore_index),
            int(valid is not None),
        )

    @property
    def seeding(self) -> tuple[Tensor, Tensor, int, int]:
        return self.labels, self.valid, self.ignore_index, self.valid_stride

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """Images, classes, the pixels of an image, and those of a row."""
        batch, classes, height, width = self.logits.shape
        return batch, classes, height * width, width

    def empty(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return self.logits.new_empty(shape, dtype=dtype)


class Solution(NamedTuple):
    level: Level  # with the logits that the solve drew towards
    stride: int
    y: Tensor
    bonds: Tensor


def _pool(level: Level, factor: int) -> Level:
    images = cast(Tensor, level.images)
    (batch, classes, height, width), bands = level.logits.shape, images.shape[1]
    grid = blocks(height, factor), blocks(width, factor)
    cells = (
        level.empty(batch, classes, *grid),
        level.empty(batch, bands, *grid),
        level.empty(batch, *grid, dtype=torch.int64),
        level.empty(batch, *grid, dtype=torch.uint8),
    )
    gpu_launch.launch(
        gpu_cells.pool, (blocks(grid[0] * grid[1], THREADS), batch, classes + bands + 1), THREADS,
        level.logits, images, *level.seeding, *cells, classes, bands, height, width, factor,
        CELLS=THREADS,
    )  # fmt: skip
    return Level(*cells, FREE, 1)


def _guarded(level: Level, strength: float) -> Level:
    (batch, classes, size, _), logits = level.sizes, level.logits
    counts, misses = level.empty(batch, classes), level.empty(*logits.shape)
    gpu_launch.launch(
        gpu_guard.count_scribbles, (classes, batch), THREADS,
        *level.seeding, counts, classes, size, PIXELS=4 * THREADS,
    )  # fmt: skip
    gpu_launch.launch(
        gpu_guard.weigh_misses, (blocks(size, THREADS), batch), THREADS,
        logits, *level.seeding, counts, misses, classes, size, PIXELS=THREADS,
    )  # fmt: skip
    return level._replace(logits=torch.add(logits, spread(misses), alpha=strength, out=misses))


def _adjusted(level: Level, stride: int, coarser: Solution) -> Level:
    batch, classes, size, width = level.sizes
    logits, cells = level.empty(*level.logits.shape), coarser.level
    gpu_launch.launch(
        gpu_cells.adjust, (blocks(size, THREADS), batch), THREADS,
        level.logits, logits, coarser.y, cells.valid, cells.sizes[2], coarser.stride // stride,
        classes, size, width, PIXELS=THREADS,
    )  # fmt: skip
    return level._replace(logits=logits)


def _sweep(
    level: Level, bandwidth: float | Tensor, eta: float, lam: float, form: Form, sweeps: int
) -> tuple[Tensor, Tensor]:
    """y and the bonds."""
    batch, classes, size, width = level.sizes
    logits, images = level.logits, cast(Tensor, level.images)
    y, bonds = level.empty(*logits.shape), level.empty(batch, 2, size)
    log_sum, trust = level.empty(batch, size), level.empty(batch, size, dtype=torch.float16)
    if not isinstance(bandwidth, Tensor):
        bandwidth = constant((bandwidth,) * batch, y.device)
    gpu_launch.launch(
        gpu_sweep.start, (blocks(size, 2 * THREADS), batch), THREADS,
        logits, y, log_sum, bonds, trust, *level.seeding, images, bandwidth.float(),
        classes, images.shape[1], size, width, float(lam), PIXELS=2 * THREADS,
    )  # fmt: skip

    small = size <= _SMALL_GRID
    team = 1 if small else min(1 << (blocks(classes, _CLASSES_A_THREAD) - 1).bit_length(), 8)
    threads = 2 * THREADS if team == 1 else THREADS
    programs = 1 if small else blocks(size, 2 * threads // team)
    spans = [(0, 2 * sweeps)] if small else [(half, half + 1) for half in range(2 * sweeps)]
    lengths = constant(tuple(step_lengths(sweeps)), y.device)
    for span in spans:
        gpu_launch.launch(
            gpu_sweep.half_sweeps, (programs, batch), threads,
            y, logits, log_sum, bonds, trust, lengths, *span, classes, size, width, float(eta),
            SIMILARITY=form.similarity, LOGARITHMIC=form.logarithmic, COUPLING=form.coupling,
            TEAM=team, PIXELS=threads // team,
        )  # fmt: skip
    return y, bonds


def solve(problem: Problem, sweeps: int) -> Tensor:
    graph, form = cast(GridGraph, problem.graph), Form.of(problem.coupling, problem.potts)
    level = Level.of(problem.logits, graph.images, problem.seeds, graph.valid, FREE)
    return _sweep(level, graph.bandwidth, problem.eta, problem.lam, form, sweeps)[0]


def solve_in_stages(pixels: Level, plan: Plan) -> tuple[Level, Solution]:
    """The finest level as it was pooled, and its solution. The twin of `Plan.approach`."""
    strides, form = plan.strides, Form.of(plan.coupling, plan.model.potts)
    finest = pixels if strides[-1] == 1 else _pool(pixels, strides[-1])
    # Each level is let go once it is solved, as the finest may be as large as the logits.
    levels = [_guarded(finest, plan.guard) if plan.guard else finest]
    for coarse, fine in zip(strides[-2::-1], strides[::-1]):
        levels.append(_pool(levels[-1], coarse // fine))
    solution = None
    for stride in strides:
        level, model = levels.pop(), plan.model.on_cells(stride)
        if solution:
            level = _adjusted(level, stride, solution)
        bandwidth: float | str | Tensor = model.bandwidth
        if isinstance(bandwidth, str):
            valid = level.valid.view(torch.bool).expand(level.labels.shape)
            bandwidth = estimate_bandwidth(cast(Tensor, level.images), valid)
        sweeps = later_steps(plan.steps) if solution else plan.steps
        solved = _sweep(level, bandwidth, model.eta, model.lam, form, sweeps)
        solution = Solution(level, stride, *solved)
    return finest, cast(Solution, solution)
