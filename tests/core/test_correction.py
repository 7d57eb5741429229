import numpy as np
import pytest
import torch
import torch.nn.functional as F
from cases import lines, noise, scene
from hypothesis import given
from hypothesis import strategies as st

from mmseg_softsl import PseudoLabelSolver, SoftSelfLabelingLoss
from mmseg_softsl.core import correction
from mmseg_softsl.core.inputs import label_range, seeds_among, seeds_of
from mmseg_softsl.core.kernels import cpu
from mmseg_softsl.core.problem import Level
from mmseg_softsl.core.reductions import Reduction
from mmseg_softsl.core.scribbles import Scribbles
from mmseg_softsl.models.batch_context import Batch

SIZES = st.integers(1, 27), st.integers(1, 45)


def padded(height, width, classes=3):
    logits, labels, images = noise(2, classes, height, width)
    valid = torch.ones_like(labels, dtype=torch.bool)
    valid[1, height // 2 + 1 :] = valid[1, :, : width // 3] = False
    return logits, labels, images, valid


def level(logits, labels, images, valid=None):
    return Level(logits, seeds_of(labels, logits, 255, valid), images)


def step(case, **solver):
    """The logged terms and the gradient."""
    logits, labels, images, valid = case
    loss = SoftSelfLabelingLoss(solver, warmup=0)
    loss.batch = Batch(images, [], None)
    loss.batch.valid = valid
    logits = logits.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(logits, labels), logits)
    return {name: values[0] for (_, name), values in loss.batch.reports.items()}, gradient


def by_the_manual(logits, labels, images):
    """The formulas of docs/loss.md, for one image, a cell and a pixel at a time."""
    (classes, height, width), sigma = logits.shape, logits.softmax(0)
    grid = -(-height // 8), -(-width // 8)
    cells = {at: np.s_[:, 8 * at[0] :, 8 * at[1] :] for at in np.ndindex(*grid)}
    mean, colour = (
        torch.stack([x[window][:, :8, :8].mean((1, 2)) for window in cells.values()], 1)
        for x in (sigma, images)
    )
    places, bias = torch.tensor(list(cells)), torch.zeros_like(mean)
    drawn = labels[labels != 255]
    for at in (labels != 255).nonzero():
        k = labels[tuple(at)]
        miss = (F.one_hot(k, classes) - sigma[:, at[0], at[1]]) / (drawn == k).sum()
        near = (-(places - at // 8).square().sum(1) / (2 * len(cells) / 16)).exp()
        bias += 7 * miss[:, None] * near / len(drawn.unique()) ** 0.5
    guarded = (mean.log() + bias).softmax(0)
    anchor = guarded.log().view(1, classes, *grid)
    free = torch.full((1, *grid), 255)
    solved = PseudoLabelSolver(bandwidth=15)(anchor, free, colour.view(1, -1, *grid)).flatten(2)[0]
    change = 0.5 * ((solved + 1e-4) / (guarded + 1e-4)).log()
    corrected = logits.clone()
    for row, column in np.ndindex(height, width):
        centre = ((torch.tensor([row, column]) + 0.5) / 8 - 0.5).clamp(0).minimum(places[-1])
        share = (1 - (places - centre).abs()).clamp(0).prod(1).to(mean)
        likeness = F.cosine_similarity(sigma[:, row, column], mean @ share, 0) ** 4
        corrected[:, row, column] += bias @ share + likeness * (change @ share)
    return PseudoLabelSolver(steps=2)(corrected[None], labels[None], images[None])


@pytest.mark.parametrize('size', [(19, 30), (8, 5)])
def test_the_default_pseudo_labels_are_those_that_the_manual_describes(size):
    case = noise(1, 3, *size, dtype=torch.double)
    expected = by_the_manual(*(each[0] for each in case))
    torch.testing.assert_close(SoftSelfLabelingLoss().solver(*case), expected, rtol=0, atol=1e-4)


@given(*SIZES, st.sampled_from([2, 21]))
def test_the_cpu_kernel_pools_as_the_reference(height, width, classes):
    pixels = level(*padded(height, width, classes))
    cells, totals = cpu.pool(pixels)
    torch.testing.assert_close(cells, correction.pool(pixels), rtol=1e-4, atol=1e-5)
    expected = Reduction('capped', 30, 1).totals(pixels.logits, pixels.seeds)
    torch.testing.assert_close(totals, expected, check_dtype=False, rtol=1e-4, atol=1e-4)


@given(st.integers(1, 90), st.integers(1, 90), st.sampled_from([2, 21]))
def test_the_cpu_kernel_guards_as_the_reference(height, width, classes):
    logits, labels, images, valid = padded(height, width, classes)
    labels[:, 8:30] = labels[..., 16:40] = 255
    cells = correction.pool(level(logits, labels, images, valid))
    torch.testing.assert_close(cpu.guard_bias(cells, 7), correction.guard_bias(cells, 7))


@given(*SIZES, st.sampled_from([-100, 0, 2, 255]), st.sampled_from([-3, 1, 3, 254]))
def test_the_cpu_kernel_reads_labels_as_the_reference(height, width, ignored, last):
    _, labels, _, valid = padded(height, width)
    labels[labels == 255] = ignored
    labels[0, -1, -1] = last
    seeds, found = cpu.seeds_and_range(Scribbles(labels.short().mT, 3, ignored, valid.mT))
    assert torch.equal(found, label_range(labels, ignored))
    labels[0, -1, -1] = last if 0 <= last < 3 else ignored
    assert torch.equal(seeds.mT, seeds_among(labels, 3, ignored, valid))


@given(*SIZES, st.sampled_from([2, 21]), st.sampled_from(['cce', 'ce', 'rce', 'q']))
def test_the_fused_cpu_loss_is_the_portable_path_s(height, width, classes, coupling):
    case = padded(height, width, classes)
    found, expected = (
        step(case, backend=b, coupling=coupling, steps=3) for b in ('numba', 'torch')
    )
    torch.testing.assert_close(found[0], expected[0], rtol=2e-3, atol=1e-5)
    gap, size = (
        (x * (case[1] == 255)[:, None]).abs().sum() for x in (found[1] - expected[1], expected[1])
    )
    assert gap <= 2e-3 * size
    torch.testing.assert_close(found[1], expected[1], rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize('backend', ['numba', 'torch'])
@pytest.mark.parametrize('bandwidth', [9.0, 'auto'])
@pytest.mark.parametrize('added', [(3, 0), (0, 21), (150, 211)])
def test_padding_changes_nothing(backend, bandwidth, added):
    logits, labels, images = (each[..., :45, :59] for each in scene(64))
    case = logits, labels, images, torch.ones_like(labels, dtype=torch.bool)
    filled = [F.pad(x, (0, added[1], 0, added[0]), value=v) for x, v in zip(case, (9, 255, 77, 0))]
    (terms, gradient), (padded_terms, padded_gradient) = (
        step(each, backend=backend, bandwidth=bandwidth) for each in (case, filled)
    )
    torch.testing.assert_close(padded_terms, terms, rtol=1e-4, atol=0)
    expected = F.pad(gradient, (0, added[1], 0, added[0]))
    torch.testing.assert_close(padded_gradient, expected, rtol=1e-2, atol=1e-6)


@pytest.mark.parametrize('contrast, margin', [(60, 3), (25, 6)])
def test_a_network_that_is_right_about_thin_lines_keeps_them(contrast, margin):
    image, labels, truth = lines(512, contrast)
    logits = margin * F.one_hot(torch.from_numpy(truth).long()).movedim(2, 0)[None].float()
    case = logits, torch.from_numpy(labels)[None], torch.from_numpy(image).movedim(2, 0)[None]

    def iou(**solver):
        found = SoftSelfLabelingLoss(solver).solver(*case)[0].argmax(0).numpy() == 1
        return (found & truth).sum() / (found | truth).sum()

    assert iou() > 0.95 and iou(strides='auto') < 0.8


def test_the_cells_remove_a_false_patch_that_the_pixels_sweeps_cannot_reach():
    torch.manual_seed(0)
    logits, images = torch.zeros(1, 2, 96, 96), 100 + 15 * torch.randn(1, 3, 96, 96)
    logits[:, 0], logits[:, 1, 36:60, 36:60] = 2, 2.5
    case = logits, torch.full((1, 96, 96), 255), images
    assert PseudoLabelSolver()(*case).argmax(1).sum() > 400
    assert SoftSelfLabelingLoss().solver(*case).argmax(1).sum() == 0
