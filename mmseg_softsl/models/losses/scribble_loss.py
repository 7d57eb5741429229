"""What a segmentor and its Runner give to the losses of `torch/`, and what they get back."""

from __future__ import annotations

from typing import Any, Sequence

import torch
from mmengine.logging import MessageHub, print_log
from mmseg.models.losses.utils import get_class_weight
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...compat import not_compiled
from ...core.inputs import class_logits, full_precision
from ...torch import regularised_loss
from ...torch import scribble_loss as plain
from ...torch.area_watch import AreaWatch
from ...torch.running_state import RunningState
from ...torch.scribble_loss import Result
from ..batch_context import Batch, Borrower
from .box_term import box_term
from .label_check import LabelCheck
from .runner_state import state_in
from .warmup import Schedule

MASK_WEIGHT = 2  # an image with a full mask counts as so many with scribbles


@MODELS.register_module()
class ScribbleLoss(Borrower, plain.ScribbleLoss):
    __doc__ = plain.ScribbleLoss.__doc__
    _LabelCheck = LabelCheck
    _UNKNOWN_OPTION = (
        " If that comes from a base config's loss, add _delete_=True to this loss_decode."
    )

    def _listed(self, class_weight: Any) -> Sequence[float] | None:
        return super()._listed(get_class_weight(class_weight))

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
        """Inside a segmentor, the images, their padding and their boxes are those of its batch."""
        if self.batch is not None:
            if len({ignore_index, self.ignore_index} - {None}) > 1:
                raise ValueError(
                    f'The loss has ignore_index={self.ignore_index}, and its head {ignore_index}. '
                    'Set it on the head alone.'
                )
            if images is None and valid is None and self.batch.valid.shape == labels.shape:
                valid = self.batch.valid
            images = self._join_segmentor(self.batch, images)
            mixed = self.batch.has_boxes or self.batch.masks_beside_scribbles
            # Sampled points have no place in the batch, and OHEM ranks the scribbles alone.
            if mixed and self.batch.valid.shape == labels.shape and reduction_override != 'none':
                return self._mixed(self.batch, logits, labels, weight, ignore_index, images, valid)
        return super().forward(
            logits, labels, weight, ignore_index, images, reduction_override, valid
        )

    def _mixed(
        self,
        batch: Batch,
        logits: Tensor,
        labels: Tensor,
        weight: Tensor | None,
        ignore_index: int | None,
        images: Tensor | None,
        valid: Tensor | None,
    ) -> Tensor:
        """The loss of a batch with boxes or full masks. Each gets a mean of its own.

        To the usual loss the masked images are padding, so that their many pixels swamp neither its
        mean over the scribbles nor its counts.
        """
        ignored = next(n for n in (ignore_index, self.ignore_index, 255) if n is not None)
        masks, channels = batch.masks_beside_scribbles, logits.shape[1]
        valid = batch.valid if valid is None else valid
        on_boxes = on_masks = logits.new_zeros((), dtype=torch.float32)
        with full_precision(logits.device):
            given, logits = logits, class_logits(logits)
            if masks:
                own = None if weight is None else weight.expand_as(labels)[masks]
                dense = self._scribbles(channels, labels[masks], ignored, valid[masks], own)
                on_masks = plain.ScribbleLoss._result(self, logits[masks], dense, None).loss
            if batch.has_boxes:
                boxes = box_term(batch.samples, labels != ignored, logits.shape[1])
                on_boxes, logits = self.loss_weight * boxes.loss(logits), boxes.confined(logits)
                given = logits if channels > 1 else logits.diff(dim=1)
                self.report(boxes=on_boxes)
        if masks:
            labels, valid = labels.clone(), valid.clone()
            labels[masks], valid[masks] = ignored, False
        usual = super().forward(given, labels, weight, ignore_index, images, None, valid)
        share = MASK_WEIGHT * len(masks) / (len(labels) + (MASK_WEIGHT - 1) * len(masks))
        return (1 - share) * (usual + on_boxes) + share * on_masks

    def _join_segmentor(self, batch: Batch, images: Tensor | None) -> Tensor | None:
        """Prepare for a call inside a segmentor, and return the images for it."""
        return images

    def _record(self, result: Result) -> None:
        super()._record(result)
        self.report(**self.terms)


class RegularisedLoss(ScribbleLoss, regularised_loss.RegularisedLoss):
    """Takes its step from the Runner, and keeps its running state out of the state dict."""

    schedule: Schedule
    _Schedule = Schedule
    _NO_IMAGES = (
        'needs the image and was not given it. Outside a segmentor, pass images= (B×C×H×W, 0–255). '
        "Inside one, call model(inputs, data_samples, mode='loss') rather than the head; and if "
        'the loss was set after the model was built, call mmseg_softsl.attach(model) once.'
    )
    _save_to_state_dict = nn.Module._save_to_state_dict
    _load_from_state_dict = nn.Module._load_from_state_dict  # type: ignore[assignment]

    def __setstate__(self, state: dict) -> None:
        if 'state' not in state:  # a whole model that was pickled by release 0.2 or 0.3
            state = dict(state, state=RunningState(), _watch=AreaWatch())
        super().__setstate__(state)

    def _join_segmentor(self, batch: Batch, images: Tensor | None) -> Tensor | None:
        hub = self.schedule.hub()
        if hub is not None and self in batch.paths:
            self.state = state_in(hub, batch.paths[self])
        return batch.images if images is None else images

    def _log(self, message: str) -> None:
        print_log(message, 'current')

    def _names(self) -> Sequence[str]:
        hub = self.schedule.hub() or MessageHub.get_current_instance()
        return (hub.get_info('dataset_meta') or {}).get('classes') or ()
