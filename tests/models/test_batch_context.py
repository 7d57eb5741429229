"""The way from a segmentor's input to its loss."""

import copy
import gc
import pickle
import warnings
import weakref

import numpy as np
import pytest
import torch
from cases import batch_of, noise, step, tiny_config, tiny_model
from mmengine.dataset import Compose
from mmengine.model import ExponentialMovingAverage, revert_sync_batchnorm
from mmengine.optim import OptimWrapper
from mmseg.registry import MODELS

from mmseg_softsl import SoftSelfLabelingLoss, attach


def data(height=64, width=64, seed=0):
    _, labels, images = noise(2, 4, height, width, seed=seed)
    return images.byte() + 100, labels


def stock_model(**changes):
    config = tiny_config().model
    config.decode_head.loss_decode = dict(type='CrossEntropyLoss')
    return revert_sync_batchnorm(MODELS.build({**config, **changes}))


@pytest.mark.parametrize('strides', [None, (1,), (4, 2)])
def test_the_loss_sees_the_raw_image_and_none_of_the_padding(strides):
    solver = dict(strides=strides, guard=0) if strides else {}
    model, (images, labels) = tiny_model(solver=solver).eval(), data(40, 52)
    found = step(model, batch_of(images, labels))['decode.loss_softsl']
    padded = model.data_preprocessor(batch_of(images, labels), True)['inputs']
    logits = model(padded, mode='tensor')[..., :40, :52]
    expected = SoftSelfLabelingLoss(solver, warmup=0)(logits, labels, images=images)
    torch.testing.assert_close(found, expected)


PAD, FLIP = dict(type='Pad', size=(64, 64)), dict(type='RandomFlip', prob=1.0)
DOUBLE = dict(type='Resize', scale_factor=2.0, keep_ratio=True)


@pytest.mark.parametrize(
    'steps, rows, columns',
    [
        ([PAD], (0, 20), (0, 26)),
        ([DOUBLE, PAD, dict(type='PhotoMetricDistortion')], (0, 40), (0, 52)),
        ([PAD, FLIP], (0, 20), (38, 64)),
        ([dict(type='Pad', size=(32, 32), pad_val=dict(img=7, seg=255))], (0, 20), (0, 26)),
        (
            [
                DOUBLE,
                dict(type='RandomCrop', crop_size=(30, 29)),
                dict(type='Pad', size_divisor=32),
            ],
            (0, 30),
            (0, 29),
        ),
        ([FLIP], (0, 20), (0, 26)),
    ],
)
def test_a_pipeline_s_padding_is_found_and_a_black_border_is_not_taken_for_it(steps, rows, columns):
    image = np.random.default_rng(0).integers(1, 255, (20, 26, 3), dtype=np.uint8)
    if PAD in steps:  # the geometry then tells how much is padding
        image[:, -3:] = 0
    sample = Compose([*steps, dict(type='PackSegInputs')])(
        dict(
            img=image,
            ori_shape=(20, 26),
            img_shape=(20, 26),
            gt_seg_map=np.full((20, 26), 255, np.uint8),
            seg_fields=['gt_seg_map'],
        )
    )
    model, seen = tiny_model().eval(), []
    loss = model.decode_head.loss_decode
    loss.register_forward_pre_hook(lambda module, _: seen.append(module.batch.valid[0]))
    step(model, {key: [value] for key, value in sample.items()})
    expected = torch.zeros(64, 64, dtype=torch.bool)
    expected[slice(*rows), slice(*columns)] = True
    assert torch.equal(seen[0], expected)


def test_the_log_shows_the_terms_apart_and_counts_none_twice():
    model = tiny_model()
    total, log = model.parse_losses(step(model, batch_of(*data())))
    assert log['decode.energy'] > 0 and log['decode.coupling'] > 0
    torch.testing.assert_close(total, log['decode.scribble'] + log['decode.coupling'])


def test_inference_and_checkpoints_are_the_stock_model_s():
    ours, stock = tiny_model().eval(), stock_model().eval()
    stock.load_state_dict(ours.state_dict())
    inputs = torch.rand(1, 3, 32, 32)
    ours_out, stock_out = (m(inputs, mode='predict')[0].seg_logits.data for m in (ours, stock))
    assert torch.equal(ours_out, stock_out)


def test_a_model_without_the_loss_is_not_touched():
    model = stock_model()
    assert 'loss' not in vars(model) and not model.data_preprocessor._forward_pre_hooks
    assert b'softsl' not in pickle.dumps(model)


@pytest.mark.parametrize(
    'duplicate',
    [
        copy.deepcopy,
        lambda m: pickle.loads(pickle.dumps(m)),
        lambda m: ExponentialMovingAverage(m).module,
    ],
)
def test_a_copy_uses_its_own_weights_and_batch(duplicate):
    model = tiny_model()
    expected = step(model, batch_of(*data()))['decode.loss_softsl']
    twin = duplicate(model)
    model.decode_head.conv_seg.weight.data.zero_()
    step(model, batch_of(*data(seed=1)))
    assert step(twin, batch_of(*data()))['decode.loss_softsl'] == expected


def test_a_model_run_within_another_s_step_does_not_disturb_it():
    student, teacher = tiny_model(), tiny_model()
    expected = step(student, batch_of(*data()))['decode.loss_softsl']
    student.backbone.register_forward_hook(
        lambda *_: step(teacher, batch_of(*data(seed=1))) and None
    )
    assert step(student, batch_of(*data()))['decode.loss_softsl'] == expected


@pytest.mark.parametrize('fails', [False, True])
def test_no_batch_outlives_its_step(fails):
    model, (images, labels) = tiny_model(), data()
    labels[0, 0, 0] = 9 if fails else 0
    batch = model.data_preprocessor(batch_of(images, labels), True)
    watched, failed = weakref.ref(batch['inputs']), False
    try:
        model(**batch, mode='loss')
    except ValueError:
        failed = True
    del batch
    gc.collect()
    assert watched() is None and failed == fails
    with pytest.raises(RuntimeError, match='needs the image'):
        model.decode_head.loss_decode(*noise()[:2])


def test_a_loss_set_after_building_asks_for_attach():
    model = stock_model()
    model.decode_head.loss_decode = SoftSelfLabelingLoss(warmup=0)
    with pytest.raises(RuntimeError, match='attach'):
        step(model, batch_of(*data()))
    attach(model)
    assert step(model, batch_of(*data()))['decode.coupling'] > 0


def test_several_instances_in_lists_of_heads_and_of_losses():
    head = tiny_config(warmup=0).model.decode_head
    losses = [dict(head.loss_decode, loss_name=name) for name in ('loss_a', 'loss_b')]
    model = stock_model(auxiliary_head=[head, dict(head, loss_decode=losses)])
    with pytest.warns(UserWarning, match='decode_head.loss_decode.*diluted'):
        log = step(model, batch_of(*data()))
    assert log['aux_0.coupling'] > 0 and log['aux_1.loss_a'] == log['aux_1.loss_b']
    with warnings.catch_warnings():
        warnings.filterwarnings('error', '.*diluted')
        step(model, batch_of(*data()))


@pytest.mark.parametrize('thresh', [None, 0.7])
def test_a_pixel_sampler_weighs_the_scribbles_and_spares_the_coupling(thresh):
    plain, config = tiny_model(), tiny_config(warmup=0).model
    config.decode_head.sampler = dict(type='OHEMPixelSampler', thresh=thresh, min_kept=50)
    sampled = revert_sync_batchnorm(MODELS.build(config))
    plain.decode_head.conv_seg.weight.data *= 10  # so that some pixels are easy
    sampled.load_state_dict(plain.state_dict())
    before, after = (step(model, batch_of(*data())) for model in (plain, sampled))
    assert 0 < after['decode.scribble'] < before['decode.scribble']
    assert after['decode.coupling'] == before['decode.coupling']


def gradient(model):
    return torch.cat([p.grad.flatten() for p in model.parameters()])


def backward(model, seed=0):
    model.zero_grad()
    step(model, batch_of(*data(seed=seed)))['decode.loss_softsl'].backward()
    return gradient(model)


def test_activation_checkpointing_gives_the_same_gradient():
    model = tiny_model()
    expected = backward(model)
    for module in model.backbone.modules():
        module.with_cp = True
    torch.testing.assert_close(backward(model), expected)


@pytest.mark.xfail(torch.__version__ < (2, 1), reason='on torch 2.0 the cosine is 0.8999')
def test_mixed_precision_gives_nearly_the_same_gradient():
    model = tiny_model()
    expected = backward(model)
    with torch.autocast('cpu', torch.bfloat16):
        loss = step(model, batch_of(*data()))['decode.loss_softsl']
    model.zero_grad()
    loss.backward()
    assert loss.dtype == torch.float32
    assert torch.cosine_similarity(gradient(model), expected, 0) > 0.9


def test_gradients_accumulate():
    model = tiny_model()
    expected = (backward(model, 0) + backward(model, 1)) / 3
    model.zero_grad()
    wrapper = OptimWrapper(torch.optim.SGD(model.parameters(), 0.1), accumulative_counts=3)
    for seed in 0, 1:
        model.train_step(batch_of(*data(seed=seed)), wrapper)
    torch.testing.assert_close(gradient(model), expected)


def test_a_compiled_model_gets_each_step_s_own_batch():
    model = tiny_model()
    compiled = torch.compile(copy.deepcopy(model), backend='aot_eager')
    for seed in range(3):
        torch.testing.assert_close(backward(compiled, seed), backward(model, seed))


def test_the_whole_loss_runs_once_at_the_first_step_and_leaves_no_trace(monkeypatch):
    model, solves = tiny_model(warmup=100), []
    loss = model.decode_head.loss_decode
    loss.wants_dense_labels, seen, method_on = True, [], loss.solver.method_on
    loss.register_forward_hook(lambda module, *_: seen.append(module.batch.dense_labels))
    monkeypatch.setattr(loss.solver, 'method_on', lambda *x: solves.append(1) or method_on(*x))
    runs = []
    for _ in range(2):
        torch.manual_seed(0)
        model.zero_grad()
        log = step(model, batch_of(*data()))
        log['decode.loss_softsl'].backward()
        runs.append((log, gradient(model), torch.get_rng_state()))
        assert len(solves) == 1
    torch.testing.assert_close(*runs, rtol=0, atol=0)
    assert seen == [None, None] and log['decode.coupling'] == 0
