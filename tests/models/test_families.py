"""A representative dozen of the sweep behind docs/architectures.md, and the special heads."""

import pytest
import torch
from cases import batch_of, noise, step, tiny_config
from mmengine.model import revert_sync_batchnorm
from mmseg.registry import MODELS

from benchmarks import families

DOZEN = """deeplabv3plus segformer segmenter ocrnet danet ddrnet knet point_rend pidnet stdc encnet
bisenetv2"""


@pytest.mark.parametrize('family', [*DOZEN.split(), 'san', 'maskformer'])
def test_the_family_trains_from_scribbles(family):
    if not families.can_run(family):
        pytest.skip(f'needs {families.NEEDS[family]}')
    families.try_family(family)


def test_a_mask_classification_head_learns_the_unscribbled_pixels():
    config = families.scribble_config('san')
    config.model.text_encoder.update(dataset_name=None, vocabulary=['dark', 'bright'])
    config.model.decode_head.num_classes = 2
    config.model.decode_head.loss_decode.update(warmup=25, ramp=0)
    model = families.build(config, 64).requires_grad_()
    # An untrained text encoder cannot tell two words apart.
    model.text_encoder.cache = dict(zip(['dark', 'bright'], torch.eye(2, 512)))
    model.text_encoder.logit_scale.data.fill_(3)
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)

    def agreement():
        with torch.no_grad():
            inputs = model.data_preprocessor(halves(), True)['inputs']
            predicted = model.eval().predict(inputs)[0].pred_sem_seg.data
        model.train()
        return (predicted == (torch.arange(64) >= 32)).float().mean()

    assert agreement() < 0.8
    for _ in range(100):
        optimiser.zero_grad()
        log = step(model, halves())
        log['decode.loss_softsl'].backward()
        optimiser.step()
        if log['decode.coupling'] > 0 and agreement() > 0.9:
            break
    assert log['decode.coupling'] > 0 and agreement() > 0.9


def model_with(**heads):
    return revert_sync_batchnorm(MODELS.build({**tiny_config(warmup=1, ramp=0).model, **heads}))


def halves():
    """Two flat halves, each with one stroke of its own class."""
    images, labels = torch.zeros(2, 3, 64, 64), torch.full((2, 64, 64), 255)
    images[..., 32:], labels[:, 10:50, 10], labels[:, 10:50, 50] = 200, 0, 1
    return batch_of(images, labels)


def test_stdc_s_boundary_targets_come_from_pseudo_labels_not_from_the_strokes():
    head = dict(type='ScribbleSTDCHead', in_channels=12, channels=4, num_classes=2, in_index=2)
    model, targets = model_with(auxiliary_head=head), []
    # A network that is sure of the two halves, so that the pseudo-labels are known.
    sure = torch.zeros(2, 4, 64, 64)
    sure[:, 0, :, :32] = sure[:, 1, :, 32:] = 9
    model.decode_head.conv_seg.register_forward_hook(lambda _, __, out: 0 * out + sure)
    model.auxiliary_head.loss_decode.register_forward_pre_hook(
        lambda _, args: targets.append(args[1])
    )
    assert step(model, halves())['aux.loss_ce'] == 0
    assert step(model, halves())['aux.loss_ce'] > 0
    assert targets[1][:, 8:56, 32].all() and not targets[1][:, 8:56, 4:28].any()


def test_encnet_s_classes_are_those_scribbled_or_pseudo_labelled():
    head = dict(tiny_config(warmup=1, ramp=0).model.decode_head, type='ScribbleEncHead')
    del head['num_convs'], head['concat_input']
    model, targets = model_with(decode_head=dict(head, in_channels=[12], in_index=[2])), []
    sure = torch.tensor([0.0, 0, 0, 30]).view(4, 1, 1)
    model.decode_head.conv_seg.register_forward_hook(lambda _, __, out: out + sure)
    model.decode_head.loss_se_decode.register_forward_pre_hook(
        lambda _, args: targets.append(args[1])
    )
    step(model, halves()), step(model, halves())
    assert [target[0].tolist() for target in targets] == [[1, 1, 0, 0], [1, 1, 0, 1]]


def test_pidnet_learns_no_edge_from_a_stroke():
    losses = [
        dict(type=t)
        for t in ('ScribbleLoss', 'SoftSelfLabelingLoss', 'BoundaryLoss', 'ScribbleLoss')
    ]
    losses[1].update(warmup=0, ramp=0)
    head = dict(
        type='ScribblePIDHead', in_channels=12, channels=4, num_classes=2, loss_decode=losses
    )
    model, targets = model_with(decode_head=head), []
    sure = torch.zeros(2, 2, 64, 64)
    sure[:, 0, :, :32] = sure[:, 1, :, 32:] = 9
    model.decode_head.forward = lambda _: (sure, sure, noise(2, 1, 64, 64)[0])
    model.decode_head.loss_decode[2].register_forward_pre_hook(
        lambda _, args: targets.append(args[1])
    )
    step(model, halves())
    assert targets[0].any(1)[0].nonzero().flatten().tolist() == [30, 31, 32, 33]
