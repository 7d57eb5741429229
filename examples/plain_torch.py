"""Train a small network from scribbles in plain PyTorch, without mmseg. See docs/pytorch.md.

The images are generated: noisy discs on a noisy ground, with one short stroke on each of the two.
"""

from __future__ import annotations

import logging

import torch
from torch import Tensor, nn

from mmseg_softsl.torch import SoftSelfLabelingLoss

SIZE, UNLABELLED = 48, 255


def generate(count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Images of 0–255, their scribbles, and the true masks, which only the score uses."""
    centres = torch.randint(16, SIZE - 16, (count, 2))
    pixels = torch.stack(torch.meshgrid(torch.arange(SIZE), torch.arange(SIZE), indexing='ij'), 2)
    masks = (pixels - centres[:, None, None]).square().sum(3) < 11**2
    images = 100 + 40 * masks[:, None] + 10 * torch.randn(count, 3, SIZE, SIZE)
    scribbles = torch.full((count, SIZE, SIZE), UNLABELLED)
    scribbles[:, 2, 10:30] = 0
    for labels, (row, column) in zip(scribbles, centres):
        labels[row, column - 5 : column + 5] = 1
    return images, scribbles, masks


def main(steps: int = 100) -> float:
    torch.manual_seed(0)
    model = nn.Sequential(nn.Conv2d(3, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 2, 3, padding=1))
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    criterion = SoftSelfLabelingLoss(total_steps=steps, ignore_index=UNLABELLED)

    for _ in range(steps):
        images, scribbles, _ = generate(4)
        # The model gets normalised images, and the loss gets them as they were.
        loss = criterion(model((images - 120) / 30), scribbles, images=images)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    images, _, masks = generate(16)
    with torch.no_grad():
        found = model((images - 120) / 30).argmax(1).bool()
    iou = float((found & masks).sum() / (found | masks).sum())
    print(f'IoU of the discs in new images: {iou:.2f}')
    return iou


if __name__ == '__main__':
    logging.basicConfig(level=logging.INFO, format='%(message)s')
    main()
