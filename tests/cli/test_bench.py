import pytest
import torch

from mmseg_softsl.cli import main
from mmseg_softsl.core import backends
from mmseg_softsl.core.kernels import cpu

SMALL = ['bench', '--device', 'cpu', '--batch', '2', '--size', '64', '--repeats', '2']


def test_bench_checks_the_kernels_and_prints_a_table(capsys):
    assert main([*SMALL, '--classes', '5', '--model', 'unet_textures_scribble']) == 0
    report = capsys.readouterr().out
    assert report.count('numba agrees') == 2 and 'INFO' not in report
    rows = [line.split(' | ') for line in report.splitlines() if line.startswith('| ')][2:]
    assert len(rows) == 5 and rows[0][2] == '1.00×' and 'an iteration of unet' in rows[-1][0]


def test_bench_fails_on_a_wrong_kernel(capsys, monkeypatch):
    # As a fault that the check at first use has missed.
    assert backends.works('numba', torch.device('cpu'), 21, 'cce', 'cd')
    solve = cpu.solve_and_differentiate
    monkeypatch.setattr(cpu, 'solve_and_differentiate', lambda *given: solve(*given[:-2]))
    assert main([*SMALL, '--model', 'none']) == 1
    assert 'In the default, numba DISAGREES' in capsys.readouterr().out


@pytest.mark.parametrize(
    'flag, value', [('--device', 'cuda:99'), ('--device', 'gpu'), ('--size', '0'), ('--model', 'x')]
)
def test_bench_names_a_bad_flag_s_value(capsys, flag, value):
    assert main([*SMALL, flag, value]) == 1
    assert value in capsys.readouterr().err
