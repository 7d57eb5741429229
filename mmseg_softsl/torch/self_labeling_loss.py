"""One step of soft self-labeling: its settings, the choice of kernels, and the loss."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Mapping, Sequence

from torch import Tensor

from ..core import backends, balance, objective, reference
from ..core.options import require_choice, require_number
from ..core.plan import Plan
from ..core.problem import Level
from ..core.reductions import Reduction
from ..core.scribbles import Scribbles
from .regularised_loss import RegularisedLoss
from .scribble_loss import Result
from .solver import TRAINING_DEFAULTS, PseudoLabelSolver
from .warmup import Progress


class SoftSelfLabelingLoss(RegularisedLoss):
    """Soft self-labeling (Zhang and Boykov, CVPR 2025).

    Each call solves for pseudo-labels y and returns the scribble term plus η H(σ, y) on the
    unlabelled pixels, with y held constant. Other arguments are those of `ScribbleLoss`.

    Args:
        solver: A dict of options for the `PseudoLabelSolver`, which also holds η. Unless it sets
            them, `strides` is 'corrected' and `guard` is 7.
        warmup: The scribble-only phase: iterations, or a fraction of the run.
        ramp: How long the coupling term takes to reach its weight after the warm-up: iterations,
            or a fraction of the run.
        reduction: What the sum over the unlabelled pixels is divided by: the number of scribbled
            pixels ('sum'), of unlabelled pixels ('mean'), or the first within the bounds of
            `max_ratio` and `caution` ('capped').
        max_ratio: The most that all unlabelled pixels weigh against all scribbles. None is 3; under
            `shrink` it is 20, and with other `strides` than the default 30.
        caution: Lowers that weight while the network fits its scribbles badly, to at most
            1 / (caution · the scribble loss). None is 0; under `shrink` it is 0.25, and with other
            `strides` 0.1.
        total_steps: The length of the run, of which `warmup` and `ramp` may be fractions. An mmseg
            Runner supplies its own.
        ink_prior: How strongly the scribble term favours class 0, the background, where that has
            less of the ink than of the predicted area; 0 turns this off. None is 70, but 0 under
            `shrink` or with other `strides` than the default.
        shrink: Self-label at full weight on any data, which narrows all but the commonest class.
            It helps where scribbles alone draw those too large, and can erase them elsewhere.
    """

    # On the class, as a loss that an earlier release pickled lacks them.
    gated, ink_prior = False, 0.0
    _steps: int | None = None  # replaces the solver's own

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
        ink_prior: float | None = None,
        shrink: bool = False,
        **inherited: Any,
    ) -> None:
        if not isinstance(solver or {}, Mapping):
            raise TypeError(f'solver must be a dict of options, not a {type(solver).__name__}.')
        require_choice('shrink', shrink, (False, True))
        options = {**TRAINING_DEFAULTS, **(solver or {})}
        built = self._build_solver(options)
        gated = built.corrects and not shrink
        unset = (20.0, 0.25) if shrink else (reference.MAX_RATIO, 0.0) if gated else (30.0, 0.1)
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
        self.solver, self.gated = built, gated
        self.ink_prior = reference.INK_PRIOR * gated if ink_prior is None else ink_prior
        require_number('ink_prior', self.ink_prior)
        if built.corrects and options.get('steps') is None:
            # The network absorbs each step's pseudo-labels, so half the usual sweeps suffice.
            self._steps = built.steps // 2

    @property
    def _logged(self) -> tuple[str, ...]:  # type: ignore[override]
        return ('coupling', 'energy', 'gate') if self.gated else ('coupling', 'energy')

    def _build_solver(self, options: dict) -> PseudoLabelSolver:
        return PseudoLabelSolver(**options)

    def _wants_pseudo_labels(self) -> bool:
        """Whether the result must hold them. The fused kernels never store them."""
        return False

    def _regularised(
        self, logits: Tensor, scribbles: Scribbles, images: Tensor, strength: float
    ) -> Result:
        self._check_range(images, self.solver.model.bandwidth)
        backend, plan = self.solver.backend_of(logits), self.solver.plan_for(*logits.shape[2:])
        if self._steps:
            plan = plan._replace(steps=self._steps)
        gate = None
        if self.gated or self.ink_prior:
            offsets, gate = self._balance_for(logits, scribbles)
            if self.offsets is None:
                scribbles.offsets = offsets
            gate = gate if self.gated else None

        if backend != 'torch' and plan.is_fused and not self._wants_pseudo_labels():
            outcome, y = self._fused(backend, logits, scribbles, images, plan, strength, gate), None
        else:
            logits = self._checked(logits, scribbles)
            pixels = Level(logits.detach(), scribbles.seeds, images)
            solution = plan.solve(pixels, self.solver.method_on(backend))
            factor, y = strength if gate is None else strength * gate, solution.y
            outcome = objective.portable_loss(logits, scribbles, solution, self.reduction, factor)
        terms = dict(scribble=outcome.scribble, coupling=outcome.coupling, energy=outcome.energy)
        return Result(outcome.loss, terms if gate is None else dict(terms, gate=gate), y)

    def _balance_for(self, logits: Tensor, scribbles: Scribbles) -> tuple[Tensor, Tensor]:
        """The offsets and the gate: those of the running state, or at first of this batch."""
        if self._has_balance(scribbles.classes):
            entries = self.state.entries
            return entries['offsets'].to(logits.device), entries['gate'].to(logits.device)
        counts = balance.count(self._checked(logits, scribbles), scribbles)
        return balance.offsets_of(counts, self.ink_prior), balance.gate_of(counts)

    def _has_balance(self, classes: int) -> bool:
        return len(self.state.entries.get('offsets', ())) == classes

    def _observe(self, logits: Tensor, scribbles: Scribbles, progress: Progress) -> None:
        super()._observe(logits, scribbles, progress)
        if not (progress.strength and (self.gated or self.ink_prior)):
            return
        # The three updates take turns, so that no step has many more launches on a GPU than others.
        turn = (progress.step - progress.warmup) % reference.INTERVAL
        state, first = self.state, not self._has_balance(scribbles.classes)
        if first or turn == 0:
            state.average('balance', balance.count(logits, scribbles), reference.RATE)
        if first or turn == 1:
            state.entries['offsets'] = balance.offsets_of(state.entries['balance'], self.ink_prior)
        if first or turn == 2:
            state.entries['gate'] = balance.gate_of(state.entries['balance'])

    def _warming_up(self, logits: Tensor, scribbles: Scribbles) -> Tensor:
        if self.offsets is None:
            scribbles.offsets = None  # the dry run has set them
        if self.solver.backend_of(logits) != 'triton':
            return super()._warming_up(logits, scribbles)
        return self._fused('triton', logits, scribbles, None, None, 0.0, None).loss

    def _fused(
        self,
        backend: str,
        logits: Tensor,
        scribbles: Scribbles,
        images: Tensor | None,
        plan: Plan | None,
        strength: float,
        gate: Tensor | None,
    ) -> objective.Outcome:
        """The kernels take the labels unchecked, and find their range on the way."""
        outcome = backends.load_fused_loss(backend).network_loss(
            logits, scribbles, images, plan, self.reduction, strength, gate
        )
        if outcome.label_range is not None:
            self._check_labels(outcome.label_range, scribbles.classes, scribbles.ignore_index)
        return outcome
