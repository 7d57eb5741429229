"""`ChannelsLastHook`, in the real Runner."""

import pytest
import torch
from cases import tiny_config
from mmengine.runner import Runner


def test_only_the_layout_changes_and_only_during_training(generated, tmp_path):
    def trained(*hooks):
        config = tiny_config(generated, 2)
        config.update(work_dir=str(tmp_path), custom_hooks=list(hooks), randomness=dict(seed=0))
        config.optim_wrapper = dict(optimizer=dict(type='SGD', lr=0.01))
        runner, strides = Runner.from_cfg(config), []
        runner.model.backbone.register_forward_hook(lambda _, x, y: strides.append(x[0].stride(1)))
        model = runner.train()
        during = set(strides)
        model.backbone(torch.zeros(2, 3, 32, 32))
        return model.state_dict(), during, strides[-1]

    usual, (weights, during, after) = trained()[0], trained(dict(type='ChannelsLastHook'))
    assert (during, after) == ({1}, 32 * 32)
    assert all(each.is_contiguous() for each in weights.values())
    torch.testing.assert_close(weights, usual, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize('channels, reordered', [(2, False), (15, False), (16, True)])
def test_a_narrow_resnet_keeps_its_layout(generated, tmp_path, channels, reordered):
    config = tiny_config(generated, 2)
    config.update(work_dir=str(tmp_path), custom_hooks=[dict(type='ChannelsLastHook')])
    config.val_cfg = config.val_dataloader = config.val_evaluator = None
    widths = dict(stem_channels=channels, base_channels=channels)
    config.model.backbone = dict(type='ResNet', depth=18, **widths)
    config.model.decode_head.update(in_channels=2 * channels, in_index=1, num_convs=1)
    runner, strides = Runner.from_cfg(config), []
    runner.model.backbone.register_forward_hook(lambda _, x, y: strides.append(x[0].stride(1)))
    runner.train()
    assert [stride == 1 for stride in strides] == [reordered] * 2
