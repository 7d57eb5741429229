"""What the network descends: the scribble term, and its coupling to pseudo-labels held constant."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from . import reductions
from .plan import Solution
from .problem import FREE
from .scribbles import Scribbles, scribble_loss, scribble_losses
from .terms import COUPLINGS


class Outcome(NamedTuple):
    """The loss, and what the log shows of it."""

    loss: Tensor
    scribble: Tensor
    coupling: Tensor  # as it enters the loss
    energy: Tensor  # the mean over the unlabelled pixels
    label_range: Tensor | None = None  # from kernels that take labels unchecked


def portable_loss(
    logits: Tensor,
    scribbles: Scribbles,
    solution: Solution,
    reduction: reductions.Reduction,
    strength: float,
) -> Outcome:
    """The loss in torch operations, given the pseudo-labels. `strength` multiplies the coupling.

    `kernels/cpu_objective.py` and `kernels/gpu_objective.py` compute the same, and change with it.
    """
    (y, problem, energy), seeds = solution, scribbles.seeds
    # This comes first, so that its temporary arrays are freed before those of the loss are made.
    potts = problem.potts_energy(y).sum() if energy is None else 0
    log_sigma = logits.log_softmax(1)
    coupling = (COUPLINGS[problem.coupling](log_sigma, y) * (seeds == FREE)).sum()
    losses = scribble_losses(log_sigma, seeds)
    totals = reductions.Totals.counted(seeds, losses.detach().sum())
    if energy is None:  # the log shows the paper's energy, that is, on the network's own logits
        energy = (potts + problem.eta * coupling.detach()) / totals.free.clamp_min(1)
    if scribbles.offsets is None:
        scribble = (scribbles.weights * losses).sum()
    else:
        scribble = scribble_loss(logits, seeds, scribbles.weights, scribbles.offsets)
    weight = problem.eta * scribbles.loss_weight * strength / reduction.divisor_of(totals)
    return Outcome(scribble + weight * coupling, scribble, weight * coupling, energy)
