"""Soft self-labeling, and the baseline that descends the same energy without pseudo-labels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Sequence

from mmseg.registry import MODELS
from torch import Tensor

from ...core import backends, objective
from ...core.model import PottsModel
from ...core.neighbourhoods import build_neighbourhood
from ...core.problem import FREE
from ...core.scribbles import Scribbles
from ...core.terms import entropy
from .class_watch import ClassWatch
from .scribble_loss import RegularisedLoss
from .scribble_loss import ScribbleLoss as ScribbleLoss
from .solver import TRAINING_DEFAULTS
from .warmup import Schedule

_MAX_RATIO, _CAUTION = 30.0, 0.1
_CROWDING_WEIGHT, _RARITY = 30.0, 0.35


@MODELS.register_module()
class SoftSelfLabelingLoss(RegularisedLoss):
    """Soft self-labeling (Zhang and Boykov, CVPR 2025).

    Each call solves for pseudo-labels y and returns the scribble term plus η H(σ, y) on the
    unlabelled pixels, with y held constant. Other arguments are those of `ScribbleLoss`.

    Args:
        solver: Config of the `PseudoLabelSolver`, which also holds η. Here its `strides` and
            `guard` are on unless the config sets them.
        warmup: The scribble-only phase: iterations, or a fraction of the run.
        ramp: How long the coupling term takes to reach its weight after the warm-up: iterations,
            or a fraction of the run.
        reduction: What the sum over the unlabelled pixels is divided by: the number of scribbled
            pixels ('sum'), of unlabelled pixels ('mean'), or the first within the bounds of
            `max_ratio` and `caution` ('capped').
        max_ratio: The most that all unlabelled pixels weigh against all scribbles. None is 30, and
            under the default solver less in images that are crowded with outlines.
        caution: Lowers that weight while the network fits its scribbles badly, to at most
            1 / (caution · the scribble loss). None is 0.1, or under the default solver one over
            the number of classes if that is more.
    """

    _logged = ('coupling', 'energy')
    _unset: tuple[str, ...] = ()  # on the class, as a loss that 0.2 pickled lacks it

    def __init__(
        self,
        solver: dict | None = None,
        warmup: float = 0.1,
        loss_weight: float = 1.0,
        class_weight: Sequence[float] | str | None = None,
        reduction: str = 'capped',
        max_ratio: float | None = None,
        caution: float | None = None,
        ramp: float = 0,
        loss_name: str = 'loss_softsl',
        **inherited: Any,
    ) -> None:
        bounds: dict = dict(max_ratio=max_ratio, caution=caution)
        given = {name: value for name, value in bounds.items() if value is not None}
        super().__init__(
            Schedule(warmup, ramp),
            replace(objective.Reduction(reduction, _MAX_RATIO, _CAUTION), **given),
            loss_weight=loss_weight,
            class_weight=class_weight,
            loss_name=loss_name,
            **inherited,
        )
        self.solver = MODELS.build(
            {'type': 'PseudoLabelSolver', **TRAINING_DEFAULTS, **(solver or {})}
        )
        self._watch = ClassWatch()
        self._unset = tuple(name for name in bounds if name not in given)

    def _reduction_for(self, classes: int) -> objective.Reduction:
        reduction = self.reduction
        if not (self.solver.corrects and reduction.name == 'capped'):
            return reduction
        # Among few classes the rare ones are the objects, which their scribbles already overstate.
        reduction = replace(reduction, rarity=min(max(classes - 4, 0) / 20, _RARITY))
        if 'max_ratio' in self._unset:
            reduction = replace(reduction, crowding_weight=_CROWDING_WEIGHT / classes)
        if 'caution' in self._unset:  # among few classes even a guess has a low loss
            reduction = replace(reduction, caution=max(_CAUTION, 1 / classes))
        return reduction

    def _warming_up(self, logits: Tensor, scribbles: Scribbles) -> Tensor:
        if self.solver.backend_of(logits) != 'triton':
            return super()._warming_up(logits, scribbles)
        return self._fused('triton', logits, scribbles, None, 0.0).loss

    def _regularised(
        self, logits: Tensor, scribbles: Scribbles, images: Tensor, strength: float
    ) -> Tensor:
        self._check_range(images, self.solver.model.bandwidth)
        backend, plan = self.solver.backend_of(logits), self.solver.plan_for(*logits.shape[2:])
        if backend != 'torch' and plan.is_fused and not self._lends_dense_labels:
            outcome = self._fused(backend, logits, scribbles, images, strength)
        else:
            outcome = self._unfused(logits, scribbles, images, strength)
        if self._watch.due():
            self._watch.look(logits, scribbles.seeds)
        self.report(scribble=outcome.scribble, coupling=outcome.coupling, energy=outcome.energy)
        return outcome.loss

    @property
    def _lends_dense_labels(self) -> bool:
        return self.batch is not None and self.batch.wants_dense_labels

    def _fused(
        self,
        backend: str,
        logits: Tensor,
        scribbles: Scribbles,
        images: Tensor | None,
        strength: float,
    ) -> objective.Outcome:
        plan = self.solver.plan_for(*logits.shape[2:]) if strength else None
        outcome = backends.load_fused_loss(backend).network_loss(
            logits, scribbles, images, plan, self._reduction_for(scribbles.classes), strength
        )
        if outcome.label_range is not None:
            self._check_labels(outcome.label_range, scribbles.classes, scribbles.ignore_index)
        return outcome

    def _unfused(
        self, logits: Tensor, scribbles: Scribbles, images: Tensor, strength: float
    ) -> objective.Outcome:
        logits = self._checked(logits, scribbles)
        stage = self.solver.approach(logits, scribbles.seeds, images)
        y = self.solver.solve(stage.problem, stage.steps)
        if self.batch is not None and self.batch.wants_dense_labels:
            self.batch.dense_labels = stage.on_pixels(y, scribbles.seeds).argmax(1, keepdim=True)
        reduction = self._reduction_for(scribbles.classes)
        return objective.unfused_loss(logits, scribbles, stage, y, reduction, strength)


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
