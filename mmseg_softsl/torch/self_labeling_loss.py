"""One step of soft self-labeling: the warm-up, the choice of kernels, and the loss."""

from __future__ import annotations

import logging
import warnings
from dataclasses import replace
from typing import Any, Mapping, Sequence

import torch
from torch import Tensor

from ..core import backends, objective
from ..core.inputs import check_images, suits_bandwidth
from ..core.plan import Plan
from ..core.problem import Level
from ..core.scribbles import Scribbles
from .area_watch import AreaShares, AreaWatch
from .running_state import RunningState, sum_over_processes
from .scribble_loss import Result, ScribbleLoss
from .solver import TRAINING_DEFAULTS, PseudoLabelSolver
from .warmup import Schedule

_MAX_RATIO, _CAUTION = 30.0, 0.1
_CROWDING_WEIGHT, _RARITY = 30.0, 0.35


class RegularisedLoss(ScribbleLoss):
    """The scribble term and, after a warm-up, the terms on the unlabelled pixels of a subclass."""

    _Schedule = Schedule
    _NO_IMAGES = 'needs the images: pass images= (B×C×H×W, 0–255, before normalisation).'
    _logged: tuple[str, ...]  # the names of the subclass's terms
    pooled = False  # whether the reduction spans all processes; `PooledLossHook` sets it
    _dry_run_done = False

    def __init__(self, schedule: Schedule, reduction: objective.Reduction, **scribble: Any) -> None:
        super().__init__(**scribble)
        self.schedule, self.reduction = schedule, reduction
        self.state, self._watch = RunningState(), AreaWatch()
        self._range_checked = False

    def _result(self, logits: Tensor, scribbles: Scribbles, images: Tensor | None) -> Result:
        if logits.ndim <= 3:  # sampled points have no neighbours
            if self.pooled:
                self._pool(logits, scribbles)
            return self._alone(super()._result(logits, scribbles, None).loss)
        if images is None:
            raise RuntimeError(f'{type(self).__name__} {self._NO_IMAGES}')
        check_images(images, logits)

        progress = self.schedule.progress(self.state.step)
        strength = progress.strength
        if self.pooled:
            strength *= self._pool(logits, scribbles)
        if strength:
            result = self._regularised(logits, scribbles, images, strength)
        else:
            if logits.requires_grad and not self._dry_run_done:
                self._dry_run(logits, scribbles, images)
            result = self._alone(self._warming_up(logits, scribbles))

        # Under a Runner, some heads call their loss several times in one step.
        if self.training and torch.is_grad_enabled() and self.state.step != progress.step + 1:
            self.state.step = progress.step + 1
            self._watch.update(logits, scribbles, progress, self.state, self._log, self._names())
        return result

    def _regularised(
        self, logits: Tensor, scribbles: Scribbles, images: Tensor, strength: float
    ) -> Result:
        """The whole loss, with the terms on the unlabelled pixels multiplied by `strength`."""
        raise NotImplementedError

    def _warming_up(self, logits: Tensor, scribbles: Scribbles) -> Tensor:
        return super()._result(logits, scribbles, None).loss

    def _alone(self, scribble: Tensor) -> Result:
        zeros = dict.fromkeys(self._logged, torch.zeros_like(scribble))
        return Result(scribble, dict(scribble=scribble, **zeros))

    def _dry_run(self, logits: Tensor, scribbles: Scribbles, images: Tensor) -> None:
        """Run the whole loss once and drop it, so that a lack of memory shows at the first step."""
        copy = logits.detach().requires_grad_()
        with torch.enable_grad():
            torch.autograd.grad(self._regularised(copy, scribbles, images, 1.0).loss, copy)
        self._dry_run_done = True

    def _check_range(self, images: Tensor, bandwidth: float | str) -> None:
        if self._range_checked or isinstance(bandwidth, str) or not images.numel():
            return
        self._range_checked = True
        span = float(images.max()) - float(images.min())
        if not suits_bandwidth(span, bandwidth):
            warnings.warn(
                f'The intensities span {span:.3g}, which does not suit bandwidth={bandwidth}. Give '
                'the loss images of 0–255 (in mmseg, normalise in the data preprocessor and not in '
                "the pipeline), or set bandwidth='auto'.",
                stacklevel=2,
            )

    def _reduction_for(self, classes: int) -> objective.Reduction:
        return self.reduction

    def _pool(self, logits: Tensor, scribbles: Scribbles) -> float:
        """Reweigh the scribbles, and return a factor for the other terms' strength.

        With both, the mean of the processes' losses equals the loss of their joined batch.
        """
        reduction = self._reduction_for(scribbles.classes)
        own = reduction.totals(self._checked(logits, scribbles), scribbles.seeds)
        summed = torch.hstack([torch.as_tensor(each, device=logits.device).float() for each in own])
        processes = sum_over_processes(summed)
        scalars = own._fields.index('areas')  # that last field is a vector
        whole, scribbles.pooled_areas = objective.Totals(*summed[:scalars]), summed[scalars:]
        # Without scribbles their term is zero under any weight.
        share = float(processes * own.scribbled / whole.scribbled) if own.scribbled else 1.0
        scribbles.loss_weight *= share
        return float(processes * reduction.divisor_of(own) / reduction.divisor_of(whole)) / share

    def area_shares(self) -> AreaShares:
        """Each class's predicted share of the area, at the end of the warm-up and lately."""
        return AreaShares.of(self.state)

    def _log(self, message: str) -> None:
        logging.getLogger(__name__).info(message)

    def _names(self) -> Sequence[str]:
        """Those of the classes, if they are known."""
        return ()

    # The means get their size from the first batch, so they cannot be registered as buffers.
    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({f'{prefix}state.{k}': v for k, v in self.state.tensors().items()})

    def _load_from_state_dict(  # type: ignore[override]
        self, state_dict: Any, prefix: str, metadata: Any, strict: bool, missing: list, *rest: Any
    ) -> None:
        start = f'{prefix}state.'
        own = {key[len(start) :]: v for key, v in state_dict.items() if key.startswith(start)}
        others = {key: value for key, value in state_dict.items() if not key.startswith(start)}
        super()._load_from_state_dict(others, prefix, metadata, strict, missing, *rest)
        if own:
            self.state = RunningState.from_tensors(own)
        elif strict:
            missing.append(f'{start}step')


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
        max_ratio: The most that all unlabelled pixels weigh against all scribbles. None is 30, and
            under the default solver less in images that are crowded with outlines.
        caution: Lowers that weight while the network fits its scribbles badly, to at most
            1 / (caution · the scribble loss). None is 0.1, or under the default solver one over
            the number of classes if that is more.
        total_steps: The length of the run, of which `warmup` and `ramp` may be fractions. An mmseg
            Runner supplies its own.
    """

    _logged = ('coupling', 'energy')
    _unset: tuple[str, ...] = ()  # which of `max_ratio` and `caution` were left to their defaults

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
        **inherited: Any,
    ) -> None:
        bounds: dict = dict(max_ratio=max_ratio, caution=caution)
        given = {name: value for name, value in bounds.items() if value is not None}
        super().__init__(
            self._Schedule(warmup, ramp, total_steps),
            replace(objective.Reduction(reduction, _MAX_RATIO, _CAUTION), **given),
            loss_weight=loss_weight,
            class_weight=class_weight,
            loss_name=loss_name,
            **inherited,
        )
        if not isinstance(solver or {}, Mapping):
            raise TypeError(f'solver must be a dict of options, not a {type(solver).__name__}.')
        self.solver = self._build_solver({**TRAINING_DEFAULTS, **(solver or {})})
        self._unset = tuple(name for name in bounds if name not in given)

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
        if backend != 'torch' and plan.is_fused and not self._wants_pseudo_labels():
            outcome, y = self._fused(backend, logits, scribbles, images, plan, strength), None
        else:
            logits = self._checked(logits, scribbles)
            pixels = Level(logits.detach(), scribbles.seeds, images)
            solution = plan.solve(pixels, self.solver.method_on(backend))
            reduction, y = self._reduction_for(scribbles.classes), solution.y
            outcome = objective.portable_loss(logits, scribbles, solution, reduction, strength)
        terms = dict(scribble=outcome.scribble, coupling=outcome.coupling, energy=outcome.energy)
        return Result(outcome.loss, terms, y)

    def _warming_up(self, logits: Tensor, scribbles: Scribbles) -> Tensor:
        if self.solver.backend_of(logits) != 'triton':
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
            logits, scribbles, images, plan, self._reduction_for(scribbles.classes), strength
        )
        if outcome.label_range is not None:
            self._check_labels(outcome.label_range, scribbles.classes, scribbles.ignore_index)
        return outcome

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
