"""The tree energy loss (Liang et al., CVPR 2022).

The prediction is filtered along the minimum spanning tree of the colours, then along that of
learnt features, and is drawn to the result in L1. Gradients pass through both filters.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numba import njit
from torch import Tensor, nn


def _grid_edges(height: int, width: int) -> Tensor:
    pixel = torch.arange(height * width).view(height, width)
    ends = (pixel[:, :-1], pixel[:-1]), (pixel[:, 1:], pixel[1:])
    return torch.stack([torch.cat([side.flatten() for side in end]) for end in ends], 1)


@njit(cache=True)
def _spanning_tree(edges: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Kruskal on a grid's sorted edges. Returns the pixels root first, and each one's parent."""
    group, links, count = np.arange(size), np.empty((size, 4), np.int64), np.zeros(size, np.int64)
    for first, second in edges:
        a, b = first, second
        while group[a] != a:
            group[a] = group[group[a]]
            a = group[a]
        while group[b] != b:
            group[b] = group[group[b]]
            b = group[b]
        if a != b:
            group[a] = b
            links[first, count[first]], links[second, count[second]] = second, first
            count[first] += 1
            count[second] += 1
    order, parent, found = np.zeros(size, np.int64), np.zeros(size, np.int64), 1
    for node in order:
        for child in links[node, : count[node]]:
            if child != parent[node]:
                order[found], parent[child] = child, node
                found += 1
    return order, parent


@njit(cache=True, fastmath=True)
def _aggregate(x: np.ndarray, order: np.ndarray, parent: np.ndarray, weight: np.ndarray) -> tuple:
    """Σ_j A_ij x_j over each pixel's subtree, and over the whole tree."""
    below = x.copy()
    for node in order[:0:-1]:
        for k in range(x.shape[1]):
            below[parent[node], k] += weight[node] * below[node, k]
    whole = below.copy()
    for node in order[1:]:
        w = weight[node]
        for k in range(x.shape[1]):
            whole[node, k] += w * (whole[parent[node], k] - w * below[node, k])
    return below, whole


class _TreeSum(torch.autograd.Function):
    """A x, where A_ij is the product of the weights on the path from i to j."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, order: Tensor, parent: Tensor) -> Tensor:
        ctx.tree = order.numpy(), parent.numpy(), weight.detach().numpy()
        ctx.sums = _aggregate(x.detach().contiguous().numpy(), *ctx.tree)
        return torch.from_numpy(ctx.sums[1])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        (x_below, x_whole), (_, parent, weight) = ctx.sums, ctx.tree
        below, whole = _aggregate(upstream.contiguous().numpy(), *ctx.tree)
        if not ctx.needs_input_grad[1]:
            return torch.from_numpy(whole), None, None, None
        # An edge carries all that passes between its subtree and the rest, in both directions.
        slope = np.einsum('nk,nk->n', below, x_whole[parent] - 2 * weight[:, None] * x_below)
        slope += np.einsum('nk,nk->n', x_below, whole[parent])
        return torch.from_numpy(whole), torch.from_numpy(slope), None, None


def tree_filter(values: Tensor, guide: Tensor, sigma: float) -> Tensor:
    """Average B×h×w×K values under exp(−D/σ), D summing squared gaps of `guide` along its tree."""
    batch, height, width, _ = guide.shape
    size, edges, fixed = height * width, _grid_edges(height, width), guide.detach()
    gaps = torch.cat([fixed.diff(dim=d).square().sum(3).flatten(1) for d in (2, 1)], 1)
    trees = np.array([_spanning_tree(edges.numpy()[np.argsort(g)], size) for g in gaps.numpy()])
    # The batch's trees become one, joined by edges of weight zero.
    order, parent = (torch.from_numpy(trees) + size * torch.arange(batch).view(-1, 1, 1)).unbind(1)
    order, parent, guide = order.flatten(), parent.flatten(), guide.flatten(0, 2)
    weight = ((guide - guide.index_select(0, parent)).square().sum(1) / -sigma).clamp_min(-30).exp()
    weight = weight * (parent != torch.arange(len(parent)))
    sums = _TreeSum.apply(F.pad(values.flatten(0, 2), (0, 1), value=1), weight, order, parent)
    return (sums[:, :-1] / sums[:, -1:]).view(values.shape)


class TreeEnergy(nn.Module):
    """At the decoder's resolution, as published. `sigma` is for colours from 0 to 1."""

    def __init__(self, channels: int, sigma: float = 0.02) -> None:
        super().__init__()
        self.embed, self.sigma = nn.Linear(channels, channels, bias=False), sigma

    def forward(self, logits: Tensor, features: Tensor, images: Tensor, free: Tensor) -> Tensor:
        """The mean over the `free` pixels. Features are B×h×w×C."""
        size, features = features.shape[1:3], features.float()
        logits = F.avg_pool2d(logits, logits.shape[2] // size[0])
        colours = F.interpolate(images.float(), size, mode='bilinear').permute(0, 2, 3, 1) / 255
        free = F.interpolate(free[:, None].float(), size)[:, 0]
        prediction = logits.permute(0, 2, 3, 1).softmax(3)
        target = tree_filter(tree_filter(prediction, colours, self.sigma), self.embed(features), 1)
        return ((prediction - target).abs().sum(3) * free).sum() / free.sum().clamp_min(1)
