"""The pseudo-label solver as a module."""

from __future__ import annotations

import logging
from numbers import Integral
from typing import Any, Sequence

import torch
from torch import Tensor, nn

from ..compat import not_compiled
from ..core import backends, correction
from ..core.extensions import EXTENSIONS
from ..core.inputs import (
    check_images,
    class_logits,
    full_precision,
    label_range,
    seeds_of,
    without_channel,
)
from ..core.model import PottsModel
from ..core.neighbourhoods import Grid4, build_neighbourhood
from ..core.options import require_choice, require_count, require_number
from ..core.plan import Plan, Solve, pose
from ..core.problem import Level, Problem
from ..core.solvers.methods import METHODS, serving
from ..core.terms import COUPLINGS
from .label_check import LabelCheck

# The solver of `label`, and of the loss under `shrink`. One built directly is the paper's.
TRAINING_DEFAULTS: dict = dict(strides='corrected', guard=correction.GUARD)


def checked_strides(strides: Sequence[int] | str) -> tuple[int, ...] | str:
    if isinstance(strides, str) and strides in ('corrected', 'auto'):
        return strides
    listed = tuple(strides) if isinstance(strides, (list, tuple)) else ()
    whole = all(isinstance(s, Integral) and not isinstance(s, bool) and int(s) > 0 for s in listed)
    if not (listed and whole and all(a > b and a % b == 0 for a, b in zip(listed, listed[1:]))):
        raise ValueError(
            "strides must be 'corrected', 'auto', or falling whole numbers that each divide the "
            f'one before, such as (16, 4) or (8, 1); not {strides!r}.'
        )
    return tuple(map(int, listed))


class PseudoLabelSolver(nn.Module):
    """Minimise η Σ H(σ_i, y_i) + λ Σ w_ij P(y_i, y_j) over pseudo-labels that keep the scribbles.

    Args:
        eta: Weight of the coupling H between prediction and pseudo-label.
        lam: Weight of the Potts relaxation P.
        coupling: 'ce', 'rce', 'cce', 'q', or a name given to `register_coupling`.
        potts: 'bl', 'q', 'nq', 'cce', 'lq', 'cd', or a name given to `register_potts`.
        bandwidth: Of the colour affinity, in 0–255 intensities, or 'auto' for each image's own.
        method: 'sweep' (fast), 'mirror' (any term), 'paper' (its 200 gradient steps), 'exact'
            (H_Q + P_Q only) or 'expansion' (hard labels, needs PyMaxflow).
        steps: Sweeps, gradient steps or expansion cycles. None is the method's default.
        neighbourhood: 'grid4', 'grid8', 'sparse', 'dense', or a dict with `type` and options.
        backend: Of the sweep: 'auto', 'torch', 'numba' or 'triton'.
        strides: The grids to solve on. (1,) is the pixels alone. 'corrected' first solves on 8×8
            cells and corrects the pixels' logits by the result. Sides of cells such as (16, 4), or
            'auto', solve on each in turn, which suits only broad objects.
        guard: How strongly the network's errors on the scribbles shift the logits nearby, so that
            self-labeling does not confirm them. 0 turns this off, and the loss's `shrink` takes 7.
    """

    _LabelCheck = LabelCheck

    def __init__(
        self,
        eta: float = 0.3,
        lam: float = 6.0,
        coupling: str = 'cce',
        potts: str = 'cd',
        bandwidth: float | str = 9.0,
        method: str = 'sweep',
        steps: int | None = None,
        neighbourhood: str | dict = 'grid4',
        backend: str = 'auto',
        strides: Sequence[int] | str = (1,),
        guard: float = 0.0,
    ) -> None:
        super().__init__()
        require_choice('coupling', coupling, COUPLINGS)
        require_choice('backend', backend, backends.BACKENDS)
        require_number('guard', guard)
        if steps is not None:
            require_count('steps', steps)
        self.model = PottsModel(eta, lam, potts, bandwidth, build_neighbourhood(neighbourhood))
        self.coupling, self.backend, self.guard = coupling, backend, guard
        self.method = serving(method, coupling, self.model)
        self.steps = steps or METHODS[self.method].default_steps(coupling, self.model)
        self.strides = checked_strides(strides)
        on_grid = isinstance(self.model.neighbourhood, Grid4)
        if isinstance(self.strides, str) and not (on_grid and METHODS[method].coarse):
            self.strides = (1,)
        self._has_kernels = self.method == 'sweep' and type(self.model.neighbourhood) is Grid4
        if backend in ('numba', 'triton') and not self._has_kernels:
            raise ValueError(
                f"backend={backend!r} serves only method='sweep' with built-in terms on "
                "neighbourhood='grid4'. Use backend='auto'."
            )
        self._announced, self._check_labels = '', self._LabelCheck()

    def extra_repr(self) -> str:
        return f'{self.model}, coupling={self.coupling}, {self._settings()}'

    def _settings(self, **changed: Any) -> str:
        options = 'method', 'steps', 'strides', 'guard'
        return ', '.join(f'{name}={changed.get(name, getattr(self, name))}' for name in options)

    @property
    def corrects(self) -> bool:
        return self.strides == 'corrected'

    @not_compiled
    def forward(
        self,
        logits: Tensor,
        labels: Tensor,
        images: Tensor,
        ignore_index: int = 255,
        valid: Tensor | None = None,
    ) -> Tensor:
        """Return B×K×H×W pseudo-labels, without gradient.

        Args:
            logits: B×K×H×W. One logit stands for two classes, and two are returned.
            labels: B×H×W or B×1×H×W classes, `ignore_index` where unlabelled.
            images: B×C×H×W intensities, 0–255.
            valid: Shaped like `labels`, and false on padding, which then takes no part.
        """
        # Some methods differentiate the energy, which inference mode would forbid.
        with torch.inference_mode(False), full_precision(logits.device):
            logits = class_logits(logits.detach())
            labels = without_channel(labels, logits)
            valid = None if valid is None else without_channel(valid, logits).bool()
            seeds = seeds_of(labels, logits, ignore_index, valid)
            if labels.device.type in ('cpu', 'cuda'):  # elsewhere, reading would stall the device
                self._check_labels(label_range(labels, ignore_index), logits.shape[1], ignore_index)
            check_images(images, logits)
            plan, solve = self.plan_for(*seeds.shape[1:]), self.method_on(self.backend_of(logits))
            return plan.solve(Level(logits, seeds, images), solve).y

    def plan_for(self, height: int, width: int) -> Plan:
        if self.corrects:
            strides = correction.STRIDE, 1
            return Plan(self.model, self.coupling, self.steps, strides, self.guard, corrects=True)
        if self.strides == (1,) and not self.guard:
            return Plan(self.model, self.coupling, self.steps, (1,), 0)
        return EXTENSIONS['coarse_to_fine_plan'](self, height, width)

    def method_on(self, backend: str) -> Solve:
        """The function that minimises the energy on one grid."""
        return METHODS[self.method].solve if backend == 'torch' else backends.load(backend).solve

    def backend_of(self, logits: Tensor, **changed: Any) -> str:
        """The backend that serves these logits. It is logged, with the caller's own settings."""
        backend = 'torch'
        if self._has_kernels:
            backend = backends.choose(self.backend, logits, self.coupling, self.model.potts)
        news = f'{self._settings(**changed)}, backend={backend}'
        if news != self._announced:
            self._announced = news
            self._log(f'PseudoLabelSolver on {logits.device}: {news}')
        return backend

    def pose(self, logits: Tensor, seeds: Tensor, images: Tensor, stride: int = 1) -> Problem:
        """The paper's problem on these pixels, or on these cells of `stride` pixels a side."""
        check_images(images, logits)
        return pose(self.model, self.coupling, Level(logits, seeds, images), stride)

    @torch.no_grad()
    def solve(self, problem: Problem, steps: int | None = None) -> Tensor:
        """The pseudo-labels of one posed problem, without any correction."""
        return self.method_on(self.backend_of(problem.logits))(problem, steps or self.steps)

    def _log(self, message: str) -> None:
        logging.getLogger(__name__).info(message)
