"""The DenseCRF loss (Tang et al., ECCV 2018): Σ_ij W_ij (1 − σ_i·σ_j), W a bilateral Gaussian."""

from __future__ import annotations

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..accuracy.decoder import enlarged_to


def bilateral_sum(logits: Tensor, image: Tensor, bandwidth: float, reach: float) -> Tensor:
    """W softmax(logits) for one K×H×W image, on the permutohedral lattice."""
    from pydensecrf import densecrf
    from pydensecrf.eigen import matrixXf

    classes, height, width = logits.shape
    crf = densecrf.DenseCRF2D(width, height, classes)
    crf.setUnaryEnergy(-logits.detach().flatten(1).numpy())
    colours = image.permute(1, 2, 0).round().byte().contiguous().numpy()
    crf.addPairwiseBilateral(reach, bandwidth, colours, 1, normalization=densecrf.NO_NORMALIZATION)
    beliefs, scratch, _ = crf.startInference()
    message = matrixXf(np.zeros((classes, height * width), np.float32))
    crf.stepInference(beliefs, scratch, message)  # leaves −W·beliefs in `message`
    return torch.from_numpy(-np.array(message)).reshape(logits.shape)


class DenseCRF(nn.Module):
    """At half the image's size, as its authors run it. `reach` is a share of the crop's side."""

    def __init__(self, channels: int, bandwidth: float = 15, reach: float = 0.2) -> None:
        super().__init__()
        self.bandwidth, self.reach = bandwidth, reach

    def forward(self, logits: Tensor, features: Tensor, images: Tensor, free: Tensor) -> Tensor:
        """The energy up to a constant, for each pixel and each unit of the Gaussian's area."""
        images = F.avg_pool2d(images.float(), 2)
        height = images.shape[2]
        logits = (
            F.avg_pool2d(logits, 2) if logits.shape[2] > height else enlarged_to(logits, height)
        )
        reach = self.reach * logits.shape[2]
        spread = torch.stack([
            bilateral_sum(*pair, self.bandwidth, reach) for pair in zip(logits, images)
        ])  # fmt: skip
        sigma = logits.permute(0, 2, 3, 1).softmax(3).permute(0, 3, 1, 2)
        # W is symmetric, so one filtering gives the value and the gradient.
        bond = ((2 * sigma - sigma.detach()) * spread).sum(1).mean()
        return -bond / (2 * np.pi * reach**2)
