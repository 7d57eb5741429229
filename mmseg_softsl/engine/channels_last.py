"""A memory layout in which convolutions train faster."""

from __future__ import annotations

from typing import Any

import torch
from mmengine.hooks import Hook
from mmengine.model import is_model_wrapper
from mmseg.registry import HOOKS
from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle


def _reordered(backbone: nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    images, *others = inputs
    if images.device.type == 'mps':  # batch norm would get wrong gradients (pytorch#175189)
        return inputs
    return images.contiguous(memory_format=torch.channels_last), *others


def use_channels_last(model: Any) -> RemovableHandle:
    """Each convolution hands the layout on, so only the backbone's input needs it."""
    return model.backbone.register_forward_pre_hook(_reordered)


@HOOKS.register_module()
class ChannelsLastHook(Hook):
    """Trains a CNN on images whose channels lie last in memory, which is faster on a CPU.

    Results change only by rounding, and the weights keep their usual layout.
    """

    def before_train(self, runner: Any) -> None:
        model = runner.model.module if is_model_wrapper(runner.model) else runner.model
        self.handle = use_channels_last(model)

    def after_train(self, runner: Any) -> None:
        self.handle.remove()
