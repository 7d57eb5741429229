import numpy as np
import pytest
import torch
import torch.nn.functional as F
from cases import noise, problem_of, scene
from hypothesis import given
from hypothesis import strategies as st

from mmseg_softsl import PseudoLabelSolver, SoftSelfLabelingLoss
from mmseg_softsl.core.inputs import seeds_of
from mmseg_softsl.core.kernels import cpu
from mmseg_softsl.core.problem import FREE, PADDING
from mmseg_softsl.legacy import pyramid

SIZES = st.integers(1, 23), st.integers(1, 37)
STRIDES = st.sampled_from(['corrected', (1,), (2,), (3,), (8,), (8, 1), (6, 2), (16, 4, 1), (64,)])


def padded(height, width, classes=3):
    logits, labels, images = noise(2, classes, height, width)
    valid = torch.ones_like(labels, dtype=torch.bool)
    valid[1, height // 2 + 1 :] = valid[1, :, : width // 3] = False
    return logits, labels, images, valid


@given(*SIZES, st.sampled_from([2, 3, 8, 64]))
def test_a_cell_is_the_mean_of_its_pixels_and_their_one_class(height, width, stride):
    logits, labels, images, valid = padded(height, width)
    level = pyramid.Level(logits, seeds_of(labels, logits, 255, valid), images)
    cells = pyramid.pool(level, stride)
    assert cells.seeds.shape[1:] == (-(-height // stride), -(-width // stride))
    for b, row, column in np.ndindex(*cells.seeds.shape):
        window = (b, ..., *(slice(n * stride, (n + 1) * stride) for n in (row, column)))
        kept = valid[window]
        drawn = set(labels[window][kept].tolist()) - {255}
        seed = drawn.pop() if len(drawn) == 1 else FREE if kept.any() else PADDING
        assert cells.seeds[b, row, column] == seed
        for fine, coarse in (logits, cells.logits), (images, cells.images):
            mean = fine[window][:, kept].mean(1).nan_to_num()
            assert torch.allclose(coarse[b, :, row, column], mean, atol=1e-4)


@given(*SIZES, STRIDES, st.sampled_from([0, 3]))
def test_any_strides_keep_the_scribbles_and_ignore_the_padding(height, width, strides, guard):
    logits, labels, images, valid = padded(height, width)
    fast, portable = (
        PseudoLabelSolver(strides=strides, guard=guard, steps=3, backend=backend)
        for backend in ('numba', 'torch')
    )
    y = fast(logits, labels, images, valid=valid).movedim(1, -1)
    assert (y >= 0).all() and torch.allclose(y.sum(3), torch.ones(()))
    drawn = valid & (labels != 255)
    assert torch.equal(y[drawn], F.one_hot(labels[drawn], 3).float())
    spoilt = (torch.where(valid[:, None], x, 30 - x) for x in (logits, images))
    other = portable(next(spoilt), labels, next(spoilt), valid=valid).movedim(1, -1)
    assert (y - other)[valid].abs().sum(1).mean() < 1e-3


def test_a_coarse_grid_carries_a_click_across_a_textured_object():
    torch.manual_seed(0)
    inside = torch.zeros(1, 64, 64, dtype=torch.bool)
    inside[:, 16:48, 16:48] = True
    images = 100 * inside[:, None] + 15 * torch.randn(1, 3, 64, 64)
    logits = torch.tensor([0.1, 0]).view(1, 2, 1, 1).expand(1, 2, 64, 64)
    labels = torch.full((1, 64, 64), 255)
    labels[0, 30, 30] = 1
    fine, coarse = (
        PseudoLabelSolver(strides=strides)(logits, labels, images)[:, 1] > 0.9
        for strides in [(1,), (8, 1)]
    )
    assert fine[inside].float().mean() < 0.2
    assert coarse[inside].float().mean() > 0.9 and coarse[~inside].float().mean() < 0.02


def test_a_solver_built_directly_poses_the_paper_s_problem_and_the_loss_s_does_not():
    case = scene(size=64)
    assert torch.equal(PseudoLabelSolver()(*case), cpu.solve(problem_of(case), 10))
    for options in {}, dict(type='PseudoLabelSolver', lam=3), dict(neighbourhood='grid8'):
        solver = SoftSelfLabelingLoss(options).solver
        assert solver.guard > 0 and solver.corrects
    solver = SoftSelfLabelingLoss(dict(strides='auto')).solver
    sizes = [(1, 1), (40, 40), (64, 64), (128, 128), (256, 256), (512, 1024)]
    assert [solver.strides_for(*size) for size in sizes] == [
        (1,),
        (1,),
        (2,),
        (4,),
        (8, 4),
        (16, 4),
    ]
    for options in dict(method='paper'), dict(neighbourhood='sparse'), dict(strides=[1]):
        assert SoftSelfLabelingLoss(options).solver.strides_for(513, 513) == (1,)


@pytest.mark.parametrize(
    'options',
    [
        dict(method='paper', steps=5),
        dict(method='exact', coupling='q', potts='q'),
        dict(method='expansion', coupling='ce', potts='bl'),
        dict(neighbourhood='grid8', bandwidth='auto'),
        dict(neighbourhood='sparse', steps=3),
        dict(neighbourhood='dense', potts='bl', steps=3),
    ],
    ids=str,
)
def test_every_method_takes_strides(options):
    logits, labels, images, valid = padded(13, 18)
    y = PseudoLabelSolver(strides=(4, 2), guard=1, **options)(logits, labels, images, valid=valid)
    drawn = valid & (labels != 255)
    assert torch.allclose(y.sum(1), torch.ones(())) and y.argmax(1)[drawn].equal(labels[drawn])


@pytest.mark.parametrize('strides', [(), 4, (1, 8), (4, 4), (6, 4), (0,), (2.0,), (True,), 'all'])
def test_bad_strides_are_refused_when_built(strides):
    with pytest.raises(ValueError, match='strides must be'):
        PseudoLabelSolver(strides=strides)
