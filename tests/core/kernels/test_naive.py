import pytest
import torch
from cases import PAIRS, noise, problem_of

from mmseg_softsl.core.kernels import cpu, naive
from mmseg_softsl.core.solvers import sweep


@pytest.mark.parametrize('coupling, potts', PAIRS)
def test_the_portable_sweep_and_the_cpu_kernel_match_the_naive_one(coupling, potts):
    logits, labels, images = noise(1, 3, 4, 5)
    valid = torch.ones_like(labels, dtype=torch.bool)
    valid[:, -1, -2:] = False
    single, double = (
        problem_of((z, labels, images), valid, coupling=coupling, potts=potts)
        for z in (logits, logits.double())
    )
    expected = naive.solve(double, 4)
    torch.testing.assert_close(sweep.solve(double, 4), expected, rtol=0, atol=1e-5)
    torch.testing.assert_close(cpu.solve(single, 4), expected.float(), rtol=0, atol=2e-3)
