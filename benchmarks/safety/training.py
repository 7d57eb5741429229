"""One run of the study: train a network with a loss, and score it on `val`."""

from __future__ import annotations

from typing import Callable, Iterator, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mmseg_softsl.data import UNLABELLED

from .network import UNet
from .sets import SETS, Store

CROP, BATCH, RATE = 96, 4, 0.005
ON_STROKES = 0.7  # the share of the crops that are placed over a stroke, as in `init`'s plans

Loss = Callable[..., Tensor]


class Batch(NamedTuple):
    images: Tensor
    labels: Tensor
    tokens: Tensor | None


def batches(store: Store, style: str, with_tokens: bool, seed: int) -> Iterator[Batch]:
    data, rng = SETS[store.name], np.random.default_rng(seed)
    images = [each.numpy() for each in store.images('train')]
    labels = [each.numpy() for each in store.labels('train', style)]
    # numpy has no bfloat16, and only moves these values.
    tokens = [t.view(torch.int16).numpy() for t in store.tokens('train')] if with_tokens else None
    inked = [np.flatnonzero(each != UNLABELLED).astype(np.int32) for each in labels]

    def crop() -> list[np.ndarray]:
        n = rng.integers(len(images))
        size = np.array(labels[n].shape)
        corner = rng.integers(size) - CROP // 2
        if rng.random() < ON_STROKES and len(inked[n]):
            corner = np.array(divmod(rng.choice(inked[n]), size[1])) - rng.integers(CROP, size=2)
        top, left = np.clip(np.round(corner / data.token).astype(int) * data.token, 0, size - CROP)
        down, across = rng.choice((1, -1), 2)

        def cut(x: np.ndarray, unit: int = 1) -> np.ndarray:
            x = x[top // unit : (top + CROP) // unit, left // unit : (left + CROP) // unit]
            return x[:: 1 if data.upright else down, ::across]

        # A pixel's six bytes move faster as one value.
        parts = [np.ascontiguousarray(cut(images[n].view('V6'))).view(np.uint8), cut(labels[n])]
        return [*parts, cut(tokens[n], data.token)] if tokens else parts

    while True:
        parts = [torch.from_numpy(np.stack(each)) for each in zip(*(crop() for _ in range(BATCH)))]
        features = parts[2].view(torch.bfloat16) if tokens else None
        brightness = torch.from_numpy(rng.uniform(0.85, 1.15, (BATCH, 1, 1, 1))).float()
        yield Batch(parts[0] * brightness, parts[1].long(), features)


def train(store: Store, style: str, backbone: str, loss: Loss, steps: int, seed: int) -> UNet:
    """A seed gives every loss the same first weights and the same batches."""
    torch.manual_seed(seed)
    with_tokens = backbone == 'dinov2'
    network = UNet(SETS[store.name].classes, with_tokens)
    optimiser = torch.optim.AdamW(network.parameters(), RATE, weight_decay=0.05, fused=True)
    for step, batch in zip(range(steps), batches(store, style, with_tokens, seed)):
        optimiser.param_groups[0]['lr'] = RATE * (1 - step / steps) ** 0.9
        optimiser.zero_grad()
        logits = network(batch.images, batch.tokens)
        colours = batch.images[..., :3].permute(0, 3, 1, 2).contiguous()
        loss(logits, batch.labels, images=colours).backward()
        optimiser.step()
    return network.eval()


@torch.no_grad()
def score(store: Store, network: UNet) -> dict:
    """`miou` in per cent, and each class's predicted area over its true area."""
    data, images = SETS[store.name], store.images('val')
    tokens = store.tokens('val') if network.from_tokens else None
    confusion = np.zeros((UNLABELLED + 1) * data.classes)
    for n, (image, mask) in enumerate(zip(images, store.labels('val', 'masks'))):
        logits = network(image[None].float(), tokens[n][None] if tokens else None)
        pairs = logits[0].max(0).indices + data.classes * mask.long()
        confusion += np.bincount(pairs.numpy().ravel(), minlength=len(confusion))
    confusion = confusion.reshape(-1, data.classes)[: data.classes]
    true, predicted, both = confusion.sum(1), confusion.sum(0), confusion.diagonal()
    present = true > 0
    ious = 100 * both[present] / (true + predicted - both)[present]
    return dict(
        miou=round(float(ious[1] if data.thin else ious.mean()), 2),
        areas=(predicted[present] / true[present]).round(2).tolist(),
    )
