"""The default loss's evidence, against Gaussians and shares that can be worked out by hand."""

import pytest
import torch
import torch.nn.functional as F
from cases import noise
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

from mmseg_softsl.core import likelihood
from mmseg_softsl.core.problem import FREE, PADDING, Level
from mmseg_softsl.core.reference import INK_PRIOR, NETWORK_WEIGHT, NOISE, SHARPNESS
from mmseg_softsl.torch import ScribbleLoss, SoftSelfLabelingLoss


def stripes(width, period, ink=(20, 20), drawn_width=None):
    """Bright upright stripes, a sure prediction of them, and so many pixels drawn of 0 and of 1."""
    columns = (torch.arange(192) % period).expand(1, 48, 192)
    truth, predicted = columns < width, (columns < (drawn_width or width)).long()
    labels = torch.full_like(predicted, 255)
    labels[0, : ink[0], -1], labels[0, : ink[1], 0] = 0, 1
    return 6.0 * F.one_hot(predicted, 2).movedim(-1, 1), labels, 50 + 100.0 * truth[:, None]


def unary(logits, seeds, images, bandwidth=9.0, ink_prior=INK_PRIOR):
    pixels = Level(logits, seeds, images)
    grey = likelihood.grey_of(pixels)
    fitted = likelihood.fit(*likelihood.pool(pixels, grey), bandwidth, ink_prior)
    return likelihood.unary(logits, grey, fitted)


def gradient(loss, case):
    logits = case[0].clone().requires_grad_()
    return torch.autograd.grad(loss(logits, case[1], images=case[2]), logits)[0]


def test_it_is_the_ratio_of_two_gaussians_with_the_classes_means_and_their_variance(monkeypatch):
    monkeypatch.setattr(likelihood, 'RARE', 0)
    logits, _, images = stripes(2, 8)
    images = images.double() + 6 * (-1) ** torch.arange(48)[:, None]  # a deviation of 6 in both
    logits, seeds = 5 * logits.double(), torch.full((1, 48, 192), FREE)
    found = (unary(logits, seeds, images, bandwidth=8 / NOISE) - NETWORK_WEIGHT * logits).diff(
        dim=1
    )
    expected = Normal(150, 10).log_prob(images) - Normal(50, 10).log_prob(images)
    torch.testing.assert_close(found, SHARPNESS * expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize('ink, prior', [((30, 10), 0), ((4, 36), 0.65), ((0, 0), 0)])
def test_on_a_flat_image_the_prior_is_the_area_s_share_less_the_ink_s(ink, prior):
    logits, labels, images = stripes(2, 8, ink)
    found = unary(5 * logits, labels.where(labels != 255, FREE), 0 * images + 77, ink_prior=2)
    expected = torch.tensor([2.0, -2.0]).view(1, 2, 1, 1).expand_as(logits) * prior
    torch.testing.assert_close(found - NETWORK_WEIGHT * 5 * logits, expected, rtol=0, atol=1e-3)


@settings(deadline=None)
@given(st.integers(1, 40), st.integers(1, 40), st.integers(2, 5), st.sampled_from([0, 1, 99]))
def test_it_is_finite_and_ignores_padding_and_the_level_of_the_intensities(
    height, width, classes, scale
):
    logits, _, images = (each.double() for each in noise(2, classes, height, width))
    seeds = torch.full((2, height, width), FREE)
    seeds[0, : height // 2, 0] = classes - 1  # or nothing at all
    found = unary(scale * logits, seeds, images)
    assert found.isfinite().all()
    fills = (scale * logits, torch.nan), (seeds, PADDING), (images + 1000, torch.nan)
    padded = unary(*(F.pad(each, (0, 30, 0, 9), value=fill) for each, fill in fills))
    torch.testing.assert_close(padded[..., :height, :width], found)


@pytest.mark.parametrize('backend', ['numba', 'torch'])
@pytest.mark.parametrize('drawn_width, column, towards', [(5, 4, 0), (2, 2, 1)])
def test_a_stripe_that_is_predicted_too_wide_or_too_narrow_is_pulled_to_its_edge(
    backend, drawn_width, column, towards
):
    case = stripes(3, 16, ink=(32, 8), drawn_width=drawn_width)

    def pull(**options):
        loss = SoftSelfLabelingLoss(dict(backend=backend), warmup=0, **options)
        return -gradient(loss, case)[0, towards, :, 16 + column :: 16]

    assert (pull() > 0).all()
    assert pull(shrink=True).mean() < pull().mean()
    assert pull(max_ratio=5).sum() / pull().sum() == pytest.approx(10, rel=1e-3)


@pytest.mark.parametrize('options', [dict(warmup=1), dict(warmup=0), dict(warmup=0, shrink=True)])
def test_offsets_enter_the_scribble_term_alone(options):
    logits, labels, images = stripes(8, 48)
    offsets = torch.tensor([0.0, -7.0])
    expected = F.cross_entropy(logits + offsets[:, None, None], labels, ignore_index=255)
    plain, loss = SoftSelfLabelingLoss(**options), SoftSelfLabelingLoss(**options)
    alone = ScribbleLoss()
    loss.offsets = alone.offsets = offsets
    for each in plain, loss:
        each(logits.requires_grad_(), labels, images=images)
    torch.testing.assert_close([alone(logits, labels), loss.terms['scribble']], [expected] * 2)
    torch.testing.assert_close(loss.terms['coupling'], plain.terms['coupling'])


@pytest.mark.parametrize(
    'options, has_it',
    [
        ({}, True),
        (dict(solver=dict(guard=0, lam=3, neighbourhood='grid8')), True),
        (dict(shrink=True), False),
        (dict(solver=dict(strides='corrected')), False),
        (dict(solver=dict(guard=2)), False),
        (dict(solver=dict(method='paper', steps=2)), False),
    ],
)
def test_a_solver_s_own_grids_or_guard_replace_it(options, has_it):
    logits, labels, images = (each[..., :24] for each in stripes(3, 16, ink=(0, 8)))
    case = logits, labels, images / 20  # so that the likelihood leaves a doubt
    losses = (SoftSelfLabelingLoss(warmup=0, ink_prior=prior, **options) for prior in (0, 9))
    assert torch.equal(*(gradient(loss, case) for loss in losses)) != has_it


@pytest.mark.parametrize('backend', ['numba', 'torch'])
def test_two_processes_that_pool_get_their_whole_batch_s_gradient(backend, monkeypatch):
    shapes = (8, 48, (20, 20)), (24, 96, (3, 9)), (48, 192, (40, 1))
    batch = [torch.cat(each) for each in zip(*(stripes(*shape) for shape in shapes))]
    # Each process takes the ink prior from its own batch.
    whole = SoftSelfLabelingLoss(dict(backend=backend), warmup=0, ink_prior=0).eval()
    expected = gradient(whole, batch)
    whole.pooled = True

    # One process plays both in turn: first for what each sends, then with the sum of that.
    parts, sent = [[each[part] for each in batch] for part in (slice(1), slice(1, 3))], []
    monkeypatch.setattr('torch.distributed.is_initialized', lambda: True)
    monkeypatch.setattr('torch.distributed.get_world_size', lambda: 2)
    monkeypatch.setattr('torch.distributed.all_reduce', sent.append)
    for part in parts:
        gradient(whole, part)
    monkeypatch.setattr('torch.distributed.all_reduce', lambda own: own.copy_(sum(sent)))
    found = torch.cat([gradient(whole, part) / 2 for part in parts])
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-14)
