"""The scribble term, and what the losses that add a term on the unlabelled pixels share."""

from __future__ import annotations

import warnings
from typing import Any, Sequence

import torch
from mmengine import dist
from mmseg.models.losses.utils import get_class_weight
from mmseg.registry import MODELS
from torch import Tensor

from ...compat import not_compiled
from ...core import objective
from ...core.inputs import (
    check_images,
    check_label_shape,
    class_logits,
    full_precision,
    label_range,
    with_background,
)
from ...core.options import require_choice, require_number
from ...core.scribbles import Scribbles
from ...data.imageio.intensity import suits_bandwidth
from ..batch_context import Borrower
from .label_check import LabelCheck
from .warmup import Schedule

_NO_IMAGE = (
    '{} needs the image and was not given it. Outside a segmentor, pass images= (B×C×H×W, 0–255). '
    "Inside one, call model(inputs, data_samples, mode='loss') rather than the head; and if the "
    'loss was set after the model was built, call mmseg_softsl.attach(model) once.'
)


@MODELS.register_module()
class ScribbleLoss(Borrower):
    """Cross-entropy averaged over the scribbles alone: the baseline, and for auxiliary heads.

    Args:
        loss_weight: Multiplies the whole loss.
        class_weight: Weights of the classes in the scribble term, or a file that lists them.
        loss_name: The key in the log. mmengine trains on keys that contain 'loss'.
        use_sigmoid: Inherited from the stock loss by child configs; one logit means a sigmoid.
        avg_non_ignore: Likewise inherited; the average never counts ignored pixels.
        balance: From 0, where all scribbled pixels weigh alike, to 1, where a crop's classes do.
    """

    def __init__(
        self,
        loss_weight: float = 1.0,
        class_weight: Sequence[float] | str | None = None,
        loss_name: str = 'loss_scribble',
        use_sigmoid: bool = False,
        avg_non_ignore: bool = True,
        balance: float = 0.0,
        **unknown: Any,
    ) -> None:
        super().__init__()
        if unknown:
            raise TypeError(
                f'{type(self).__name__} has no option {", ".join(map(repr, unknown))}. If that '
                "comes from a base config's loss, add _delete_=True to this loss_decode."
            )
        require_number('balance', balance)
        require_number('loss_weight', loss_weight)
        if 'loss' not in loss_name:
            raise ValueError(
                f"loss_name={loss_name!r} must contain 'loss', or mmengine will not train on it."
            )
        self.loss_weight, self.loss_name, self.balance = loss_weight, loss_name, balance
        self.class_weight = get_class_weight(class_weight)
        for value in () if self.class_weight is None else self.class_weight:
            require_number('Each class_weight', value)
        self._check_labels = LabelCheck()

    @not_compiled
    def forward(
        self,
        logits: Tensor,
        labels: Tensor,
        weight: Tensor | None = None,
        ignore_index: int = 255,
        images: Tensor | None = None,
        reduction_override: str | None = None,
    ) -> Tensor:
        """Return the scalar loss.

        Args:
            logits: B×K×H×W, or B×K×points, which get the scribble term alone.
            labels: Classes, `ignore_index` where unlabelled.
            weight: Of each pixel in the scribble term, as a pixel sampler gives it.
            images: B×C×H×W intensities, 0–255. A segmentor supplies them by itself.
            reduction_override: 'none' gives each pixel's scribble term, for OHEM to rank.
        """
        require_choice('reduction_override', reduction_override or 'mean', ('mean', 'none'))
        with full_precision(logits.device):
            check_label_shape(labels, logits)
            lent = self.batch if images is None else None
            valid = lent.valid if lent and lent.valid.shape == labels.shape else None
            scribbles = self._scribbles(logits.shape[1], labels, ignore_index, valid, weight)
            logits = with_background(logits)
            if reduction_override == 'none':
                log_sigma = self._checked(logits, scribbles).log_softmax(1)
                return objective.scribble_losses(log_sigma, scribbles.seeds)
            return self._loss(logits, scribbles, images)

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
            # mmseg's `pos_weight`, which leaves the divisor alone.
            positive = torch.where(labels == 1, listed[0], 1.0)
            listed, weight = None, positive if weight is None else weight * positive
        if listed is not None and len(listed) != classes:
            raise ValueError(f'class_weight has {len(listed)} entries for {classes} classes.')
        return Scribbles(
            labels, classes, ignore_index, valid, listed, weight, self.balance, self.loss_weight
        )

    def _checked(self, logits: Tensor, scribbles: Scribbles) -> Tensor:
        """Check the labels once, and return the logits as torch's operations need them."""
        if not scribbles.checked:
            found = label_range(scribbles.labels, scribbles.ignore_index)
            self._check_labels(found, scribbles.classes, scribbles.ignore_index)
            scribbles.checked = True
        return class_logits(logits)

    def _loss(self, logits: Tensor, scribbles: Scribbles, images: Tensor | None) -> Tensor:
        logits = self._checked(logits, scribbles)
        return objective.scribble_loss(logits, scribbles.seeds, scribbles.weights)


class RegularisedLoss(ScribbleLoss):
    """The scribble term and, after a warm-up, a term on the unlabelled pixels."""

    _logged: tuple[str, ...]
    pooled = False  # `PooledLossHook` sets it
    _dry_run_done = False  # on the class, as a loss that 0.2 pickled lacks it

    def __init__(self, schedule: Schedule, reduction: objective.Reduction, **scribble: Any) -> None:
        super().__init__(**scribble)
        self.schedule, self.reduction = schedule, reduction
        self._range_checked = False

    def _images(self, images: Tensor | None) -> Tensor:
        if images is None:
            if self.batch is None:
                raise RuntimeError(_NO_IMAGE.format(type(self).__name__))
            images = self.batch.images
        return images

    def _check_range(self, images: Tensor, bandwidth: float | str) -> None:
        if self._range_checked or isinstance(bandwidth, str) or not images.numel():
            return
        self._range_checked = True
        spread = float(images.max()) - float(images.min())
        if not suits_bandwidth(spread, bandwidth):
            warnings.warn(
                f'The intensities span {spread:.3g}, which does not suit bandwidth={bandwidth}. '
                "Normalise in the data preprocessor, not the pipeline, or set bandwidth='auto'.",
                stacklevel=2,
            )

    def _loss(self, logits: Tensor, scribbles: Scribbles, images: Tensor | None) -> Tensor:
        if logits.ndim <= 3:
            if self.pooled:
                self._pool(logits, scribbles)
            return self._reported_alone(super()._loss(logits, scribbles, images))
        images = self._images(images)
        check_images(images, logits)
        strength = self.schedule.strength()
        if self.pooled:
            strength *= self._pool(logits, scribbles)
        if strength:
            return self._regularised(logits, scribbles, images, strength)
        if logits.requires_grad and not self._dry_run_done:
            self._dry_run(logits, scribbles, images)
        return self._reported_alone(self._warming_up(logits, scribbles))

    def _reduction_for(self, classes: int) -> objective.Reduction:
        return self.reduction

    def _pool(self, logits: Tensor, scribbles: Scribbles) -> float:
        """Reweigh the scribbles, and return a factor for the other terms' strength.

        Under both, the mean over the processes is the whole batch's loss.
        """
        reduction = self._reduction_for(scribbles.classes)
        own = reduction.totals(self._checked(logits, scribbles), scribbles.seeds)
        summed = torch.hstack([torch.as_tensor(each, device=logits.device).float() for each in own])
        dist.all_reduce(summed)
        whole, processes = objective.Totals(*summed[:5]), dist.get_world_size()
        scribbles.pooled_areas = summed[5:]
        # Without scribbles their term is zero under any weight.
        share = float(processes * own.scribbled / whole.scribbled) if own.scribbled else 1.0
        scribbles.loss_weight *= share
        return float(processes * reduction.divisor_of(own) / reduction.divisor_of(whole)) / share

    def _reported_alone(self, loss: Tensor) -> Tensor:
        self.report(scribble=loss, **dict.fromkeys(self._logged, torch.zeros_like(loss)))
        return loss

    def _dry_run(self, logits: Tensor, scribbles: Scribbles, images: Tensor) -> None:
        """Run the whole loss and drop it, so that memory or a compiler fails now, not hours on."""
        batch, twin = self.batch, logits.detach().requires_grad_()
        self.batch = batch.for_dry_run() if batch else None
        try:
            with torch.enable_grad():
                torch.autograd.grad(self._regularised(twin, scribbles, images, 1.0), twin)
        finally:
            self.batch = batch
        self._dry_run_done = True

    def _warming_up(self, logits: Tensor, scribbles: Scribbles) -> Tensor:
        return super()._loss(logits, scribbles, None)

    def _regularised(
        self, logits: Tensor, scribbles: Scribbles, images: Tensor, strength: float
    ) -> Tensor:
        """The whole loss, with the terms on the unlabelled pixels multiplied by `strength`."""
        raise NotImplementedError
