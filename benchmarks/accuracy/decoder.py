"""The cheap runs' network: SegFormer's head in the forms that are fastest on one core."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from numba import njit
from torch import Tensor, nn

STAGES = 24, 40, 112, 320
CHANNELS = 32


@lru_cache(maxsize=None)
def interpolation(size: int, enlarged: int) -> Tensor:
    """The enlarged×size matrix of linear interpolation."""
    return F.interpolate(torch.eye(size)[None], enlarged, mode='linear')[0].T.contiguous()


@njit(cache=True, fastmath=True)
def _mix_rows(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """matrix @ planes, for a matrix that is mostly zeros."""
    mixed = np.empty((len(planes), len(matrix), planes.shape[2]), np.float32)
    rows, columns = np.nonzero(matrix)
    for n in range(len(planes)):
        mixed[n] = 0
        for row, column in zip(rows, columns):  # noqa: B905
            weight, source, target = matrix[row, column], planes[n, column], mixed[n, row]
            for x in range(len(source)):
                target[x] += weight * source[x]
    return mixed


class _MixRows(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, planes: Tensor) -> Tensor:
        ctx.matrix = matrix
        return torch.from_numpy(_mix_rows(matrix.numpy(), planes.detach().contiguous().numpy()))

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor]:
        return None, _MixRows.apply(ctx.matrix.T.contiguous(), upstream)


def _stretch(planes: Tensor, factor: int) -> Tensor:
    return _MixRows.apply(interpolation(planes.shape[1], factor * planes.shape[1]), planes)


def enlarge(x: Tensor, factor: int) -> Tensor:
    """`F.interpolate(mode='bilinear')`, whose gradient alone would take most of a step."""
    batch, channels, height, width = x.shape
    wide = x.reshape(-1, width) @ interpolation(width, factor * width).T
    tall = _stretch(wide.view(-1, height, factor * width), factor)
    return tall.view(batch, channels, factor * height, factor * width)


def enlarged_to(x: Tensor, height: int) -> Tensor:
    return x if x.shape[2] == height else enlarge(x, height // x.shape[2])


class Decoded(NamedTuple):
    logits: Tensor  # B×K×h×w
    features: Tensor  # B×h×w×C, the last before the logits. They may have a coarser grid


def _activated(inputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, CHANNELS, False), nn.BatchNorm1d(CHANNELS), nn.ReLU())


class Decoder(nn.Module):
    """Each stage is projected before it is enlarged, and the stages are summed top-down."""

    channels = CHANNELS

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.laterals = nn.ModuleList(
            _activated(size).append(nn.Linear(CHANNELS, CHANNELS, False)) for size in STAGES
        )
        self.fuse = nn.Sequential(nn.BatchNorm1d(CHANNELS), nn.ReLU())
        self.classify = nn.Linear(CHANNELS, classes)
        nn.init.normal_(self.classify.weight, std=0.01)  # as mmseg's heads do
        nn.init.zeros_(self.classify.bias)

    def forward(self, stages: Sequence[Tensor]) -> Decoded:
        """At stride 4."""
        total = None
        for stage, lateral in reversed(list(zip(stages, self.laterals))):
            batch, channels, height, width = stage.shape
            x = lateral(stage.permute(0, 2, 3, 1).reshape(-1, channels).float())
            if total is not None:
                total = _stretch(total.view(batch, height // 2, -1), 2)
                x = x + _stretch(total.view(batch * height, width // 2, -1), 2).view_as(x)
            total = x
        features = self.fuse(total).view(batch, height, width, -1)
        return Decoded(self.classify(features).permute(0, 3, 1, 2).contiguous(), features)
