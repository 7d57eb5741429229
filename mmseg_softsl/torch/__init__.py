"""The losses and the solver as plain `nn.Module`s, which need no mmseg. See docs/pytorch.md."""

from ..core.terms import register_coupling, register_potts
from .direct_potts_loss import DirectPottsLoss
from .scribble_loss import ScribbleLoss
from .self_labeling_loss import SoftSelfLabelingLoss
from .solver import PseudoLabelSolver

__all__ = [
    'DirectPottsLoss',
    'PseudoLabelSolver',
    'ScribbleLoss',
    'SoftSelfLabelingLoss',
    'register_coupling',
    'register_potts',
]
