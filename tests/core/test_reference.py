"""Each path of the default loss against the one page that defines it."""

import math

import pytest
import torch
import torch.nn.functional as F

from mmseg_softsl.core.reference import default_loss
from mmseg_softsl.torch import SoftSelfLabelingLoss


def scene(classes, side, seed):
    """Blobs of about `side` pixels, an unsure prediction of them, and strokes along some rows."""
    generator = torch.Generator().manual_seed(seed)
    size = 61, 107

    def smooth(planes, side):
        coarse = torch.randn(2, planes, *(n // side + 2 for n in size), generator=generator)
        return F.interpolate(coarse, size, mode='bilinear')

    scores = smooth(classes, side)
    scores[:, 0] += 0.4 + 0.3 * math.log(classes)
    truth, labels = scores.argmax(1), torch.full((2, *size), 255)
    labels[:, 3::20] = truth[:, 3::20]
    labels[..., 15:][labels[..., 15:] == 0] = 255  # so the commonest class lacks ink
    return 6 * scores + smooth(classes, 2), labels, 40 * truth[:, None] + 8 * smooth(3, 1)


@pytest.mark.parametrize('backend', ['torch', 'numba'])
@pytest.mark.parametrize('classes, side', [(2, 2), (2, 40), (3, 60), (5, 30), (21, 100)])
def test_the_loss_and_its_gradient_are_the_reference_s(backend, classes, side):
    logits, labels, images = scene(classes, side, seed=classes)
    loss = SoftSelfLabelingLoss(dict(backend=backend), warmup=0)
    logits.requires_grad_()
    values = loss(logits, labels, images=images), default_loss(logits, labels, images)
    torch.testing.assert_close(*values, rtol=1e-3, atol=0)
    found, expected = (torch.autograd.grad(value, logits)[0].movedim(1, -1) for value in values)
    # Summed, because rounding can tip the solver's safeguard at a single pixel.
    for part in labels == 255, labels != 255:
        assert (found - expected)[part].abs().sum() < 0.01 * expected[part].abs().sum()
