"""The plain modules behave as torch's losses do."""

import copy
import io
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
from cases import ROOT, noise, python
from mmengine.logging import MessageHub
from plain_model import Model, gradient
from torch import nn

import mmseg_softsl
from mmseg_softsl import torch as plain
from mmseg_softsl.torch import PseudoLabelSolver, ScribbleLoss, SoftSelfLabelingLoss

LOSSES = dict(ScribbleLoss={}, SoftSelfLabelingLoss=dict(warmup=0), DirectPottsLoss=dict(warmup=0))
assert_equal = partial(torch.testing.assert_close, rtol=0, atol=0)


@pytest.mark.parametrize('name', LOSSES)
def test_each_form_of_labels_gives_the_registered_loss_s_value(name):
    logits, labels, images = noise()
    build = partial(getattr(plain, name), **LOSSES[name])
    expected = getattr(mmseg_softsl, name)(**LOSSES[name])(logits, labels, images=images)
    for given in labels, labels[:, None], labels[:, None].float(), labels.byte():
        assert build()(logits, given, images=images) == expected
    other = labels.masked_fill(labels == 255, -100)
    assert build(ignore_index=-100)(logits, other, images=images) == expected
    assert build(ignore_index=7)(logits, other, ignore_index=-100, images=images) == expected


def test_the_scribble_loss_is_torch_s_cross_entropy():
    logits, labels, _ = noise()
    labels, weights = labels % 3, torch.tensor([1.0, 2, 5])
    found = ScribbleLoss(class_weight=weights, ignore_index=0)(logits, labels)
    torch.testing.assert_close(found, F.cross_entropy(logits, labels, weights, ignore_index=0))


def test_labels_and_padding_may_have_a_channel():
    logits, labels, images = noise()
    valid = (torch.arange(11) < 8).expand_as(labels)
    cropped = [each[..., :8] for each in (logits, labels, images)]
    y = PseudoLabelSolver()(logits, labels[:, None], images, valid=valid[:, None])
    torch.testing.assert_close(y[..., :8], PseudoLabelSolver()(*cropped))
    loss = SoftSelfLabelingLoss(warmup=0)
    found = loss(logits, labels[:, None], images=images, valid=valid[:, None].float())
    torch.testing.assert_close(found, loss(*cropped[:2], images=cropped[2]))
    torch.testing.assert_close(found, loss.terms['scribble'] + loss.terms['coupling'])


@pytest.mark.parametrize(
    'call, advice',
    [
        (lambda loss, z, y, x: loss(z, y, x), 'pass them as images='),
        (lambda loss, z, y, x: loss(z, y), 'pass images='),
        (lambda loss, z, y, x: loss(z, z.softmax(1), images=x), 'one class number for each pixel'),
        (lambda loss, z, y, x: loss(z[..., :5], y[:, None], images=x), 'Resize the logits'),
        (lambda loss, z, y, x: loss(z, y - 100 * (y == 255), images=x), 'pass ignore_index=155'),
        (lambda *_: SoftSelfLabelingLoss(PseudoLabelSolver()), 'dict of options'),
        (lambda *_: SoftSelfLabelingLoss(total_steps=0.5), 'total_steps'),
        (lambda *_: SoftSelfLabelingLoss(ignore_index='255'), 'whole number'),
        (lambda *_: SoftSelfLabelingLoss(gamma=2), "no option 'gamma'"),
    ],
)
def test_bad_input_gets_advice_that_needs_no_mmseg(call, advice):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=advice) as caught:
        call(SoftSelfLabelingLoss(warmup=0), *noise())
    assert not any(word in str(caught.value) for word in ('softsl', 'Dataset', 'config', 'attach'))


def self_labels(loss, seed=0):
    logits, labels, images = noise(seed=seed)
    loss(logits, labels, images=images)
    return bool(loss.terms['coupling'])


def test_only_training_calls_use_up_the_warm_up():
    MessageHub.get_current_instance().update_info_dict(dict(iter=99, max_iters=100))  # not its own
    loss = SoftSelfLabelingLoss(warmup=0.2, total_steps=10)
    for context in torch.no_grad, torch.inference_mode:
        with context():
            assert not any(self_labels(loss) for _ in range(3))
    assert not any(self_labels(loss.eval()) for _ in range(3))
    assert [self_labels(loss.train()) for _ in range(3)] == [False, False, True]
    assert self_labels(loss.eval()) and loss.state_dict()['state.step'] == 3


@pytest.mark.parametrize('stop', [0, 7, 14])
def test_a_state_dict_resumes_exactly(stop):
    whole, first, second = (nn.ModuleList([SoftSelfLabelingLoss(warmup=8)]) for _ in range(3))
    expected = [self_labels(whole[0], seed) for seed in range(20)]
    found, file = [self_labels(first[0], seed) for seed in range(stop)], io.BytesIO()
    state = first.state_dict()
    self_labels(first[0])  # must not change what was taken
    torch.save(state, file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert found + [self_labels(second[0], seed) for seed in range(stop, 20)] == expected
    assert len(whole.state_dict()) == 5
    assert_equal(second.state_dict(), whole.state_dict())
    with pytest.raises(RuntimeError, match='Missing key.*0.state.step'):
        second.load_state_dict({})


def test_autocast_changes_only_the_logits():
    logits, labels, images = noise()
    logits, loss = logits.bfloat16().requires_grad_(), SoftSelfLabelingLoss(warmup=0)
    with torch.autocast('cpu', torch.bfloat16):
        found = loss(logits, labels, images=images)
    assert_equal(found, loss(logits.float(), labels, images=images))
    assert torch.autograd.grad(found, logits)[0].dtype == torch.bfloat16


def test_a_compiled_model_passes_the_warm_up_without_compiling_again():
    model, graphs = Model(warmup=2), []
    compiled = torch.compile(copy.deepcopy(model), backend=lambda g, _: graphs.append(g) or g)
    for seed in range(5):
        assert_equal(gradient(compiled, seed), gradient(model, seed))
    assert len(graphs) == 1 and compiled.loss.state.step == 5


def test_two_processes_average_their_gradients_and_keep_one_state(tmp_path):
    script, environment = (
        Path(__file__).with_name('plain_model.py'),
        dict(os.environ, PYTHONPATH=str(ROOT)),
    )
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda rank: python(script, rank, tmp_path, env=environment), (0, 1)))
    alone = [Model(warmup=1), Model(warmup=1)]
    expected = [sum(gradient(alone[r], 2 * step + r) for r in (0, 1)) / 2 for step in range(6)]
    (gradients, state), other = (torch.load(tmp_path / f'{rank}.pt') for rank in (0, 1))
    assert_equal((gradients, state), other)
    torch.testing.assert_close(gradients, expected)
    first, second = (model.loss.state_dict()['state.areas'] for model in alone)
    assert not torch.equal(first, second)
    assert_equal(state['state.areas'], (first + second) / 2)
