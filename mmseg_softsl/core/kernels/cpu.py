"""Runs the CPU kernels on as many threads as torch uses."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from typing import Callable, cast

import numpy as np
import torch
from torch import Tensor

from ..compile_notice import compiling
from ..graphs import GridGraph
from ..problem import Problem
from ..pyramid import Level
from ..scheme import Form, step_lengths
from .cpu_active_classes import BITS
from .cpu_cells import couple_rows, pool_rows
from .cpu_ring import MARGIN, Layout, Y, aligned
from .cpu_rows import (
    COUPLING_SUM,
    GRADIENT,
    LABELS,
    MEASURED_LABELS,
    POTTS_SUM,
    SCRIBBLE_SUM,
    Image,
    Task,
    solve_band,
)
from .simd import WIDTH


def solve(problem: Problem, sweeps: int) -> Tensor:
    return _sweep(problem, sweeps, LABELS)[0]


def solve_and_measure(problem: Problem, sweeps: int) -> tuple[Tensor, Tensor]:
    """The pseudo-labels and their energy."""
    y, (_, _, energy) = _sweep(problem, sweeps, MEASURED_LABELS)
    return y, energy


def solve_and_differentiate(
    problem: Problem, sweeps: int, seed_weights: Tensor, free_weight: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Σ seed_weights·NLL, Σ H and the energy, then the gradient of the loss. y is never stored."""
    gradient, (scribble, coupling, energy) = _sweep(
        problem, sweeps, GRADIENT, seed_weights, free_weight
    )
    return scribble, coupling, energy, gradient


def pool(level: Level, factor: int) -> Level:
    """`pyramid.pool`."""
    fine = _array(level.logits), level.seeds.contiguous().numpy(), _array(level.images)
    batch, height, width = level.seeds.shape
    size = math.ceil(height / factor), math.ceil(width / factor)
    coarse = [np.empty((*each.shape[:-2], *size), each.dtype) for each in fine]

    def work(b: int, first: int, last: int) -> None:
        pool_rows(first, last, factor, *(tuple(x[b] for x in each) for each in (fine, coarse)))

    _share_rows('the pooling kernel', work, batch, size[0], least=8)
    return Level(*map(torch.from_numpy, coarse))


def couple(
    logits: Tensor, seeds: Tensor, y: Tensor, stride: int, seed_weights: Tensor, free_weight: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Σ seed_weights·NLL, Σ H_CCE against `pyramid.enlarge(y)`, and the gradient of the loss."""
    given, cells = (_array(logits), seeds.contiguous().numpy(), _array(seed_weights)), _array(y)
    batch, height, _ = seeds.shape
    gradient, sums = np.empty_like(given[0]), np.zeros((batch, height, 2))

    def work(b: int, first: int, last: int) -> None:
        image = tuple(each[b] for each in given)
        couple_rows(first, last, stride, cells[b], free_weight, image, (gradient[b], sums[b]))

    _share_rows('the loss kernel', work, batch, height, least=32)
    scribble, coupling = torch.tensor(sums.sum((0, 1)), dtype=torch.float32)
    return scribble, coupling, torch.from_numpy(gradient)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().float().contiguous().numpy()


def _share_rows(
    kernel: str, work: Callable[[int, int, int], None], batch: int, height: int, least: int
) -> None:
    """Call `work(image, first row, last row)` over the batch, with `least` rows a thread."""
    threads = max(min(torch.get_num_threads(), batch * height // min(least, height)), 1)

    def share(thread: int) -> None:
        begin, end = (batch * height * t // threads for t in (thread, thread + 1))
        for b in range(begin // height, math.ceil(end / height)):
            work(b, max(begin - b * height, 0), min(end - b * height, height))

    # Threads that end with the call leave nothing behind for a forked data-loader worker.
    with compiling(f'{kernel} for this processor'), ThreadPoolExecutor(threads) as executor:
        others = executor.map(share, range(1, threads))
        share(0)
        list(others)


def _sweep(
    problem: Problem,
    sweeps: int,
    output: int,
    seed_weights: Tensor | None = None,
    free_weight: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """The output, and the scribble term, Σ H and the energy as far as it needed them."""
    batch, classes, height, width = problem.logits.shape
    span = math.ceil(width / (2 * WIDTH)) * WIDTH
    # An odd number of cache lines between planes spreads them over the cache's sets.
    pitch = (math.ceil((span + MARGIN) / 16) | 1) * 16
    layout = Layout(classes, height, span, pitch, slots=min(2 * sweeps + 2, height))
    form = Form.of(problem.coupling, problem.potts)
    weights = float(problem.eta), float(problem.lam), float(free_weight)
    task = Task(form, *weights, np.array(step_lengths(sweeps)), output)
    logits, seeds = _array(problem.logits), _array(problem.seeds)
    graph = cast(GridGraph, problem.graph)
    images, valid = _array(graph.images), graph.valid.contiguous().numpy()
    bandwidths = torch.as_tensor(graph.bandwidth).float().flatten().expand(batch).tolist()
    scales = seeds if seed_weights is None else _array(seed_weights)
    # numpy asks for huge pages, which makes the first touch of a large array much cheaper.
    out, sums = np.empty_like(logits), np.zeros((batch, height, 3))
    idle: list[tuple[np.ndarray, np.ndarray]] = []  # rings, reused from image to image

    def work(b: int, first: int, last: int) -> None:
        try:
            ring, awake = idle.pop()
        except IndexError:
            ring = aligned.py_func(layout.slots * 2 * (Y + 2 * classes) * pitch + 2 * MARGIN)
            awake = np.zeros((len(ring) // WIDTH, math.ceil(classes / BITS)), np.int64)
        image = Image(logits[b], seeds[b], images[b], valid[b], bandwidths[b], scales[b])
        solve_band(ring, awake, layout, task, image, (first, last), out[b], sums[b])
        idle.append((ring, awake))

    # A share below the reach of the sweeps would not pay.
    _share_rows('the solver', work, batch, height, least=4 * sweeps)
    scribble, coupling, potts = sums.sum((0, 1))[[SCRIBBLE_SUM, COUPLING_SUM, POTTS_SUM]]
    terms = [scribble, coupling, problem.eta * coupling + potts]
    return torch.from_numpy(out), torch.tensor(terms, dtype=torch.float32)
