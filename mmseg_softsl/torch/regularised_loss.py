"""What the losses with a term on the unlabelled pixels share: the warm-up and the running state."""

from __future__ import annotations

import logging
import warnings
from typing import Any, Sequence

import torch
from torch import Tensor

from ..core.inputs import check_images, suits_bandwidth
from ..core.reductions import Reduction, Totals
from ..core.scribbles import Scribbles
from .area_watch import AreaShares, AreaWatch
from .running_state import RunningState, sum_over_processes
from .scribble_loss import Result, ScribbleLoss
from .warmup import Schedule


class RegularisedLoss(ScribbleLoss):
    """The scribble term and, after a warm-up, the terms on the unlabelled pixels of a subclass."""

    _Schedule = Schedule
    _NO_IMAGES = 'needs the images: pass images= (B×C×H×W, 0–255, before normalisation).'
    _logged: tuple[str, ...]  # the names of the subclass's terms
    pooled = False  # whether the reduction spans all processes; `PooledLossHook` sets it
    _dry_run_done = False

    def __init__(self, schedule: Schedule, reduction: Reduction, **scribble: Any) -> None:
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

    def _pool(self, logits: Tensor, scribbles: Scribbles) -> float:
        """Reweigh the scribbles, and return a factor for the other terms' strength.

        With both, the mean of the processes' losses equals the loss of their joined batch.
        """
        reduction = self.reduction
        own = reduction.totals(self._checked(logits, scribbles), scribbles.seeds)
        summed = torch.stack([each.float() for each in own])
        processes = sum_over_processes(summed)
        whole = Totals(*summed)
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
