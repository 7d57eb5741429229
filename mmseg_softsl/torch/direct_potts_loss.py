"""The baseline that descends the same energy without pseudo-labels."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..core.model import PottsModel
from ..core.neighbourhoods import build_neighbourhood
from ..core.problem import FREE
from ..core.reductions import Reduction
from ..core.scribbles import Scribbles, scribble_term
from ..core.terms import entropy
from .regularised_loss import RegularisedLoss
from .scribble_loss import Result


class DirectPottsLoss(RegularisedLoss):
    """Gradient descent on η Σ H(σ_i) + λ Σ w_ij P(σ_i, σ_j), with no pseudo-labels.

    With `neighbourhood='dense'`, `potts='bl'` and `eta=0` it is the DenseCRF loss of Tang et al.
    2018. Arguments are those of `PseudoLabelSolver` and `SoftSelfLabelingLoss`.
    """

    _logged = ('entropy', 'potts')

    def __init__(
        self,
        eta: float = 0.3,
        lam: float = 6.0,
        potts: str = 'q',
        bandwidth: float | str = 9.0,
        neighbourhood: str | dict = 'grid4',
        warmup: float = 0.1,
        reduction: str = 'capped',
        max_ratio: float = 30.0,
        caution: float = 0.5,
        ramp: float = 0,
        loss_name: str = 'loss_potts',
        total_steps: int | None = None,
        **scribble: Any,
    ) -> None:
        super().__init__(
            self._Schedule(warmup, ramp, total_steps),
            Reduction(reduction, max_ratio, caution),
            loss_name=loss_name,
            **scribble,
        )
        self.model = PottsModel(eta, lam, potts, bandwidth, build_neighbourhood(neighbourhood))

    def _regularised(
        self, logits: Tensor, scribbles: Scribbles, images: Tensor, strength: float
    ) -> Result:
        logits = self._checked(logits, scribbles)
        model, seeds, weights = self.model, scribbles.seeds, scribbles.weights
        scale = self.loss_weight * strength / self.reduction.divisor(logits, seeds)
        self._check_range(images, model.bandwidth)
        log_sigma = logits.log_softmax(1)
        graph = model.connect(images.detach().to(logits), seeds)
        terms = dict(
            scribble=scribble_term(log_sigma, seeds, weights),
            entropy=scale * model.eta * (entropy(log_sigma) * (seeds == FREE)).sum(),
            potts=scale * model.lam * graph.potts(log_sigma.exp(), model.potts).sum(),
        )
        return Result(terms['scribble'] + terms['entropy'] + terms['potts'], terms)
