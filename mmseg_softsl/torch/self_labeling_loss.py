"""One step of soft self-labeling: its settings, the choice of kernels, and the loss."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, Mapping, Sequence

from torch import Tensor

from ..core import backends, objective, reference
from ..core.options import require_choice, require_number
from ..core.plan import Plan
from ..core.problem import Level
from ..core.reductions import Reduction
from ..core.scribbles import Scribbles
from .regularised_loss import RegularisedLoss
from .scribble_loss import Result
from .solver import TRAINING_DEFAULTS, PseudoLabelSolver


class SoftSelfLabelingLoss(RegularisedLoss):
    """Soft self-labeling (Zhang and Boykov, CVPR 2025).

    Each call solves for pseudo-labels y and returns the scribble term plus η H(σ, y) on the
    unlabelled pixels, with y held constant. Other arguments are those of `ScribbleLoss`.

    Args:
        solver: A dict of options for the `PseudoLabelSolver`, which also holds η. With `strides`
            or a `guard`, it starts from the network's logits, and not from the likelihood.
        warmup: The scribble-only phase: iterations, or a fraction of the run.
        ramp: How long the coupling term takes to reach its weight after the warm-up: iterations,
            or a fraction of the run.
        reduction: What the sum over the unlabelled pixels is divided by: the number of scribbled
            pixels ('sum'), of unlabelled pixels ('mean'), or the first within the bounds of
            `max_ratio` and `caution` ('capped').
        max_ratio: The most that all unlabelled pixels weigh against all scribbles. None is 0.5;
            under `shrink` it is 20, and with listed `strides` 30.
        caution: Lowers that weight while the network fits its scribbles badly, to at most
            1 / (caution · the scribble loss). None is 0; under `shrink` it is 0.25, and with
            listed `strides` 0.1.
        total_steps: The length of the run, of which `warmup` and `ramp` may be fractions. An mmseg
            Runner supplies its own.
        ink_prior: How strongly the pseudo-labels favour a class that has less of the scribbled
            pixels than of the predicted area; 0 turns this off. It is a part of the likelihood.
        shrink: Self-label from the network's own logits, at a high weight, which narrows all but
            the commonest class. The solver then has `strides='corrected'` and `guard=7`. It helps
            where scribbles alone draw those classes too large, and can erase them elsewhere.
    """

    _logged = 'coupling', 'energy'
    # What training changes in the solver's `Plan`. By itself, the solver makes masks for `label`,
    # and for those the likelihood is too noisy: a network learns only its mean.
    _in_training: Mapping[str, Any] = {}

    def __init__(
        self,
        solver: dict | None = None,
        warmup: float = 0.1,
        loss_weight: float = 1.0,
        class_weight: Sequence[float] | Tensor | str | None = None,
        reduction: str = 'capped',
        max_ratio: float | None = None,
        caution: float | None = None,
        ramp: float = 0,
        loss_name: str = 'loss_softsl',
        total_steps: int | None = None,
        ink_prior: float = reference.INK_PRIOR,
        shrink: bool = False,
        **inherited: Any,
    ) -> None:
        if not isinstance(solver or {}, Mapping):
            raise TypeError(f'solver must be a dict of options, not a {type(solver).__name__}.')
        require_choice('shrink', shrink, (False, True))
        require_number('ink_prior', ink_prior)
        chosen = dict(solver or {})
        built = self._build_solver({**TRAINING_DEFAULTS, **chosen})
        likelihood = built.corrects and not (shrink or 'strides' in chosen or chosen.get('guard'))
        unset = (20.0, 0.25) if built.corrects else (30.0, 0.1)
        if likelihood:
            unset = reference.MAX_RATIO, 0.0
        bounds: dict = dict(max_ratio=max_ratio, caution=caution)
        given = {name: value for name, value in bounds.items() if value is not None}
        super().__init__(
            self._Schedule(warmup, ramp, total_steps),
            replace(Reduction(reduction, *unset), **given),
            loss_weight=loss_weight,
            class_weight=class_weight,
            loss_name=loss_name,
            **inherited,
        )
        self.solver = built
        # The network absorbs each step's pseudo-labels, so a part of the usual steps suffices.
        if likelihood:
            steps = chosen.get('steps') or reference.SWEEPS * math.ceil(built.steps / 10)
            on_pixels = dict(steps=steps, strides=(1,), guard=0, corrects=False)
            self._in_training = dict(on_pixels, likelihood=True, ink_prior=ink_prior)
        elif built.corrects:
            self._in_training = dict(steps=chosen.get('steps') or built.steps // 2)

    def _build_solver(self, options: dict) -> PseudoLabelSolver:
        return PseudoLabelSolver(**options)

    def _plan_for(self, logits: Tensor) -> Plan:
        return self.solver.plan_for(*logits.shape[2:])._replace(**self._in_training)

    def _wants_pseudo_labels(self) -> bool:
        """Whether the result must hold them. The fused kernels never store them."""
        return False

    def _regularised(
        self, logits: Tensor, scribbles: Scribbles, images: Tensor, strength: float
    ) -> Result:
        self._check_range(images, self.solver.model.bandwidth)
        backend = self.solver.backend_of(logits, **self._in_training)
        plan = self._plan_for(logits)

        if backend != 'torch' and plan.is_fused and not self._wants_pseudo_labels():
            outcome, y = self._fused(backend, logits, scribbles, images, plan, strength), None
        else:
            logits = self._checked(logits, scribbles)
            pixels = Level(logits.detach(), scribbles.seeds, images)
            solution = plan.solve(pixels, self.solver.method_on(backend))
            outcome = objective.portable_loss(logits, scribbles, solution, self.reduction, strength)
            y = solution.y
        terms = dict(scribble=outcome.scribble, coupling=outcome.coupling, energy=outcome.energy)
        return Result(outcome.loss, terms, y)

    def _warming_up(self, logits: Tensor, scribbles: Scribbles) -> Tensor:
        if self.solver.backend_of(logits, **self._in_training) != 'triton':
            return super()._warming_up(logits, scribbles)
        return self._fused('triton', logits, scribbles, None, None, 0.0).loss

    def _fused(
        self,
        backend: str,
        logits: Tensor,
        scribbles: Scribbles,
        images: Tensor | None,
        plan: Plan | None,
        strength: float,
    ) -> objective.Outcome:
        """The kernels take the labels unchecked, and find their range on the way."""
        outcome = backends.load_fused_loss(backend).network_loss(
            logits, scribbles, images, plan, self.reduction, strength
        )
        if outcome.label_range is not None:
            self._check_labels(outcome.label_range, scribbles.classes, scribbles.ignore_index)
        return outcome
