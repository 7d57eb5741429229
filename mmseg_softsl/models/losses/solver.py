"""The pseudo-label solver, as a config builds it."""

from __future__ import annotations

from mmengine.logging import print_log
from mmseg.registry import MODELS

from ...torch import solver as plain
from ...torch.solver import TRAINING_DEFAULTS as TRAINING_DEFAULTS
from .label_check import LabelCheck


@MODELS.register_module()
class PseudoLabelSolver(plain.PseudoLabelSolver):
    __doc__ = plain.PseudoLabelSolver.__doc__
    _LabelCheck = LabelCheck

    def _log(self, message: str) -> None:
        print_log(message, 'current')
