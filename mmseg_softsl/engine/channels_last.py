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


def _is_unsafe(layer: nn.Module) -> bool:
    """In this layout, such a layer's backward pass writes past its buffer (oneDNN#6035)."""
    if not isinstance(layer, nn.Conv2d):
        return False
    return layer.kernel_size == (1, 1) and layer.stride != (1, 1) and layer.weight.shape[1] < 16


def use_channels_last(model: Any) -> RemovableHandle | None:
    """Each convolution hands the layout on, so only the backbone's input needs it."""
    if any(map(_is_unsafe, model.modules())):
        return None
    return model.backbone.register_forward_pre_hook(_reordered)


@HOOKS.register_module()
class ChannelsLastHook(Hook):
    """Trains a CNN on images whose channels lie last in memory, which is faster on a CPU.

    Results change only by rounding, and the weights keep their usual layout. A model with a strided
    1×1 convolution of under 16 input channels is left as it is.
    """

    def before_train(self, runner: Any) -> None:
        model = runner.model.module if is_model_wrapper(runner.model) else runner.model
        self.handle = use_channels_last(model)

    def after_train(self, runner: Any) -> None:
        if self.handle:
            self.handle.remove()
