"""The gate and the ink prior, on predictions whose shares can be counted by hand."""

import copy
import math

import pytest
import torch
import torch.nn.functional as F
from cases import noise
from hypothesis import given
from hypothesis import strategies as st

from mmseg_softsl.core import balance
from mmseg_softsl.core.scribbles import Scribbles
from mmseg_softsl.torch import ScribbleLoss, SoftSelfLabelingLoss


def stripes(width, period, ink, classes=2):
    """A sure prediction of upright stripes of class 1, with so many pixels drawn of 0 and of 1."""
    truth = (torch.arange(192) % period < width).long().expand(1, 48, 192)
    labels = torch.full_like(truth, 255)
    labels[0, : ink[0], -1], labels[0, : ink[1], 0] = 0, 1
    return 12.0 * F.one_hot(truth, classes).movedim(-1, 1), labels, 100.0 * truth[:, None]


def balance_of(logits, labels, valid=None):
    scribbles = Scribbles(labels, logits.shape[1], 255, valid)
    counts = balance.count(logits, scribbles)
    return balance.offsets_of(counts, 25), balance.gate_of(counts)


@pytest.mark.parametrize(
    'width, period, ink, gate, offset',
    [
        (48, 192, (30, 10), 1, 0),  # broad, and drawn in proportion to its area of a quarter
        (48, 192, (34, 6), 0.875, 0),  # broad, with 0.6 of its share of the ink
        (
            8,
            48,
            (20, 20),
            0.03 / 2,
            -25 * 5 / 36 / 4,
        ),  # one thin line a block, with half of the ink
        (24, 96, (30, 10), 0.03 / 4, 0),  # half of every other block has a broadness of a third,
        (24, 96, (20, 20), 1 / 9, -25 * 3 / 16 / 5),  # which opens it a little with more ink
    ],
)
def test_the_gate_opens_for_broad_or_much_drawn_objects(width, period, ink, gate, offset):
    found = balance_of(*stripes(width, period, ink)[:2])
    assert found[1].item() == pytest.approx(gate, abs=1e-3)
    assert found[0].tolist() == pytest.approx([offset, 0], abs=1e-3)


def test_the_ink_prior_yields_as_the_scribbles_fit_worse():
    logits, labels, _ = stripes(24, 96, (20, 20))
    sure = balance_of(logits, labels)[0][0]
    logits[0, :, 1, 0] = logits[0, :, 1, 0].flip(0)  # a loss of 12, off the pixels that are counted
    fit = 1 - 12 / 40 / math.log(2)
    assert balance_of(logits, labels)[0][0] / sure == pytest.approx(fit**2, rel=1e-3)


def test_a_batch_without_scribbles_gives_no_offset():
    assert not balance_of(*stripes(8, 48, (0, 0))[:2])[0].any()


@given(st.integers(1, 60), st.integers(1, 60), st.integers(2, 5), st.sampled_from([0, 1, 99]))
def test_the_balance_keeps_to_its_range_and_ignores_padding(height, width, classes, scale):
    logits = scale * noise(2, classes, height, width)[0]
    labels = torch.full((2, height, width), 255)
    labels[0, : height // 2, 0] = classes - 1  # or nothing at all
    found = balance_of(logits, labels)
    assert 0 < found[1] <= 1 and (found[0] <= 0).all() and found[0].min() > -6.26
    valid = F.pad(torch.ones_like(labels), (0, 50, 0, 9)).bool()
    padded = F.pad(logits, (0, 50, 0, 9), value=torch.nan), F.pad(labels, (0, 50, 0, 9))
    torch.testing.assert_close(balance_of(*padded, valid), found, rtol=1e-3, atol=1e-4)


def gradient(loss, case):
    logits = case[0].clone().requires_grad_()
    return torch.autograd.grad(loss(logits, case[1], images=case[2]), logits)[0]


@pytest.mark.parametrize('backend', ['numba', 'torch'])
def test_max_ratio_scales_the_pull_and_only_shrink_opens_the_gate(backend):
    case = stripes(8, 48, (20, 20))

    def pull(**options):
        loss = SoftSelfLabelingLoss(dict(backend=backend), warmup=0, **options)
        return gradient(loss, case)[..., 30:, :].abs().sum().item()

    assert pull(max_ratio=30) / pull() == pytest.approx(10, rel=1e-3)
    assert pull(shrink=True) / pull() == pytest.approx(20 / 3 / 0.015, rel=1e-3)


def test_the_warm_up_and_the_paper_s_problem_have_the_plain_scribble_term():
    logits, labels, images = stripes(8, 48, (20, 20))
    plain = ScribbleLoss()(logits / 12, labels)
    for options, same in [
        (dict(warmup=1), True),
        (dict(warmup=0, solver=dict(strides=(1,), guard=0)), True),
        (dict(warmup=0, ink_prior=0), True),
        (dict(warmup=0), False),
    ]:
        loss = SoftSelfLabelingLoss(**options)
        loss((logits / 12).requires_grad_(), labels, images=images)
        assert torch.allclose(loss.terms['scribble'], plain) == same


def test_the_running_counts_average_every_fifth_batch_and_survive_a_resume():
    cases = [stripes(24, 96, (20 + step, 20)) for step in range(14)]
    loss, resumed = SoftSelfLabelingLoss(warmup=2), SoftSelfLabelingLoss(warmup=2)
    for case in cases[:9]:
        gradient(loss, case)
    assert loss.state_dict()['state.balance'][2] == (22 + 27) / 2
    resumed.load_state_dict(copy.deepcopy(loss.state_dict()))
    assert all(torch.equal(gradient(loss, each), gradient(resumed, each)) for each in cases[9:])


@pytest.mark.parametrize('backend', ['numba', 'torch'])
def test_two_processes_that_pool_get_their_whole_batch_s_gradient(backend, monkeypatch):
    shapes = (8, 48, (20, 20)), (24, 96, (3, 9)), (48, 192, (40, 1))
    batch = [torch.cat(each) for each in zip(*(stripes(*shape) for shape in shapes))]
    whole = SoftSelfLabelingLoss(dict(backend=backend), warmup=0)
    expected = gradient(whole, batch)
    whole.pooled = True
    whole.eval()  # which keeps the counts of the whole batch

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
