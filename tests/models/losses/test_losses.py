import pytest
import torch
import torch.nn.functional as F
from cases import noise, problem_of, scene
from mmengine.logging import MessageHub
from mmseg.models import CrossEntropyLoss
from mmseg.registry import MODELS

from mmseg_softsl import DirectPottsLoss, PseudoLabelSolver, ScribbleLoss, SoftSelfLabelingLoss
from mmseg_softsl.torch import scribble_loss

SOLVERS = [
    dict(strides=(1,), guard=0),
    dict(strides=(4, 2), guard=2),
    dict(strides='corrected', guard=7),
]


def softsl(**options):
    return SoftSelfLabelingLoss(**{'warmup': 0, 'ramp': 0, **options})


def value(loss, case):
    return loss(case[0], case[1], images=case[2])


@pytest.mark.parametrize('backend', ['numba', 'torch'])
@pytest.mark.parametrize('reduction', ['sum', 'mean', 'capped', 'cautious'])
@pytest.mark.parametrize('solver', SOLVERS, ids=str)
def test_the_loss_and_its_gradient_are_the_formula_with_y_held_constant(solver, reduction, backend):
    logits, labels, images = case = noise()
    free = labels == 255
    misfit = F.cross_entropy(logits, labels, ignore_index=255)
    share = dict(sum=(~free).sum() / free.sum(), mean=1, capped=1 / 2, cautious=3 * misfit)
    divisor = share[reduction] * free.sum()
    options = dict(caution=3) if reduction == 'cautious' else dict(reduction=reduction, caution=0)
    solver = dict(solver, steps=10)
    y = PseudoLabelSolver(backend=backend, **solver)(*case)
    logits.requires_grad_()
    coupling = -(logits.softmax(1) * y).sum(1)[free].log().sum()
    expected = 0.5 * (F.cross_entropy(logits, labels, ignore_index=255) + 0.3 * coupling / divisor)
    options.update(max_ratio=2, loss_weight=0.5, shrink=True)  # so without the likelihood
    loss = softsl(solver=dict(solver, backend=backend), **options)
    found = value(loss, case)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(x, logits)[0] for x in (found, expected)))


def test_the_scribble_loss_is_mmseg_s_cross_entropy_over_the_labelled_pixels():
    logits, labels, _ = noise()
    weight = torch.rand(labels.shape)
    stock = CrossEntropyLoss(avg_non_ignore=True, loss_weight=0.4)
    torch.testing.assert_close(
        ScribbleLoss(0.4)(logits, labels, weight), stock(logits, labels, weight, ignore_index=255)
    )
    weighted = F.cross_entropy(logits, labels, torch.tensor([1.0, 2, 5]), ignore_index=255)
    torch.testing.assert_close(ScribbleLoss(class_weight=[1, 2, 5])(logits, labels), weighted)


def test_one_logit_is_a_sigmoid():
    logits, labels, _ = noise(classes=1)
    known = labels != 255
    expected = F.binary_cross_entropy_with_logits(logits[:, 0][known], labels[known].float())
    torch.testing.assert_close(ScribbleLoss()(logits, labels), expected)


def test_one_class_weight_under_a_sigmoid_is_mmseg_s_weight_of_the_positive_class():
    logits, labels, _ = noise(classes=1)
    stock = CrossEntropyLoss(use_sigmoid=True, class_weight=[4.0], avg_non_ignore=True)
    expected = stock(logits, labels, ignore_index=255)
    torch.testing.assert_close(ScribbleLoss(class_weight=[4.0])(logits, labels), expected)


def test_balance_makes_every_class_of_every_crop_count_alike():
    logits, labels, _ = noise()
    losses = F.cross_entropy(logits, labels, ignore_index=255, reduction='none')
    means = torch.stack([losses[b][labels[b] == k].mean() for b in range(2) for k in range(3)])
    torch.testing.assert_close(ScribbleLoss(balance=1)(logits, labels), means.nanmean())


@pytest.mark.parametrize('name', ['ScribbleLoss', 'SoftSelfLabelingLoss', 'DirectPottsLoss'])
@pytest.mark.parametrize('inherited', [dict(thres=0.9), dict(gamma=2.0), dict(naive_dice=True)])
def test_a_key_inherited_from_another_loss_names_the_cure(name, inherited):
    with pytest.raises(TypeError, match=f'{next(iter(inherited))}.*_delete_=True'):
        MODELS.build(dict(type=name, **inherited))


@pytest.mark.parametrize(
    'options, expected',
    [
        (dict(solver=dict(strides='auto')), 2.499415),
        (dict(solver=dict(strides=(1,), guard=0), caution=0.5), 0.822433),
    ],
)
def test_the_options_that_name_an_earlier_release_give_the_value_that_it_gave(options, expected):
    assert value(softsl(**options), scene(256)).item() == pytest.approx(expected, rel=1e-4)


def test_the_direct_loss_is_entropy_plus_potts():
    logits, labels, images = case = noise(1, 3, 3, 4, dtype=torch.double)
    sigma, known = logits.softmax(1), labels != 255
    entropy = torch.distributions.Categorical(sigma.movedim(1, -1)).entropy()[~known].sum()
    potts = problem_of(case, eta=0, potts='nq').energy(sigma).sum()
    expected = (
        F.cross_entropy(logits, labels, ignore_index=255) + (0.3 * entropy + potts) / known.sum()
    )
    loss = DirectPottsLoss(potts='nq', warmup=0, ramp=0, reduction='sum')
    assert value(loss, case).item() == pytest.approx(expected.item(), rel=1e-5)
    assert torch.autograd.gradcheck(
        lambda z: loss(z, labels, images=images), logits.requires_grad_()
    )


@pytest.mark.parametrize('scribbled', [True, False])
@pytest.mark.parametrize('reduction', ['sum', 'mean', 'capped'])
def test_doubling_a_batch_leaves_the_loss_unchanged(reduction, scribbled):
    case = noise()
    if not scribbled:
        case[1].fill_(255)
    loss = softsl(reduction=reduction, class_weight=[1, 2, 3])
    torch.testing.assert_close(value(loss, [torch.cat([x, x]) for x in case]), value(loss, case))


def hard_cases():
    logits, labels, images = noise()
    yield 'no scribble', logits, torch.full_like(labels, 255), images
    yield 'fully labelled', logits, labels % 3, images
    stripes = torch.where(torch.arange(9)[:, None] < 4, torch.arange(11) % 3, 255)
    yield 'adjacent classes', logits, stripes.expand_as(labels), 0 * images
    yield 'flat image', logits, labels, 0 * images
    yield 'byte image and labels', logits, labels.byte(), images.byte()
    yield 'channels last', logits.contiguous(memory_format=torch.channels_last), labels, images
    for bands in 1, 4:
        yield f'{bands} bands', *noise(bands=bands)
    for size in (1, 17), (17, 1), (1, 1):
        yield f'size {size}', *noise(2, 3, *size)
    yield 'one logit', *noise(classes=1)
    for dtype in torch.float16, torch.bfloat16, torch.float64:
        yield f'{dtype} of 60', (60 * logits.sign()).to(dtype), labels, images


LOSSES = {
    'default': dict(),
    'portable': dict(solver=dict(backend='torch')),
    'cells': dict(solver=dict(strides=(4, 2)), balance=1),
    'portable cells': dict(solver=dict(strides=(4, 1), backend='torch')),
    'paper': dict(solver=dict(method='paper', steps=5), reduction='sum'),
    'reverse': dict(solver=dict(coupling='rce', potts='lq'), reduction='mean'),
    'exact': dict(solver=dict(method='exact', coupling='q', potts='q')),
    'sparse': dict(solver=dict(neighbourhood='sparse', steps=3, bandwidth='auto')),
    'eight': dict(solver=dict(neighbourhood='grid8', steps=2)),
    'densecrf': dict(type='DirectPottsLoss', neighbourhood='dense', potts='bl'),
    'direct': dict(type='DirectPottsLoss', potts='cd'),
}


@pytest.mark.parametrize('options', LOSSES.values(), ids=LOSSES)
def test_hard_input_gives_a_finite_loss_and_gradient(options):
    for name, logits, labels, images in hard_cases():
        weights = [0.0, 2.0, 1.0][: max(logits.shape[1], 2)]
        config = {'type': 'SoftSelfLabelingLoss', 'warmup': 0, 'class_weight': weights, **options}
        logits = logits.clone().requires_grad_()
        loss = MODELS.build(config)(logits, labels, images=images)
        loss.backward()
        assert loss.ndim == 0 and loss.isfinite() and logits.grad.isfinite().all(), name


@pytest.mark.parametrize(
    'label, cause',
    [(3, 'unlabelled=3'), (254, 'ignore_index'), (26, 'raw ids'), (-1, 'unlabelled')],
)
def test_a_label_outside_the_classes_is_named_with_its_cause(label, cause):
    case = noise()
    case[1][0, 0, 0] = label
    for call in lambda: value(softsl(), case), lambda: PseudoLabelSolver()(*case):
        with pytest.raises(ValueError, match=f'Label {label} .*{cause}'):
            call()


def test_another_ignore_index():
    logits, labels, images = case = noise()
    other = softsl()(logits, labels.masked_fill(labels == 255, -100), None, -100, images)
    assert other == value(softsl(), case)


def test_without_an_image_it_fails_even_in_warm_up():
    with pytest.raises(RuntimeError, match='pass images='):
        softsl(warmup=100)(*noise()[:2])


def test_normalised_images_draw_a_warning():
    logits, labels, images = noise()
    with pytest.warns(UserWarning, match='does not suit bandwidth'):
        softsl(solver=dict(bandwidth=9))(logits, labels, images=images / 20)


def test_sampled_points_get_the_scribble_term_alone():
    logits, labels = (x.flatten(-2) for x in noise()[:2])
    assert softsl()(logits, labels) == ScribbleLoss()(logits, labels)


@pytest.mark.parametrize('warmup, ramp', [(20, 4), (0.2, 0.04)])
def test_warm_up_and_ramp_follow_the_run(warmup, ramp):
    case, hub = noise(), MessageHub.get_current_instance()
    loss = softsl(warmup=warmup, ramp=ramp)
    plain, whole = ScribbleLoss()(*case[:2]), value(softsl(), case)
    for iteration, share in (0, 0), (19, 0), (20, 0.25), (22, 0.75), (99, 1), (5, 0):
        hub.update_info_dict(dict(iter=iteration, max_iters=100))
        torch.testing.assert_close(value(loss, case), plain + share * (whole - plain))


def test_without_a_runner_calls_are_iterations_and_a_fraction_warns():
    case, loss = noise(), softsl(warmup=2)
    plain = ScribbleLoss()(*case[:2])
    assert [bool(value(loss, case) > plain) for _ in range(3)] == [False, False, True]
    with pytest.warns(UserWarning, match='No Runner'):
        assert value(softsl(warmup=0.5), case) > plain


@pytest.mark.parametrize(
    'options, message',
    [
        (dict(reduction='none'), "'sum', 'mean', 'capped'"),
        (dict(warmup=1.5), 'fraction'),
        (dict(warmup=1.0), 'fraction'),
        (dict(warmup=-1), 'warmup'),
        (dict(loss_name='softsl'), "contain 'loss'"),
        (dict(solver=dict(potts='x')), "'cd'"),
        (dict(class_weight=[1, -1]), 'class_weight'),
    ],
)
def test_a_bad_option_fails_when_built(options, message):
    with pytest.raises(ValueError, match=message):
        MODELS.build(dict(type='SoftSelfLabelingLoss', **options))


@pytest.mark.parametrize('reduction', ['sum', 'mean', 'capped'])
def test_pooling_over_one_process_changes_nothing_and_checks_the_labels_once(
    monkeypatch, reduction
):
    case, loss = noise(), softsl(reduction=reduction, loss_weight=0.5)
    expected, calls, label_range = value(loss, case), [], scribble_loss.label_range
    monkeypatch.setattr(scribble_loss, 'label_range', lambda *x: calls.append(x) or label_range(*x))
    loss.pooled = True
    torch.testing.assert_close(value(loss, case), expected)
    assert len(calls) == 1
    case[1][0, 0, 0] = 99
    with pytest.raises(ValueError, match='Label 99'):
        value(loss, case)
