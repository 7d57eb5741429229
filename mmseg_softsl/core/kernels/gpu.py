"""Solves with the Triton kernels. Nothing here waits for the device or reads a value from it."""

from __future__ import annotations

from typing import NamedTuple, cast

import torch
from torch import Tensor

from .. import likelihood
from ..correction import STRIDE
from ..graphs import GridGraph
from ..model import PottsModel
from ..neighbourhoods import estimate_bandwidth
from ..plan import Plan
from ..problem import FREE, Problem
from ..scheme import MOST_VALUES, Form, step_lengths
from ..transfers import constant
from . import gpu_cells, gpu_correction, gpu_launch, gpu_likelihood, gpu_sweep

THREADS = 256  # of a program
_CLASSES_A_THREAD = 24  # in a sweep, which reads them thrice and should find them in cache
# Pixels up to which one program takes an image through all its sweeps, such as the cells of a crop
# of 513. With more classes than a thread takes, fewer.
_SMALL_GRID = 4608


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
    y: Tensor
    bonds: Tensor


def _sweep(
    level: Level, bandwidth: float | Tensor, eta: float, lam: float, form: Form, sweeps: int
) -> Solution:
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

    small = size * blocks(classes, _CLASSES_A_THREAD) <= _SMALL_GRID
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
    return Solution(y, bonds)


def solve(problem: Problem, sweeps: int) -> Tensor:
    graph, form = cast(GridGraph, problem.graph), Form.of(problem.coupling, problem.potts)
    level = Level.of(problem.logits, graph.images, problem.seeds, graph.valid, FREE)
    return _sweep(level, graph.bandwidth, problem.eta, problem.lam, form, sweeps).y


def _bandwidth(level: Level, model: PottsModel) -> float | Tensor:
    if not isinstance(model.bandwidth, str):
        return model.bandwidth
    valid = level.valid.view(torch.bool).expand(level.labels.shape)
    return estimate_bandwidth(cast(Tensor, level.images), valid)


def _count_scribbles(pixels: Level) -> Tensor:
    batch, classes, size, _ = pixels.sizes
    counts = pixels.empty(batch, classes)
    gpu_launch.launch(
        gpu_cells.count_scribbles, (classes, batch), THREADS,
        *pixels.seeding, counts, classes, size, PIXELS=4 * THREADS,
    )  # fmt: skip
    return counts


def _unary(pixels: Level, bandwidth: float | Tensor, ink_prior: float) -> Tensor:
    """The logits under a likelihood, as in `Plan.solve`."""
    (batch, classes, size, width), images = pixels.sizes, cast(Tensor, pixels.images)
    rows, columns = blocks(size // width, STRIDE), blocks(width, STRIDE)
    sizes, launch = (classes, size, width, rows * columns, columns), gpu_launch.launch
    by_pixel = blocks(size, THREADS), batch

    notes = pixels.empty(batch, 2, size)
    launch(
        gpu_likelihood.note_grey, by_pixel, THREADS,
        pixels.logits, *pixels.seeding, images, notes, classes, images.shape[1], size,
        PIXELS=THREADS,
    )  # fmt: skip
    moments = pixels.empty(batch, 2 * classes + 3, rows, columns)
    by_cell = classes + 1, batch, blocks(STRIDE * rows * columns, THREADS)
    launch(
        gpu_likelihood.pool_moments, by_cell, THREADS,
        pixels.logits, notes, moments, *sizes, THREADS=THREADS,
    )  # fmt: skip
    slope, intercept, _ = likelihood.fit(moments, _count_scribbles(pixels), bandwidth, ink_prior)
    unary = pixels.empty(*pixels.logits.shape, dtype=torch.float16)
    launch(
        gpu_likelihood.unary, by_pixel, THREADS,
        pixels.logits, notes, moments, slope.contiguous(), intercept.contiguous(), unary, *sizes,
        PIXELS=THREADS,
    )  # fmt: skip
    return unary


def _corrected(pixels: Level, plan: Plan) -> Tensor:
    """The corrected logits, by the steps of `Plan.solve` up to `correction.corrected`."""
    (batch, classes, size, width), images = pixels.sizes, cast(Tensor, pixels.images)
    bands, rows, columns = images.shape[1], blocks(size // width, STRIDE), blocks(width, STRIDE)
    cells, kernels, launch = rows * columns, gpu_correction, gpu_launch.launch
    by_pixel, cell_blocks = (blocks(size, THREADS), batch), blocks(cells, THREADS)

    counts, notes = _count_scribbles(pixels), pixels.empty(batch, 2, size)
    seeds = pixels.empty(batch, size, dtype=torch.int32)
    launch(
        kernels.note_pixels, by_pixel, THREADS,
        pixels.logits, *pixels.seeding, counts, seeds, notes, classes, size, PIXELS=THREADS,
    )  # fmt: skip
    sigma, misses, blurred, bias, logits = pixels.empty(5, batch, classes, rows, columns)
    colours = pixels.empty(batch, bands, rows, columns)
    kept = pixels.empty(batch, rows, columns, dtype=torch.uint8)
    launch(
        kernels.pool, (classes + bands, batch, blocks(STRIDE * cells, THREADS)), THREADS,
        pixels.logits, images, seeds, notes, sigma, misses, colours, kept,
        classes, bands, size, width, cells, columns, THREADS=THREADS,
    )  # fmt: skip

    areas = sigma.sum((2, 3))
    launch(
        kernels.blur_rows, (classes, batch, cell_blocks), THREADS,
        misses, areas, blurred, classes, cells, columns, CELLS=THREADS,
    )  # fmt: skip
    launch(
        kernels.pose_cells, (classes, batch, cell_blocks), THREADS,
        blurred, areas, sigma, bias, logits, float(plan.guard), classes, cells, columns,
        CELLS=THREADS,
    )  # fmt: skip
    level = Level(logits, colours, torch.full_like(kept, FREE, dtype=torch.int64), kept, FREE, 1)
    model, form = plan.model.on_cells(STRIDE), Form.of(plan.coupling, plan.model.potts)
    change = _sweep(level, _bandwidth(level, model), model.eta, model.lam, form, plan.steps).y
    launch(
        kernels.measure_change, (cell_blocks, batch), THREADS,
        sigma, bias, change, classes, cells, CELLS=THREADS,
    )  # fmt: skip

    corrected = pixels.empty(*pixels.logits.shape, dtype=torch.float16)
    launch(
        kernels.correct, by_pixel, THREADS,
        pixels.logits, notes, sigma, bias, change, kept, corrected,
        classes, size, width, cells, columns, PIXELS=THREADS,
    )  # fmt: skip
    return corrected


def solve_plan(pixels: Level, plan: Plan) -> Solution:
    """`Plan.solve` in the kernels, for a plan that `is_fused`."""
    if not plan.is_fused:
        raise ValueError(f'The kernels do not fuse strides={plan.strides}, guard={plan.guard}.')
    model, bandwidth = plan.model, _bandwidth(pixels, plan.model)
    if plan.likelihood:
        pixels = pixels._replace(logits=_unary(pixels, bandwidth, plan.ink_prior))
    elif plan.corrects:
        pixels = pixels._replace(logits=_corrected(pixels, plan))
    form = Form.of(plan.coupling, model.potts)
    return _sweep(pixels, bandwidth, model.eta, model.lam, form, plan.pixel_steps)
