"""The losses that `softsl init` writes, and those that a hand-written child inherits."""

import pytest
import torch
from cases import noise
from mmengine.config import Config
from mmseg.registry import MODELS

from mmseg_softsl.config_gen.from_stock import model_changes

STOCK_LOSSES = [
    dict(type='OhemCrossEntropy', thres=0.9, min_kept=1000, loss_weight=0.4),
    dict(type='FocalLoss', gamma=2.0, alpha=0.5, loss_weight=0.4),
    dict(type='DiceLoss', naive_dice=True, loss_weight=0.4),
]


def rewritten(stock):
    head = dict(type='FCNHead', loss_decode=stock)
    return model_changes(dict(decode_head=head))['decode_head.loss_decode']


def test_a_sigmoid_head_s_class_weight_stays_the_positive_class_s():
    stock = dict(type='CrossEntropyLoss', use_sigmoid=True, class_weight=[5.0], avg_non_ignore=True)
    logits, labels, images = noise(classes=1)
    ours = MODELS.build(dict(rewritten(stock), warmup=1))
    expected = MODELS.build(stock)(logits, labels, ignore_index=255)
    torch.testing.assert_close(ours(logits, labels, images=images), expected)
    assert ours(logits, labels, images=images) > expected  # past the warm-up


@pytest.mark.parametrize('stock', STOCK_LOSSES, ids=lambda stock: stock['type'])
def test_another_loss_s_options_are_dropped_by_init_and_named_in_a_hand_written_child(stock):
    assert MODELS.build(rewritten(stock)).loss_weight == 0.4
    child = Config(dict(loss_decode=stock))
    child.merge_from_dict(dict(loss_decode=dict(type='SoftSelfLabelingLoss')))
    with pytest.raises(TypeError, match='_delete_=True'):
        MODELS.build(child.loss_decode)


def test_a_head_that_was_switched_off_stays_off():
    assert rewritten(dict(type='CrossEntropyLoss', loss_weight=0.0))['loss_weight'] == 0
