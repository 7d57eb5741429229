"""What can be counted and compiled of the GPU path. docs/gpu.md has the method."""

import importlib
from unittest import mock

import pytest
import torch
import torch.nn.functional as F

from benchmarks.gpu import counts
from benchmarks.gpu.tally import Tally
from mmseg_softsl import ScribbleLoss, SoftSelfLabelingLoss
from mmseg_softsl.core import backends

pytest.importorskip('triton', '3.0')
SUBJECTS = {subject.name: subject for subject in counts.SUBJECTS}


def test_the_tally_agrees_with_a_count_by_hand():
    x = torch.empty(1000, device='meta')
    with Tally() as tally:
        doubled = (x + x[:1].expand(1000)).mul_(2)
        F.relu(doubled).view(10, 100).sum().item()
    assert (tally.launches, tally.waits, tally.peak) == (5, 1, 8004)
    assert tally.traffic == 4 * (2001 + 2000 + 2000 + 1001 + 1)


# The default's peak exceeds 1.5 since it holds its solver's logits (0.5, in float16) beside the
# pseudo-labels (1) and the fields on the cells.
@pytest.mark.parametrize('shape', counts.SHAPES)
@pytest.mark.parametrize('name, peak', [('the default', 2), ("the paper's problem", 1.5)])
def test_a_fused_step_keeps_to_its_launches_and_memory_and_never_waits(name, peak, shape):
    tallies = counts.steady_steps(SUBJECTS[name], shape)
    assert max(tally.launches for tally in tallies) <= 45
    assert max(tally.peak for tally in tallies) < peak * 4 * torch.Size(shape).numel()
    assert not any(tally.waits for tally in tallies)


def test_a_portable_step_keeps_to_its_launches_and_traffic_and_never_waits():
    shape = counts.SHAPES[0]
    (tally,) = counts.steady_steps(SUBJECTS['the default, portable'], shape, steps=1)
    assert tally.launches < 1200 and tally.traffic < 300 * 4 * torch.Size(shape).numel()
    assert not tally.waits


@pytest.mark.parametrize('kind', [ScribbleLoss, SoftSelfLabelingLoss])
def test_no_weight_makes_a_step_wait(kind):
    options = dict(warmup=9) if kind is SoftSelfLabelingLoss else {}
    loss = kind(class_weight=[1, 2, 3], balance=1, **options)
    logits, labels, images = counts.meta_case((2, 3, 8, 8))
    for _ in range(2):
        with Tally() as tally:
            loss(logits.detach(), labels, images=images)
    assert not tally.waits


@pytest.mark.parametrize('capability', [80, 90])
@pytest.mark.parametrize('classes', [2, 21, 150])
def test_the_kernels_compile_well(capability, classes):
    from benchmarks.gpu import binaries

    with binaries.compiled_for(capability) as compiled:
        binaries.launch_first_use_check(classes, torch.float32)
    rows = [binaries.describe(*binary) for binary in compiled.values()]
    assert len(rows) > 10 and {row['target'] for row in rows} == {f'sm_{capability}'}
    assert [row for row in rows if not row['good']] == []


@pytest.mark.parametrize('coupling, potts', [('ce', 'bl'), ('rce', 'lq'), ('q', 'q')])
def test_other_pairs_of_terms_compile_well(coupling, potts):
    from benchmarks.gpu import binaries

    with binaries.compiled_for(80) as compiled:
        binaries.launch_first_use_check(21, torch.float32, coupling, potts)
    rows = [binaries.describe(*binary) for binary in compiled.values()]
    assert 'half_sweeps' in {row['kernel'] for row in rows}
    assert [row for row in rows if not row['good']] == []


def test_no_shape_or_plan_needs_a_binary_that_the_check_at_first_use_left_untried():
    from benchmarks.gpu import binaries

    with binaries.compiled_for(80) as tried:
        binaries.launch_first_use_check(150, torch.float32)
    with binaries.compiled_for(80) as used, Tally():
        for shape in (12, 150, 512, 512), (1, 150, 513, 769), (3, 150, 1, 1), (16, 150, 48, 16):
            logits, labels, images = counts.meta_case(shape)
            for solver in (
                {},
                dict(strides='corrected'),
                dict(strides=(1,), guard=0),
                dict(strides=(16, 1), eta=1, guard=0),
                dict(strides=(1,)),
            ):
                loss = SoftSelfLabelingLoss(dict(solver, backend='triton'), warmup=1, balance=1)
                loss(logits, labels, images=images).backward()
    assert used.keys() == tried.keys()


@pytest.mark.parametrize('fault', ['is too old', 'spills'])
def test_a_triton_that_compiles_badly_gets_the_portable_path_and_is_named(monkeypatch, fault):
    launcher = backends.load_fused_loss().gpu_launch
    if fault == 'is too old':
        monkeypatch.setattr('triton.__version__', '2.1.0')
        monkeypatch.setattr(
            backends.importlib, 'import_module', lambda *_: importlib.reload(launcher)
        )
    else:
        monkeypatch.setattr('triton.JITFunction.run', lambda *_, **__: mock.Mock(n_spills=200))
    monkeypatch.setattr(backends, '_failed', set())
    reason = 'Triton 2.1.0 cannot' if fault == 'is too old' else 'compiles start badly'
    with pytest.warns(UserWarning, match=f'triton kernel is not usable.*{reason}.*portable'):
        assert not backends.works('triton', torch.device('cpu'), 3, 'cce', 'cd')
