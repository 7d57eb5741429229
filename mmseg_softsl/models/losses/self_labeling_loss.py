"""Soft self-labeling, and the baseline that descends the same energy without pseudo-labels."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Sequence

from mmseg.registry import MODELS
from torch import Tensor

from ...core import backends, fused_objective, objective
from ...core.model import PottsModel
from ...core.neighbourhoods import build_neighbourhood
from ...core.problem import FREE
from ...core.scribbles import Scribbles
from ...core.terms import entropy
from .lost_classes import ClassWatch
from .scribble_loss import RegularisedLoss
from .scribble_loss import ScribbleLoss as ScribbleLoss
from .solver import TRAINING_DEFAULTS
from .warmup import Schedule

if TYPE_CHECKING:
    from ...core.kernels.gpu_objective import Outcome


@MODELS.register_module()
class SoftSelfLabelingLoss(RegularisedLoss):
    """Soft self-labeling (Zhang and Boykov, CVPR 2025).

    Each call solves for pseudo-labels y and returns the scribble term plus η H(σ, y) on the
    unlabelled pixels, with y held constant. Other arguments are those of `ScribbleLoss`.

    Args:
        solver: Config of the `PseudoLabelSolver`, which also holds η. Here its `strides` and
            `guard` are on unless the config sets them.
        warmup: The scribble-only phase: iterations, or a fraction of the run.
        ramp: How long the coupling term then takes to reach its weight, in the same units.
        reduction: What the coupling sum is divided by: the number of scribbled pixels ('sum', the
            paper's balance), of unlabelled pixels ('mean'), or the first within two bounds
            ('capped').
        max_ratio: Under 'capped', the most that all unlabelled pixels weigh against all scribbles.
        caution: Under 'capped', that ratio also stays below 1 / (caution · the scribble loss).
    """

    _logged = ('coupling', 'energy')

    def __init__(
        self,
        solver: dict | None = None,
        warmup: float = 0.1,
        loss_weight: float = 1.0,
        class_weight: Sequence[float] | str | None = None,
        reduction: str = 'capped',
        max_ratio: float = 30.0,
        caution: float = 0.1,
        ramp: float = 0,
        loss_name: str = 'loss_softsl',
        **inherited: Any,
    ) -> None:
        super().__init__(
            Schedule(warmup, ramp),
            objective.Reduction(reduction, max_ratio, caution),
            loss_weight=loss_weight,
            class_weight=class_weight,
            loss_name=loss_name,
            **inherited,
        )
        self.solver = MODELS.build(
            {'type': 'PseudoLabelSolver', **TRAINING_DEFAULTS, **(solver or {})}
        )
        self._watch = ClassWatch()

    def _warming_up(self, logits: Tensor, scribbles: Scribbles) -> Tensor:
        if self.solver.backend_of(logits) != 'triton':
            return super()._warming_up(logits, scribbles)
        return self._in_triton(logits, scribbles, None, 0.0).loss

    def _in_triton(
        self, logits: Tensor, scribbles: Scribbles, images: Tensor | None, strength: float
    ) -> Outcome:
        plan = self.solver.plan_for(*logits.shape[2:]) if strength else None
        outcome = backends.load_fused_loss().network_loss(
            logits, scribbles, images, plan, self.reduction, strength
        )
        self._check_labels(outcome.label_range, scribbles.classes, scribbles.ignore_index)
        return outcome

    def _regularised(
        self, logits: Tensor, scribbles: Scribbles, images: Tensor, strength: float
    ) -> Tensor:
        self._check_range(images, self.solver.model.bandwidth)
        if self.solver.backend_of(logits) != 'triton' or self._lends_dense_labels:
            return self._in_steps(self._checked(logits, scribbles), scribbles, images, strength)
        outcome = self._in_triton(logits, scribbles, images, strength)
        if self._watch.due():
            cells, stride = outcome.cells, self.solver.strides_for(*logits.shape[2:])[-1]
            seen = (cells.logits, cells.labels) if cells else (logits, scribbles.seeds)
            self._watch.look(*seen, stride)
        self.report(scribble=outcome.scribble, coupling=outcome.coupling, energy=outcome.energy)
        return outcome.loss

    @property
    def _lends_dense_labels(self) -> bool:
        return self.batch is not None and self.batch.wants_dense_labels

    def _in_steps(
        self, logits: Tensor, scribbles: Scribbles, images: Tensor, strength: float
    ) -> Tensor:
        solver, seeds, weights = self.solver, scribbles.seeds, scribbles.weights
        if self._watch.due():
            self._watch.look(logits, seeds)
        scale = self.loss_weight * strength / self.reduction.divisor(logits, seeds)
        stage = solver.approach(logits, seeds, images)
        problem, batch = stage.problem, self.batch
        free_weight = problem.eta * scale
        fused = solver.backend_of(logits) == 'numba' and not self._lends_dense_labels
        if fused and not solver.guard and solver.strides_for(*seeds.shape[1:]) == (1,):
            terms = fused_objective.fused_network_loss(
                logits, problem, stage.steps, weights, free_weight
            )
        elif fused and solver.coupling == 'cce':
            terms = fused_objective.fused_staged_loss(logits, seeds, stage, weights, free_weight)
        else:
            y = solver.solve(problem, stage.steps)
            if batch and batch.wants_dense_labels:
                batch.dense_labels = stage.on_pixels(y, seeds).argmax(1, keepdim=True)
            terms = objective.staged_network_loss(logits, seeds, stage, y, weights, free_weight)
        self.report(
            scribble=terms.scribble,
            coupling=free_weight * terms.coupling,
            energy=terms.energy / problem.free.count_nonzero().clamp_min(1),
        )
        return terms.loss


@MODELS.register_module()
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
        **scribble: Any,
    ) -> None:
        super().__init__(
            Schedule(warmup, ramp),
            objective.Reduction(reduction, max_ratio, caution),
            loss_name=loss_name,
            **scribble,
        )
        self.model = PottsModel(eta, lam, potts, bandwidth, build_neighbourhood(neighbourhood))

    def _regularised(
        self, logits: Tensor, scribbles: Scribbles, images: Tensor, strength: float
    ) -> Tensor:
        logits = self._checked(logits, scribbles)
        model, seeds, weights = self.model, scribbles.seeds, scribbles.weights
        scale = self.loss_weight * strength / self.reduction.divisor(logits, seeds)
        self._check_range(images, model.bandwidth)
        log_sigma = logits.log_softmax(1)
        graph = model.connect(images.detach().to(logits), seeds)
        terms = dict(
            scribble=objective.scribble_term(log_sigma, seeds, weights),
            entropy=scale * model.eta * (entropy(log_sigma) * (seeds == FREE)).sum(),
            potts=scale * model.lam * graph.potts(log_sigma.exp(), model.potts).sum(),
        )
        self.report(**terms)
        return terms['scribble'] + terms['entropy'] + terms['potts']
