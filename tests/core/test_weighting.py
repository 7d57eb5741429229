import pytest
import torch
import torch.nn.functional as F
from cases import noise
from hypothesis import given
from hypothesis import strategies as st

from mmseg_softsl import SoftSelfLabelingLoss
from mmseg_softsl.core.problem import FREE, PADDING
from mmseg_softsl.core.weighting import cell_means, crowding


def stripes(width, period, classes=2):
    """A sure prediction of upright stripes, which fits its two clicks."""
    truth = (torch.arange(64) % period < width).long().expand(1, 64, 64)
    labels = torch.full_like(truth, 255)
    labels[0, 0, [0, -1]] = truth[0, 0, [0, -1]]
    logits = 12.0 * F.one_hot(truth, classes).movedim(-1, 1)
    return logits, labels, 100.0 * truth[:, None]


def pulls(case, backend, **options):
    """The size of each pixel's gradient, below the row of the clicks."""
    logits, labels, images = case
    loss = SoftSelfLabelingLoss(dict(backend=backend), warmup=0, **options)
    value = loss(logits.requires_grad_(), labels, images=images)
    return torch.autograd.grad(value, logits)[0][0, :, 1:].abs().sum(0)


def crowding_of(logits, seeds=None):
    seeds = torch.full_like(logits[:, 0], FREE).long() if seeds is None else seeds
    sigma = cell_means(logits, seeds)
    return crowding(sigma, sigma.sum((2, 3)))


@pytest.mark.parametrize(
    'width, period, expected',
    [
        (4, 16, 1 / 4 * 1 / 8),  # pixels agree in 3/4 of a cell's pairs, and in 5/8 of all
        (32, 64, 0),  # no cell is mixed
        (2, 8, 0),  # all cells are alike
    ],
)
def test_stripes_are_as_crowded_as_a_count_by_hand_says(width, period, expected):
    assert crowding_of(stripes(width, period)[0]).item() == pytest.approx(expected, abs=1e-4)


@given(st.integers(1, 27), st.integers(1, 45), st.integers(2, 5))
def test_crowding_keeps_to_its_range_and_ignores_padding(height, width, classes):
    logits = 9 * noise(2, classes, height, width)[0]
    found = crowding_of(logits)
    assert found.min() > -1e-6 and found.max() <= 1 / 4
    seeds = F.pad(torch.full((2, height, width), FREE), (0, 11, 0, 20), value=PADDING)
    padded = F.pad(logits, (0, 11, 0, 20))
    torch.testing.assert_close(crowding_of(padded, seeds), found, rtol=1e-4, atol=1e-6)
    assert not crowding_of(padded, torch.full_like(seeds, PADDING)).any()


@pytest.mark.parametrize('backend', ['numba', 'torch'])
@pytest.mark.parametrize(
    'width, period, classes, ratio',
    [(4, 16, 2, (2 * 32 / 30) ** 2), (4, 16, 3, (3 * 32 / 30) ** 2), (32, 64, 2, 30)],
)
def test_crowding_lowers_an_unset_max_ratio_alone(backend, width, period, classes, ratio):
    def pull(**options):
        return pulls(stripes(width, period, classes), backend, **options).sum().item()

    assert pull() / pull(max_ratio=30) == pytest.approx(ratio / 30, rel=0.01)
    assert pull(reduction='mean') / pull(max_ratio=30) == pytest.approx(1 / 30, rel=0.01)


@pytest.mark.parametrize('backend', ['numba', 'torch'])
@pytest.mark.parametrize('classes, power', [(2, 0), (4, 0), (7, 0.15), (11, 0.35), (30, 0.35)])
def test_a_rare_class_weighs_more_among_many_classes(backend, classes, power):
    case = stripes(8, 64, classes)
    found = pulls(case, backend) / (30 * pulls(case, backend, reduction='mean'))
    rare, common = (1 / 8 + 0.002) ** -power, (7 / 8 + 0.002) ** -power
    expected = torch.tensor([rare] * 8 + [common] * 56) / (rare / 8 + common * 7 / 8)
    torch.testing.assert_close(found.median(0).values, expected, rtol=0.03, atol=0)


@pytest.mark.parametrize('backend', ['numba', 'torch'])
@pytest.mark.parametrize('classes', [2, 11])
def test_two_processes_that_pool_get_their_whole_batch_s_gradient(backend, classes, monkeypatch):
    shapes = (4, 16), (5, 16), (56, 64)
    batch = [torch.cat(each) for each in zip(*(stripes(*shape, classes) for shape in shapes))]

    def gradient(part, pooled=True):
        logits, labels, images = (each[part] for each in batch)
        loss = SoftSelfLabelingLoss(dict(backend=backend), warmup=0)
        loss.pooled = pooled
        return torch.autograd.grad(loss(logits.requires_grad_(), labels, images=images), logits)[0]

    # One process plays both in turn: first for what each sends, then with the sum of that.
    parts, sent = (slice(1), slice(1, 3)), []
    monkeypatch.setattr('torch.distributed.is_initialized', lambda: True)
    monkeypatch.setattr('torch.distributed.get_world_size', lambda: 2)
    monkeypatch.setattr('torch.distributed.all_reduce', sent.append)
    for part in parts:
        gradient(part)
    monkeypatch.setattr('torch.distributed.all_reduce', lambda own: own.copy_(sum(sent)))
    found = torch.cat([gradient(part) / 2 for part in parts])
    torch.testing.assert_close(found, gradient(slice(3), False), rtol=1e-3, atol=1e-14)
