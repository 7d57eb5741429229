"""The Triton kernels against the portable path: in Triton's interpreter, and on a GPU if any."""

import copy
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import pytest
import torch
from cases import COUPLINGS, PAIRS, noise, problem_of

from mmseg_softsl import SoftSelfLabelingLoss
from mmseg_softsl.core import backends, self_test
from mmseg_softsl.core.kernels import naive
from mmseg_softsl.core.solvers import sweep
from mmseg_softsl.models.batch_context import Batch

NEEDS_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason='needs a GPU')
PAPER = dict(strides=(1,), guard=0)


@pytest.fixture(scope='module', params=['interpreter', pytest.param('gpu', marks=NEEDS_GPU)])
def on_device(request):
    """Calls a function of this module with a device on which the kernels run."""
    pytest.importorskip('triton', '3.0')
    if request.param == 'gpu':
        yield lambda check, *arguments: check('cuda', *arguments)
        return
    # Triton picks its interpreter when it is imported, hence one other process for all cases.
    with ProcessPoolExecutor(1, multiprocessing.get_context('spawn')) as pool:
        with mock.patch.dict(os.environ, TRITON_INTERPRET='1'):
            pool.submit(int).result()
        yield lambda check, *arguments: pool.submit(check, 'cpu', *arguments).result(300)


def padded(device, shape):
    logits, labels, images = (tensor.to(device) for tensor in noise(*shape))
    valid = torch.ones_like(labels, dtype=torch.bool)
    valid[-1, shape[2] // 2 + 1 :, shape[3] // 3 :] = False
    return logits, labels, images, valid


def solves_as_the_naive_sweep(device, coupling, potts):
    *case, valid = padded(device, (1, 3, 4, 6))
    problem = problem_of(case, valid, coupling=coupling, potts=potts)
    exact = problem_of([case[0].double(), *case[1:]], valid, coupling=coupling, potts=potts)
    found = backends.load('triton').solve(problem, 2)
    torch.testing.assert_close(found, naive.solve(exact, 2).float(), rtol=0, atol=2e-3)


@pytest.mark.parametrize('coupling, potts', PAIRS)
def test_each_pair_of_terms_is_solved_as_by_the_naive_sweep(on_device, coupling, potts):
    on_device(solves_as_the_naive_sweep, coupling, potts)


def solves_as_the_portable_path(device, shape, sweeps, small_grid):
    *case, valid = padded(device, shape)
    problem, kernels = problem_of(case, valid), backends.load('triton')
    with mock.patch.object(kernels, '_SMALL_GRID', small_grid):
        gap = kernels.solve(problem, sweeps) - sweep.solve(problem, sweeps)
    assert gap.abs().sum(1).mean() < 1e-4


SHAPES = {
    'one pixel': ((1, 2, 1, 1), 1, 2048),
    'one column': ((1, 2, 6, 1), 1, 2048),
    'odd, with long steps': ((2, 3, 7, 9), 3, 2048),
    'one program, two blocks': ((1, 2, 33, 33), 1, 2048),
    'two programs': ((1, 2, 32, 34), 2, 0),
    'two threads a pixel': ((1, 25, 3, 6), 1, 0),
    '150 classes': ((1, 150, 2, 5), 1, 0),
}


@pytest.mark.parametrize('shape', SHAPES)
def test_each_shape_is_solved_as_on_the_portable_path(on_device, shape):
    on_device(solves_as_the_portable_path, *SHAPES[shape])


def step(backend, case, options, weight=None):
    """The logged terms and the gradient of a scaled loss, with the padding that a batch lends."""
    logits, labels, images, valid = case
    solver = {'steps': 1, **options.get('solver', {}), 'backend': backend}
    loss = SoftSelfLabelingLoss(**{'warmup': 0, **options, 'solver': solver})
    loss.batch = Batch(images, [], None)
    loss.batch.valid, loss._dry_run_done = valid, True
    loss.offsets = torch.linspace(-2, 1, max(logits.shape[1], 2))
    logits = logits.detach().requires_grad_()
    value = loss(logits, labels, weight)
    terms = {name: values[0] for (_, name), values in loss.batch.reports.items()}
    return dict(terms, loss=value.detach()), torch.autograd.grad(1024 * value, logits)[0]


def trains_as_the_portable_path(device, options, shape=(1, 3, 7, 10), change=None):
    case = list(padded(device, shape))
    weight = 1 + case[2][:, 0] if change == 'weights' else None
    if change in ('float16', 'bfloat16'):
        case[0] = (10 * case[0]).to(getattr(torch, change))
    elif change == 'no scribble':
        case[1].fill_(255)
    elif change == 'fully labelled':
        case[1] %= shape[1]
    elif change == 'stripes':
        case[0][:, 1] += 40 * (torch.arange(shape[3], device=device) % 16 < 4) - 20
        case[1][:, 1:] = 255
    elif change == 'other layouts':
        case[:3] = case[0].to(memory_format=torch.channels_last), case[1].byte(), case[2].byte()
    found, expected = (step(backend, case, options, weight) for backend in ('triton', 'torch'))
    torch.testing.assert_close(found[0], expected[0], rtol=3e-4, atol=1e-6)
    # The kernels store the solver's logits in float16. Its steps are 0.004 for logits from 4 to 8,
    # and a logit's error is σ's relative error, so the gradient cannot agree to 1e-3 there.
    corrected = 'strides' not in options.get('solver', {})
    rounding = max(2 * torch.finfo(case[0].dtype).eps, 1e-2 if corrected else 1e-3)
    torch.testing.assert_close(found[1], expected[1], rtol=rounding, atol=1e-3)


LOSSES = {
    'the default, two images': ({}, (2, 3, 19, 26)),
    'stripes': (dict(shrink=True), (3, 2, 19, 26), 'stripes'),
    'a correction in float16': (dict(shrink=True), (1, 3, 7, 10), 'float16'),
    'many classes': ({}, (2, 12, 17, 10), 'stripes'),
    'many programs': (dict(ramp=4), (1, 2, 41, 52)),
    "the paper's": (dict(solver=PAPER, reduction='sum'), (2, 3, 5, 8)),
    'its own bandwidth': (dict(solver=dict(bandwidth='auto'), reduction='mean'), (1, 2, 17, 18)),
    'few classes drawn': (dict(solver=dict(guard=2)), (1, 6, 4, 5)),
    'a cell larger than the image': (dict(solver=dict(guard=0)), (1, 3, 1, 3)),
    'listed strides': (dict(solver=dict(strides=(4, 2))),),
    'warm-up': (dict(warmup=5, class_weight=[1, 0, 3]), (2, 3, 7, 10)),
    'weights': (
        dict(solver=PAPER, class_weight=[1, 2, 3], balance=0.5, loss_weight=0.4),
        (2, 3, 5, 6),
        'weights',
    ),
    'one logit': (dict(solver=PAPER, class_weight=[4.0]), (1, 1, 7, 10)),
    'float16': ({}, (1, 3, 7, 10), 'float16'),
    'bfloat16': (dict(solver=PAPER), (1, 3, 7, 10), 'bfloat16'),
    'no scribble': (dict(reduction='sum'), (1, 2, 4, 6), 'no scribble'),
    'fully labelled': (dict(solver=PAPER), (1, 2, 4, 6), 'fully labelled'),
    'other layouts': (dict(solver=PAPER), (1, 3, 4, 6), 'other layouts'),
    **{
        f'{coupling} + {potts}': (dict(solver=dict(coupling=coupling, potts=potts)),)
        for coupling, potts in zip(COUPLINGS, ['nq', 'lq', 'cce', 'q'])
    },
}


@pytest.mark.parametrize('name', LOSSES)
def test_the_fused_loss_its_log_and_its_gradient_are_the_portable_path_s(on_device, name):
    on_device(trains_as_the_portable_path, *LOSSES[name])


def fused(**solver):
    return SoftSelfLabelingLoss(dict(solver, steps=1, backend='triton'), warmup=0)


def differentiates_twice(device):
    logits, labels, images, _ = padded(device, (1, 2, 4, 5))
    value = fused(**PAPER)(logits.requires_grad_(), labels, images=images)
    value += 1  # as a head adds up losses of one name
    first, second = (torch.autograd.grad(value, logits, retain_graph=True)[0] for _ in range(2))
    assert torch.equal(first, second) and first.data_ptr() != second.data_ptr()


def test_a_kept_graph_gives_the_gradient_again_though_it_overwrote_y(on_device):
    on_device(differentiates_twice)


def names_the_label(device, label):
    logits, labels, images, _ = padded(device, (1, 3, 4, 5))
    loss, bad = fused(), labels.clone()
    bad[0, -1, -1] = label
    loss(logits, labels, images=images)
    loss = copy.deepcopy(loss)
    with pytest.raises(ValueError, match=f'Label {label} is neither.*softsl check'):
        for given in bad, labels:  # on a GPU the error comes a step late
            assert loss(logits, given, images=images).isfinite()


@pytest.mark.parametrize('label', [3, -1])
def test_a_bad_label_is_named(on_device, label):
    on_device(names_the_label, label)


def passes_the_whole_check(device):
    # The interpreter takes a program at a time, so the large case is just over a lower limit.
    kernels = backends.load('triton')
    large, limit = ((17, 19), 256) if device == 'cpu' else (self_test._LARGE, kernels._SMALL_GRID)
    with mock.patch.object(self_test, '_LARGE', large), mock.patch.object(
        kernels, '_SMALL_GRID', limit
    ):
        backends._check.__wrapped__('triton', torch.device(device), 2, 'cce', 'cd', torch.float16)


def test_the_whole_check_at_first_use_succeeds(on_device):
    on_device(passes_the_whole_check)


def notices_the_fault(device, fault):
    kernels = backends.load_fused_loss()
    cases = list(self_test.loss_cases(torch.device(device), 2, 'cce', 'cd', torch.float32))
    case, plan = cases[2 if fault in ('no likelihood', 'no ink prior') else 3]
    solve_plan = kernels.gpu.solve_plan

    def changed(**settings):
        return dict(solve_plan=lambda pixels, plan: solve_plan(pixels, plan._replace(**settings)))

    faults = {
        'idle sweeps': dict(step_lengths=lambda sweeps: [0.0] * sweeps),
        'no likelihood': changed(likelihood=False),
        'no ink prior': changed(ink_prior=0),
        'an idle guard': changed(guard=0),
        'a reversed guard': changed(guard=-7),
        'no cells': changed(steps=1, strides=(1,), guard=0, corrects=False),
    }
    patched = mock.patch.multiple(kernels.gpu, **faults[fault])
    with patched, pytest.raises(ArithmeticError, match='differs from the portable path'):
        self_test.try_loss(kernels, case, plan)


@pytest.mark.parametrize(
    'fault',
    [
        'idle sweeps',
        'no likelihood',
        'no ink prior',
        'an idle guard',
        'a reversed guard',
        'no cells',
    ],
)
def test_the_check_at_first_use_notices_a_wrong_kernel(on_device, fault):
    on_device(notices_the_fault, fault)
