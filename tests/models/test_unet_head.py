import pytest
import torch

from mmseg_softsl import LightUNetHead


def test_it_predicts_at_the_finest_stride_from_every_level():
    head = LightUNetHead([3, 5, 7], 4, num_classes=3, dropout_ratio=0)
    shapes = (2, 3, 13, 18), (2, 5, 7, 9), (2, 7, 4, 5)  # not exact halves
    features = [torch.randn(shape, requires_grad=True) for shape in shapes]
    logits = head(features)
    assert logits.shape == (2, 3, 13, 18)
    assert all(grad.any() for grad in torch.autograd.grad(logits.sum(), features))


@pytest.mark.parametrize('in_channels', [8, [8]])
def test_one_level_is_refused(in_channels):
    with pytest.raises(ValueError, match='two or more'):
        LightUNetHead(in_channels, 4, num_classes=3)
