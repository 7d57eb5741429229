"""The scribble term, and how every loss here reads its arguments."""

from __future__ import annotations

from numbers import Integral
from typing import Any, NamedTuple, Sequence

import torch
from torch import Tensor, nn

from ..compat import not_compiled
from ..core.inputs import (
    check_label_shape,
    class_logits,
    full_precision,
    label_range,
    with_background,
    without_channel,
)
from ..core.options import require_choice, require_number
from ..core.scribbles import Scribbles, scribble_loss, scribble_losses
from .label_check import LabelCheck


class Result(NamedTuple):
    loss: Tensor
    terms: dict[str, Tensor]  # for a log
    pseudo_labels: Tensor | None = None


class ScribbleLoss(nn.Module):
    """Cross-entropy averaged over the scribbles alone: the baseline, and for auxiliary heads.

    Args:
        loss_weight: Multiplies the whole loss.
        class_weight: Weights of the classes in the scribble term. In mmseg, also a file of them.
        loss_name: The key in mmseg's log. mmengine trains on keys that contain 'loss'.
        use_sigmoid: Has no effect, as one logit always means a sigmoid. Child configs inherit it.
        avg_non_ignore: Has no effect either, as the average never counts ignored pixels.
        balance: From 0, where all scribbled pixels weigh alike, to 1, where a crop's classes do.
        ignore_index: The label of unlabelled pixels. None is 255, or in mmseg that of the head.
    """

    _LabelCheck = LabelCheck
    _UNKNOWN_OPTION = ''  # advice to add to that error
    ignore_index: int | None = None
    # K values that the scribble term adds to the logits. The network makes up for them, so a class
    # with a negative offset is predicted larger.
    offsets: Tensor | None = None

    def __init__(
        self,
        loss_weight: float = 1.0,
        class_weight: Sequence[float] | Tensor | str | None = None,
        loss_name: str = 'loss_scribble',
        use_sigmoid: bool = False,
        avg_non_ignore: bool = True,
        balance: float = 0.0,
        ignore_index: int | None = None,
        **unknown: Any,
    ) -> None:
        super().__init__()
        if unknown:
            names = ', '.join(map(repr, unknown))
            raise TypeError(f'{type(self).__name__} has no option {names}.{self._UNKNOWN_OPTION}')
        require_number('balance', balance)
        require_number('loss_weight', loss_weight)
        if 'loss' not in loss_name:
            raise ValueError(
                f"loss_name={loss_name!r} must contain 'loss', or mmengine will not train on it."
            )
        if not (ignore_index is None or isinstance(ignore_index, Integral)):
            raise ValueError(f'ignore_index must be a whole number, not {ignore_index!r}.')
        self.loss_weight, self.loss_name, self.balance = loss_weight, loss_name, balance
        self.class_weight, self.ignore_index = self._listed(class_weight), ignore_index
        for value in () if self.class_weight is None else self.class_weight:
            require_number('Each class_weight', value)
        self.terms: dict[str, Tensor] = {}  # of the last call, without gradient
        self._check_labels = self._LabelCheck()

    def _listed(self, class_weight: Any) -> Sequence[float] | None:
        return class_weight.tolist() if isinstance(class_weight, Tensor) else class_weight

    @not_compiled
    def forward(
        self,
        logits: Tensor,
        labels: Tensor,
        weight: Tensor | None = None,
        ignore_index: int | None = None,
        images: Tensor | None = None,
        reduction_override: str | None = None,
        valid: Tensor | None = None,
    ) -> Tensor:
        """Return the scalar loss.

        Args:
            logits: B×K×H×W, or B×K×points, which get the scribble term alone.
            labels: B×H×W or B×1×H×W classes, `ignore_index` where unlabelled.
            weight: Of each pixel in the scribble term, shaped like `labels`.
            ignore_index: Replaces the constructor's for this call.
            images: B×C×H×W intensities, 0–255. An mmseg segmentor supplies them by itself.
            reduction_override: 'none' gives each pixel's scribble term, for OHEM to rank.
            valid: Shaped like `labels`, and false on padding, which then takes no part.
        """
        require_choice('reduction_override', reduction_override or 'mean', ('mean', 'none'))
        if ignore_index is None:
            ignore_index = 255 if self.ignore_index is None else self.ignore_index
        labels = without_channel(labels, logits)
        check_label_shape(labels, logits)
        if weight is not None:
            weight = _pixel_weights(weight, logits)
        if valid is not None:
            valid = without_channel(valid, logits).bool().expand_as(labels)
        with full_precision(logits.device):
            scribbles = self._scribbles(logits.shape[1], labels, ignore_index, valid, weight)
            logits = with_background(logits)
            if reduction_override == 'none':
                log_sigma = self._checked(logits, scribbles).log_softmax(1)
                return scribble_losses(log_sigma, scribbles.seeds)
            result = self._result(logits, scribbles, images)
        self._record(result)
        return result.loss

    def _scribbles(
        self,
        channels: int,
        labels: Tensor,
        ignore_index: int,
        valid: Tensor | None,
        weight: Tensor | None,
    ) -> Scribbles:
        classes = max(channels, 2)
        listed = None if self.class_weight is None else tuple(map(float, self.class_weight))
        if listed is not None and len(listed) == channels == 1:
            # Under a sigmoid, one entry weighs the positive class and not the mean's divisor.
            positive = torch.where(labels == 1, listed[0], 1.0)
            listed, weight = None, positive if weight is None else weight * positive
        if listed is not None and len(listed) != classes:
            raise ValueError(f'class_weight has {len(listed)} entries for {classes} classes.')
        scribbles = Scribbles(
            labels, classes, ignore_index, valid, listed, weight, self.balance, self.loss_weight
        )
        if self.offsets is not None:
            scribbles.offsets = self.offsets.to(labels.device, non_blocking=True)
        return scribbles

    def _checked(self, logits: Tensor, scribbles: Scribbles) -> Tensor:
        """Check the labels once, and return the logits as torch's operations need them."""
        if not scribbles.checked:
            found = label_range(scribbles.labels, scribbles.ignore_index)
            self._check_labels(found, scribbles.classes, scribbles.ignore_index)
            scribbles.checked = True
        return class_logits(logits)

    def _result(self, logits: Tensor, scribbles: Scribbles, images: Tensor | None) -> Result:
        logits = self._checked(logits, scribbles)
        loss = scribble_loss(logits, scribbles.seeds, scribbles.weights, scribbles.offsets)
        return Result(loss, {})

    def _record(self, result: Result) -> None:
        self.terms = {name: value.detach() for name, value in result.terms.items()}


def _pixel_weights(weight: Tensor, logits: Tensor) -> Tensor:
    weight = without_channel(weight, logits)
    if weight.ndim >= logits.ndim:
        raise ValueError(
            f'The third argument weighs the pixels, and cannot be of shape {tuple(weight.shape)}. '
            'If these are the images, pass them as images=.'
        )
    return weight
