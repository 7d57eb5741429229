import torch
import torch.nn.functional as F
from cases import noise
from hypothesis import given
from hypothesis import strategies as st

from mmseg_softsl import PseudoLabelSolver
from mmseg_softsl.core.inputs import seeds_of
from mmseg_softsl.legacy.guard import guarded, shortfall


@given(st.integers(0, 99), st.integers(2, 6), st.integers(1, 12), st.integers(1, 12))
def test_the_shortfall_is_the_blurred_descent_of_the_balanced_loss(seed, classes, height, width):
    logits, labels, _ = noise(2, classes, height, width, seed=seed)
    places = torch.cartesian_prod(torch.arange(height) / height, torch.arange(width) / width)
    gaussian = (-((places[:, None] - places) / 0.25).square().sum(2) / 2).exp()
    found = shortfall(logits, seeds_of(labels, logits, 255, None)).flatten(2)
    for z, drawn, field in zip(logits.flatten(2), labels.flatten(1), found):
        z = z.clone().requires_grad_()
        losses = F.cross_entropy(z.T, drawn, ignore_index=255, reduction='none')
        means = [losses[drawn == k].mean() for k in range(classes) if (drawn == k).any()]
        (sum(means, 0 * z.sum()) / max(len(means), 1) ** 0.5).backward()
        torch.testing.assert_close(field, -z.grad @ gaussian, rtol=0, atol=0.02)


def test_it_leaves_alone_a_network_that_fits_its_scribbles_and_an_image_without_any():
    logits, labels, _ = noise(2, 4)
    labels[0] = 255
    fitted = 40 * F.one_hot(labels % 4, 4).movedim(-1, 1)
    logits = torch.where(labels[:, None] == 255, logits, fitted)
    torch.testing.assert_close(guarded(logits, seeds_of(labels, logits, 255, None), 7), logits)


def test_a_click_wins_its_surroundings_and_leaves_the_far_field():
    logits, images = torch.zeros(1, 2, 16, 256), torch.zeros(1, 1, 16, 256)
    logits[:, 0] = 4
    labels = torch.full((1, 16, 256), 255)
    labels[0, 8, 2] = 1
    plain, kept = (PseudoLabelSolver(guard=g)(logits, labels, images).argmax(1) for g in (0, 7))
    assert (plain[..., 32:] == 0).all()
    assert (kept[..., :64] == 1).all() and (kept[..., 160:] == 0).all()
