"""Soft self-labeling and its direct baseline, as a config builds them."""

from __future__ import annotations

from mmseg.registry import MODELS
from torch import Tensor

from ...core.plan import Plan
from ...torch import direct_potts_loss, self_labeling_loss
from ...torch.scribble_loss import Result
from .scribble_loss import RegularisedLoss
from .scribble_loss import ScribbleLoss as ScribbleLoss
from .solver import PseudoLabelSolver


@MODELS.register_module()
class SoftSelfLabelingLoss(RegularisedLoss, self_labeling_loss.SoftSelfLabelingLoss):
    __doc__ = self_labeling_loss.SoftSelfLabelingLoss.__doc__

    def _build_solver(self, options: dict) -> PseudoLabelSolver:
        return MODELS.build({'type': 'PseudoLabelSolver', **options})

    def _plan_for(self, logits: Tensor) -> Plan:
        plan = super()._plan_for(logits)
        # The prior goes by the classes' shares of the scribbles, which are not what boxes teach.
        return plan._replace(ink_prior=0.0) if self.batch and self.batch.has_boxes else plan

    def _wants_pseudo_labels(self) -> bool:
        return self.batch is not None and self.batch.wants_dense_labels

    def _record(self, result: Result) -> None:
        super()._record(result)
        if self.batch and self.batch.wants_dense_labels and result.pseudo_labels is not None:
            self.batch.dense_labels = result.pseudo_labels.argmax(1, keepdim=True)


@MODELS.register_module()
class DirectPottsLoss(RegularisedLoss, direct_potts_loss.DirectPottsLoss):
    __doc__ = direct_potts_loss.DirectPottsLoss.__doc__
