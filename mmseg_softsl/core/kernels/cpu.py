"""Runs the CPU kernels on as many threads as torch uses."""

from __future__ import annotations

import math
from typing import Callable, cast

import numpy as np
import torch
from torch import Tensor

from ..compile_notice import compiling
from ..correction import STRIDE, Cells
from ..graphs import GridGraph
from ..problem import FREE, PADDING, Level, Problem
from ..reductions import Totals
from ..scheme import Form, step_lengths
from ..scribbles import Scribbles
from .cpu_active_classes import BITS
from .cpu_correction import pool_rows, spread_misses
from .cpu_labels import count_seeds, read_labels
from .cpu_likelihood import pool_moments
from .cpu_ring import MARGIN, Layout, Y, aligned, pitch_for
from .cpu_rows import (
    COUPLING_SUM,
    GRADIENT,
    LABELS,
    POTTS_SUM,
    SCRIBBLE_SUM,
    SUMS,
    Image,
    Task,
    solve_band,
)
from .cpu_threads import run_shares
from .simd import WIDTH


def solve(problem: Problem, sweeps: int) -> Tensor:
    return _sweep(problem, sweeps, LABELS)[0]


def solve_and_differentiate(
    problem: Problem,
    sweeps: int,
    seed_weights: Tensor,
    free_weight: float,
    fields: Tensor | None = None,
    offsets: Tensor | None = None,
    grey: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Σ seed_weights·NLL, Σ H and the energy, then the gradient of the loss.

    `fields` are a correction's or, with `grey`, a likelihood's. The sweeps draw towards the logits
    that they give. Neither those nor y are ever stored.
    """
    gradient, (scribble, coupling, energy) = _sweep(
        problem, sweeps, GRADIENT, seed_weights, free_weight, fields, offsets, grey
    )
    return scribble, coupling, energy, gradient


def seeds_and_range(scribbles: Scribbles) -> tuple[Tensor, Tensor]:
    """`Scribbles.seeds`, safe to index with whatever the labels, and their `label_range`."""
    labels = scribbles.labels.long().contiguous()
    seeds = torch.empty_like(labels)
    given = labels.numpy().ravel(), scribbles.classes, int(scribbles.ignore_index)
    found = torch.tensor(read_labels(*given, seeds.numpy().ravel()))
    valid = scribbles.valid
    return seeds if valid is None else seeds.masked_fill_(~valid, PADDING), found


def pool(pixels: Level) -> tuple[Cells, Totals]:
    """`correction.pool`, and what the reduction needs of the same pass."""
    given = _array(pixels.logits), pixels.seeds.contiguous().numpy(), _array(pixels.images)
    (batch, classes, height, width), bands = pixels.logits.shape, pixels.images.shape[1]
    grid = _grid(height, width)
    cells = [
        np.empty((batch, planes, *grid), np.float32) for planes in (classes, classes, bands, 1)
    ]
    with compiling('the pooling kernel for this processor'):
        counts = count_seeds(given[1], classes)
    nll = np.zeros((batch, grid[0]))

    def work(b: int, first: int, last: int) -> None:
        image, out = (tuple(each[b] for each in arrays) for arrays in (given, cells))
        pool_rows(first, last, pitch_for(width + WIDTH), image, counts[b, -PADDING:], out, nll[b])

    _share_rows('the pooling kernel', work, batch, grid[0], least=4)
    totals = counts[:, -PADDING:].sum(), counts[:, FREE - PADDING].sum(), nll.sum()
    found = Cells(*map(torch.from_numpy, cells))
    return found, Totals(*torch.tensor(totals, dtype=torch.float32))


def pool_likelihood(pixels: Level, grey: Tensor) -> tuple[Tensor, Tensor]:
    """`likelihood.pool`."""
    given = _array(pixels.logits), pixels.seeds.contiguous().numpy(), _array(grey[:, 0])
    batch, classes, height, width = pixels.logits.shape
    moments = np.empty((batch, 2 * classes + 3, *_grid(height, width)), np.float32)
    with compiling('the pooling kernel for this processor'):
        ink = count_seeds(given[1], classes)[:, -PADDING:]

    def work(b: int, first: int, last: int) -> None:
        image = tuple(each[b] for each in given)
        pool_moments(first, last, pitch_for(width + WIDTH), image, moments[b])

    _share_rows('the pooling kernel', work, batch, moments.shape[2], least=4)
    # In this layout, torch sums the windows several times faster.
    by_cell = torch.from_numpy(moments).contiguous(memory_format=torch.channels_last)
    return by_cell, torch.from_numpy(ink).float()


def guard_bias(cells: Cells, strength: float) -> Tensor:
    bias = np.zeros(cells.misses.shape, np.float32)
    for misses, valid, out in zip(_array(cells.misses), _array(cells.valid), bias):
        spread_misses(misses, valid, float(strength), out)
    return torch.from_numpy(bias)


def _grid(height: int, width: int) -> tuple[int, int]:
    return math.ceil(height / STRIDE), math.ceil(width / STRIDE)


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

    with compiling(f'{kernel} for this processor'):
        run_shares(share, threads)


def _sweep(
    problem: Problem,
    sweeps: int,
    output: int,
    seed_weights: Tensor | None = None,
    free_weight: float = 0.0,
    fields: Tensor | None = None,
    offsets: Tensor | None = None,
    grey: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The output, and the scribble term, Σ H and the energy as far as it needed them."""
    batch, classes, height, width = problem.logits.shape
    span = math.ceil(width / (2 * WIDTH)) * WIDTH
    pitch, predicted = pitch_for(span + MARGIN), Y + (1 if fields is None else 2) * classes
    layout = Layout(classes, height, span, pitch, min(2 * sweeps + 2, height), predicted)
    form = Form.of(problem.coupling, problem.potts)
    weights = float(problem.eta), float(problem.lam), float(free_weight)
    odds = np.ones(classes, np.float32) if offsets is None else _array(offsets.exp())
    task = Task(form, *weights, np.array(step_lengths(sweeps)), odds, output)
    logits, seeds = _array(problem.logits), problem.seeds.long().contiguous().numpy()
    graph = cast(GridGraph, problem.graph)
    images, valid = _array(graph.images), graph.valid.contiguous().numpy()
    bandwidths = torch.as_tensor(graph.bandwidth).float().flatten().expand(batch).tolist()
    scales = logits[:, 0] if seed_weights is None else _array(seed_weights)  # unread if None
    absent = np.empty((batch, 1, 0, 0), np.float32)
    on_cells, greys = (absent if each is None else _array(each) for each in (fields, grey))
    given: tuple = logits, seeds, images, valid, bandwidths, scales, on_cells, greys[:, 0]
    # numpy asks for huge pages, which makes the first touch of a large array much cheaper.
    out, sums = np.empty_like(logits), np.zeros((batch, height, SUMS))
    idle: list[tuple[np.ndarray, np.ndarray]] = []  # rings, reused from image to image

    def work(b: int, first: int, last: int) -> None:
        try:
            ring, awake = idle.pop()
        except IndexError:
            ring = aligned.py_func(layout.slots * 2 * (predicted + classes) * pitch + 2 * MARGIN)
            awake = np.zeros((len(ring) // WIDTH, math.ceil(classes / BITS)), np.int64)
        image = Image(*(each[b] for each in given))
        solve_band(ring, awake, layout, task, image, (first, last), out[b], sums[b])
        idle.append((ring, awake))

    # A share below the reach of the sweeps would not pay.
    _share_rows('the solver', work, batch, height, least=3 * sweeps)
    totals = sums.sum((0, 1))
    energy = problem.eta * totals[COUPLING_SUM] + totals[POTTS_SUM]
    terms = [totals[SCRIBBLE_SUM], totals[COUPLING_SUM], energy]
    return torch.from_numpy(out), torch.tensor(terms, dtype=torch.float32)
