import multiprocessing
import os
import shutil

import numba
import numpy as np
import pytest
import torch
from cases import PAIRS, ROOT, noise, problem_of, python, scene
from hypothesis import given
from hypothesis import strategies as st

from mmseg_softsl import PseudoLabelSolver, SoftSelfLabelingLoss
from mmseg_softsl.core import backends
from mmseg_softsl.core.kernels import cpu
from mmseg_softsl.core.kernels.simd import WIDTH, exp, load, log, store
from mmseg_softsl.core.scribbles import seed_weights
from mmseg_softsl.core.solvers import sweep
from mmseg_softsl.legacy.retired_core import network_loss


def padded_problem(logits, labels, images, **options):
    valid = torch.ones_like(labels, dtype=torch.bool)
    valid[:, -2:] = valid[:, :, -3:] = False
    return problem_of((logits, labels, images), valid, **options)


def test_vector_exp_and_log_are_accurate():
    @numba.njit
    def both(x, powers, logs):
        for i in range(0, len(x), WIDTH):
            store(powers, i, exp(load(x, i)))
            store(logs, i, log(load(powers, i)))

    x = np.linspace(-40, 40, 4096, dtype=np.float32)
    powers, logs = np.empty_like(x), np.empty_like(x)
    both(x, powers, logs)
    np.testing.assert_allclose(powers, np.exp(x.astype(float)), rtol=4e-7)
    np.testing.assert_allclose(logs, np.log(powers.astype(float)), rtol=2e-7, atol=2e-7)


@given(st.integers(1, 3), st.sampled_from([2, 3, 21, 150]), st.integers(1, 30), st.integers(1, 70))
def test_the_kernel_matches_the_portable_path_on_any_shape(batch, classes, height, width):
    problem = problem_of(noise(batch, classes, height, width))
    assert (cpu.solve(problem, 3) - sweep.solve(problem, 3)).abs().sum(1).mean() < 1e-4


@pytest.mark.parametrize('classes', [4, 63, 64, 65, 130])
@pytest.mark.parametrize('bandwidth', [30, 'auto'])
def test_skipping_sleeping_classes_changes_nothing(classes, bandwidth):
    few, labels, images = scene(size=72)
    used = torch.tensor([classes - 1, 0, classes // 2, 1])
    logits = torch.full((1, classes, 72, 72), -6.0).index_copy(1, used, few)
    labels[labels != 255] = used[labels[labels != 255]]
    problem = padded_problem(logits, labels, images, bandwidth=bandwidth)
    y = sweep.solve(problem, 20)
    assert (y < 2e-8).float().mean() > 0.3
    assert (cpu.solve(problem, 20) - y).abs().sum(1).mean() < 1e-4


def test_a_class_that_sleeps_all_around_wakes_when_the_network_prefers_it():
    """Class 1 falls asleep behind class 0, until a scribble drags its pixel to unlikely class 2."""
    logits = torch.tensor([0.0, -1, -6]).view(1, 3, 1, 1).repeat(1, 1, 8, 1)
    labels = torch.tensor([2] + [255] * 7).view(1, 8, 1)
    problem = problem_of((logits, labels, torch.zeros(1, 1, 8, 1)))
    torch.testing.assert_close(cpu.solve(problem, 20), sweep.solve(problem, 20), rtol=0, atol=1e-4)


@pytest.mark.parametrize('coupling, potts', PAIRS)
def test_the_fused_loss_matches_autograd(coupling, potts):
    logits, labels, images = noise(2, 5, 13, 35)
    problem = padded_problem(logits, labels, images, coupling=coupling, potts=potts)
    y = cpu.solve(problem, 4)
    assert (y - sweep.solve(problem, 4)).abs().sum(1).mean() < 1e-3
    weights = seed_weights(problem.seeds, torch.rand(5), torch.rand(labels.shape))
    logits.requires_grad_()
    *fused, gradient = cpu.solve_and_differentiate(problem, 4, weights, 0.01)
    plain = network_loss(logits, problem, y, weights, torch.tensor(0.01))
    torch.testing.assert_close(fused, plain[1:], rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(plain.energy, problem.energy(y).sum())
    (expected,) = torch.autograd.grad(plain.loss, logits)
    torch.testing.assert_close(gradient, expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize('coupling, potts', PAIRS)
def test_the_check_at_first_use_passes_the_right_kernel(coupling, potts):
    for classes in 2, 21:
        backends._check('numba', torch.device('cpu'), classes, coupling, potts, torch.float32)


def test_a_scaled_backward_pass_leaves_the_saved_gradient_as_it_was():
    logits, labels, images = noise()
    loss = SoftSelfLabelingLoss(warmup=0)(logits.requires_grad_(), labels, images=images)
    first, scaled, last = (
        torch.autograd.grad(scale * loss, logits, retain_graph=True)[0].clone()
        for scale in (1, 1024, 1)
    )
    assert torch.equal(scaled, 1024 * first) and torch.equal(last, first)


def test_any_thread_count_gives_the_same_bits_and_is_left_as_it_was():
    case = noise(3, 4, 50, 21)
    problem, loss = problem_of(case), SoftSelfLabelingLoss(warmup=0)
    weights, results, original = (problem.seeds >= 0).float(), [], torch.get_num_threads()
    try:
        for threads in 1, 2, 7:
            torch.set_num_threads(threads)
            results.append(
                (cpu.solve(problem, 4), *cpu.solve_and_differentiate(problem, 4, weights, 1))
            )
            results[-1] += (loss(*case[:2], images=case[2]),)
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(original)
    for other in results[1:]:
        assert all(map(torch.equal, results[0], other))


def test_extreme_input_makes_no_denormals():
    logits, labels, images = scene()
    problem = problem_of((60 * logits, labels, 10 * images))
    gradient = cpu.solve_and_differentiate(problem, 10, (labels != 255) / 100, 1e-4)[3]
    for values in problem.graph.weights, cpu.solve(problem, 10), gradient:
        assert values[values != 0].abs().min() >= torch.finfo(torch.float32).tiny


def test_a_diverged_network_shows_in_the_loss():
    logits, labels, images = noise()
    logits[0, 1, 4, 4], labels[0, 4, 4] = torch.inf, 255
    _, coupling, _, gradient = cpu.solve_and_differentiate(
        problem_of((logits, labels, images)), 2, (labels != 255).float(), 1
    )
    assert coupling.isnan() and gradient.isnan().any()


def solve_in_child(problem, expected):
    os._exit(not np.array_equal(cpu.solve(problem, 2).numpy(), expected))


def test_a_forked_worker_can_solve_after_its_parent():
    problem = problem_of(noise(2, 3, 40, 20))
    expected = cpu.solve(problem, 2).numpy()
    child = multiprocessing.get_context('fork').Process(
        target=solve_in_child, args=(problem, expected)
    )
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_numba_loads_late_and_caches_where_the_install_cannot_be_written(tmp_path):
    package = tmp_path / 'mmseg_softsl'
    shutil.copytree(ROOT / 'mmseg_softsl', package, ignore=shutil.ignore_patterns('__pycache__'))
    (package / 'core/kernels/__pycache__').touch()  # unlike a permission, this stops root too
    script = """
import sys, torch, warnings, mmseg_softsl
assert 'numba' not in sys.modules
warnings.filterwarnings('error', 'The numba kernel')
x = torch.rand(1, 2, 3, 3)
mmseg_softsl.PseudoLabelSolver()(x, torch.zeros(1, 3, 3), x)
from mmseg_softsl.core.kernels.cpu_rows import solve_band
print('hits', len(solve_band.stats.cache_hits), solve_band.stats.cache_path)
"""
    # The generic processor also tries the narrow vectors on a machine that has wide ones.
    environment = dict(os.environ, XDG_CACHE_HOME=str(tmp_path / 'cache'), NUMBA_CPU_NAME='generic')
    environment.pop('NUMBA_CACHE_DIR', None)
    for hits in 0, 1:
        assert f'hits {hits} {tmp_path}/cache' in python(
            '-c', script, cwd=tmp_path, env=environment
        )


@pytest.mark.parametrize('fault', [lambda problem, _: problem.start(), lambda *_: 1 / 0])
def test_a_faulty_kernel_warns_once_and_the_portable_path_serves(monkeypatch, fault):
    monkeypatch.setattr(cpu, 'solve', fault)
    monkeypatch.setattr(backends, '_failed', set())
    backends._check.cache_clear()
    with pytest.warns(UserWarning, match='numba kernel is not usable') as caught:
        results = [PseudoLabelSolver()(*noise(classes=classes)) for classes in (3, 4)]
    assert len(caught) == 1
    assert torch.equal(results[0], PseudoLabelSolver(backend='torch')(*noise()))
