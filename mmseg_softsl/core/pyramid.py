"""Coarser copies of a batch, and the way back to its pixels, for `strides` that list grids.

Each grid's solution overrules the next one's logits, which suits broad objects alone. The loss's
default is in `correction.py`.
"""

from __future__ import annotations

import math
from numbers import Integral
from typing import Callable, NamedTuple, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .problem import FREE, PADDING, Problem, pinned
from .scheme import TINY

CELLS = 32  # across a crop, on the coarsest grid of 'auto'
DETAIL = 4  # the largest stride that 'auto' ends on: few networks predict anything finer
SMOOTHING = 1e-4  # added to each class of a cell's label, so that a sure network keeps its detail


class Level(NamedTuple):
    """A batch on a grid of cells. The last row and column may hold fewer pixels."""

    logits: Tensor
    seeds: Tensor
    images: Tensor


class Stage(NamedTuple):
    """A level's problem, with the steps that it gets and the side of its cells in pixels."""

    problem: Problem
    steps: int
    stride: int

    def on_pixels(self, y: Tensor, seeds: Tensor) -> Tensor:
        """Its solution at the size of `seeds`, and equal to them on the scribbles."""
        if self.stride == 1:
            return y
        return pinned(enlarge(softened(y, self.problem.seeds), self.stride, seeds.shape[1:]), seeds)


def checked_strides(strides: Sequence[int] | str) -> tuple[int, ...] | str:
    if isinstance(strides, str) and strides in ('corrected', 'auto'):
        return strides
    listed = tuple(strides) if isinstance(strides, (list, tuple)) else ()
    whole = all(isinstance(s, Integral) and not isinstance(s, bool) and int(s) > 0 for s in listed)
    if not (listed and whole and all(a > b and a % b == 0 for a, b in zip(listed, listed[1:]))):
        raise ValueError(
            "strides must be 'corrected', 'auto', or falling whole numbers that each divide the "
            f'one before, such as (16, 4) or (8, 1); not {strides!r}.'
        )
    return tuple(map(int, listed))


def auto_strides(height: int, width: int) -> tuple[int, ...]:
    coarsest = 2 ** round(math.log2(max(math.sqrt(height * width) / CELLS, 1)))
    return (coarsest, DETAIL) if coarsest > DETAIL else (coarsest,)


def later_steps(steps: int) -> int:
    """A level that starts from a coarser solution has only edges to settle."""
    return math.ceil(steps / 5)


def pool(level: Level, factor: int) -> Level:
    """Average all but padding. A cell is a scribble if it holds scribbles of exactly one class."""
    height, width = level.seeds.shape[1:]
    window = min(factor, height), min(factor, width)
    seeds = level.seeds[:, None].to(level.logits.dtype)
    valid = seeds != PADDING

    def total(x: Tensor) -> Tensor:
        return F.avg_pool2d(x, window, ceil_mode=True, divisor_override=1)

    count = total(valid.to(seeds)).clamp_min_(1)
    logits, images = (
        total(torch.where(valid, x, 0).to(seeds)) / count for x in (level.logits, level.images)
    )
    most = F.max_pool2d(seeds, window, ceil_mode=True)
    least = -F.max_pool2d(torch.where(seeds >= 0, -seeds, -math.inf), window, ceil_mode=True)
    return Level(logits, torch.where(least < most, FREE, most)[:, 0].long(), images)


def levels(finest: Level, strides: Sequence[int], pool: Callable = pool) -> list[Level]:
    """One for each stride, given that of the last. Each is pooled from the next."""
    found = [finest]
    for coarse, fine in zip(strides[-2::-1], strides[::-1]):
        found.insert(0, pool(found[0], coarse // fine))
    return found


def softened(y: Tensor, seeds: Tensor) -> Tensor:
    """What a level's pseudo-labels hand to a finer one. Padding hands on nothing."""
    return (y + SMOOTHING) * (seeds != PADDING)[:, None]


def enlarge(y: Tensor, factor: int, size: Sequence[int]) -> Tensor:
    """Bilinearly between the cells' centres, and back onto the simplex."""
    y = F.interpolate(y, scale_factor=factor, mode='bilinear')[..., : size[0], : size[1]] + TINY
    return y.div_(y.sum(1, keepdim=True))
