"""Boxes and full masks in a real segmentor's loss, against their formulas."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from cases import batch_of, noise, step, tiny_config
from mmengine.model import revert_sync_batchnorm
from mmseg.registry import MODELS

from mmseg_softsl.data.boxes.reading import Box
from mmseg_softsl.data.boxes.targets import BoxedImage, BoxRule, box_targets
from mmseg_softsl.data.shapes import box
from mmseg_softsl.datasets.transforms.boxes import TARGETS


def loss_and_logits(data, channels=4, **loss):
    config = tiny_config().model
    config.data_preprocessor.size = 16, 16
    config.decode_head.update(loss_decode=dict(loss_name='loss', **loss), out_channels=channels)
    config.decode_head.update(num_classes=max(channels, 2), threshold=0.5)
    torch.manual_seed(0)
    model, seen = revert_sync_batchnorm(MODELS.build(config)), []
    model.decode_head.loss_decode.register_forward_pre_hook(lambda _, args: seen.append(args[0]))
    return step(model, data)['decode.loss'], seen[0]


@pytest.mark.parametrize('channels', [1, 4])
def test_the_box_term_is_its_formula(channels):
    _, labels, images = noise(2, 4, 12, 14)
    labels[:], labels[1, 0, 0] = 255, 1  # a click outside the box, which overrules it
    data, image = batch_of(images, labels), BoxedImage([Box(1, box([[4, 2], [10, 10]]))], (12, 14))
    data['data_samples'][1].set_metainfo({TARGETS: box_targets(image.places(), [image], BoxRule())})
    loss, logits = loss_and_logits(data, channels, type='ScribbleLoss', loss_weight=2)

    logits = logits[1, :, :12, :14]
    sigma = logits.softmax(0) if channels > 1 else torch.cat([-logits, logits]).sigmoid()
    y, x = np.mgrid[2:10, 4:10] + 0.5
    odds = torch.tensor(5 * (1 - ((y - 6) / 4) ** 2 - ((x - 7) / 3) ** 2).clip(0)).exp()
    ground, thing = sigma[:2, 2:10, 4:10]
    inside = (ground**2 / odds + thing**2).sqrt().log().mean()
    outside = torch.ones(12, 14, dtype=torch.bool)
    outside[2:10, 4:10] = outside[0, 0] = False
    best = torch.stack([band.max() for axis in (0, 1) for band in thing.split(2, axis)])
    terms = 0.3 * inside + 0.7 * sigma[0][outside].log().mean() + 0.15 * best.log().mean()
    assert loss.item() == pytest.approx(-2 * (terms + sigma[1, 0, 0].log()).item(), rel=1e-4)


def test_the_ink_prior_is_off_with_boxes():
    def loss(boxed, ink_prior):
        data = batch_of(*noise(2, 4, 16, 16)[:0:-1])
        image = BoxedImage([Box(1, box([[4, 2], [10, 10]]))], (16, 16))
        targets = {TARGETS: box_targets(image.places(), [image], BoxRule())}
        data['data_samples'][0].set_metainfo(targets if boxed else {})
        return loss_and_logits(data, type='SoftSelfLabelingLoss', warmup=0, ink_prior=ink_prior)[0]

    assert loss(True, 9) == loss(True, 0) and loss(False, 9) != loss(False, 0)


def mixed_batch(seed=0):
    _, labels, images = noise(4, 4, 16, 16)
    labels[2] = torch.randint(4, (16, 16), generator=torch.Generator().manual_seed(seed))
    data = batch_of(images, labels)
    data['data_samples'][2].set_metainfo(dict(full_mask=True))
    return data, labels


def test_a_mask_counts_as_two_scribbled_images():
    data, labels = mixed_batch()
    loss, logits = loss_and_logits(data, type='ScribbleLoss')
    means = [F.cross_entropy(logits[n], labels[n], ignore_index=255) for n in ([0, 1, 3], [2])]
    assert loss.item() == pytest.approx((3 * means[0] + 2 * means[1]).item() / 5, rel=1e-5)


def test_a_mask_leaves_the_self_labeling_of_the_others_alone():
    gradients = []
    for seed in 0, 1:
        data, _ = mixed_batch(seed)
        data['data_samples'][2].gt_sem_seg.data[0, : 4 * seed] = 255
        loss, logits = loss_and_logits(data, type='SoftSelfLabelingLoss', warmup=0)
        gradients.append(torch.autograd.grad(loss, logits)[0][[0, 1, 3]])
    assert (gradients[0] != 0).float().mean() > 0.5
    torch.testing.assert_close(*gradients, atol=1e-8, rtol=1e-4)
