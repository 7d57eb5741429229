"""The pseudo-label solver, as a module that a config can build."""

from __future__ import annotations

from typing import Sequence

import torch
from mmengine.logging import print_log
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...core import backends, correction, pyramid
from ...core.inputs import check_images, class_logits, full_precision, label_range, seeds_of
from ...core.model import PottsModel
from ...core.neighbourhoods import Grid4, build_neighbourhood
from ...core.options import require_choice, require_count, require_number
from ...core.plan import Plan, pose
from ...core.problem import Problem
from ...core.solvers.methods import METHODS, serving
from ...core.terms import COUPLINGS
from .label_check import LabelCheck

# What training takes where a config is silent. A solver built directly poses the paper's problem.
TRAINING_DEFAULTS: dict = dict(strides='corrected', guard=7.0)


@MODELS.register_module()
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
        strides: The grids to solve on. (1,) is the pixels alone. 'corrected', the loss's default,
            first solves on 8×8 cells and corrects the pixels' logits by the result. Sides of cells
            such as (16, 4), or 'auto', solve on each in turn, which suits only broad objects.
        guard: How strongly the network's errors on the scribbles shift the logits nearby, so that
            self-labeling does not confirm them. 0 turns this off, and the loss's default is 7.
    """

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
        self.strides = pyramid.checked_strides(strides)
        on_grid = isinstance(self.model.neighbourhood, Grid4)
        if isinstance(self.strides, str) and not (on_grid and METHODS[method].coarse):
            self.strides = (1,)
        self._has_kernels = self.method == 'sweep' and type(self.model.neighbourhood) is Grid4
        if backend in ('numba', 'triton') and not self._has_kernels:
            raise ValueError(
                f"backend={backend!r} serves only method='sweep' with built-in terms on "
                "neighbourhood='grid4'. Use backend='auto'."
            )
        self._announced, self._check_labels = '', LabelCheck()

    def extra_repr(self) -> str:
        return f'{self.model}, coupling={self.coupling}, {self._settings()}'

    def _settings(self) -> str:
        options = 'method', 'steps', 'strides', 'guard'
        return ', '.join(f'{name}={getattr(self, name)}' for name in options)

    @property
    def corrects(self) -> bool:
        return self.strides == 'corrected'

    def strides_for(self, height: int, width: int) -> tuple[int, ...]:
        strides = self.strides
        if self.corrects:
            return correction.STRIDE, 1
        return pyramid.auto_strides(height, width) if isinstance(strides, str) else strides

    def plan_for(self, height: int, width: int) -> Plan:
        strides = self.strides_for(height, width)
        return Plan(self.model, self.coupling, self.steps, strides, self.guard, self.corrects)

    def pose(self, logits: Tensor, seeds: Tensor, images: Tensor, stride: int = 1) -> Problem:
        """The problem on these pixels, or on these cells of `stride` pixels a side."""
        check_images(images, logits)
        return pose(self.model, self.coupling, pyramid.Level(logits, seeds, images), stride)

    def approach(self, logits: Tensor, seeds: Tensor, images: Tensor) -> pyramid.Stage:
        """Solve on every grid but the last, and pose the problem of that one."""
        check_images(images, logits)
        pixels = pyramid.Level(logits.detach(), seeds, images)
        return self.plan_for(*seeds.shape[1:]).approach(pixels, self.solve)

    def backend_of(self, logits: Tensor) -> str:
        """The backend that serves these logits. The log tells each change."""
        backend = 'torch'
        if self._has_kernels:
            backend = backends.choose(self.backend, logits, self.coupling, self.model.potts)
        news = f'{self._settings()}, backend={backend}'
        if news != self._announced:
            self._announced = news
            print_log(f'PseudoLabelSolver on {logits.device}: {news}', 'current')
        return backend

    @torch.no_grad()
    def solve(self, problem: Problem, steps: int | None = None) -> Tensor:
        """On the problem's own grid."""
        backend = self.backend_of(problem.logits)
        solve = METHODS[self.method].solve if backend == 'torch' else backends.load(backend).solve
        return solve(problem, steps or self.steps)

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
            labels: B×H×W classes, `ignore_index` where unlabelled.
            images: B×C×H×W intensities, 0–255.
            valid: B×H×W, false on padding, which then takes no part.
        """
        # Some methods differentiate the energy, which inference mode would forbid.
        with torch.inference_mode(False), full_precision(logits.device):
            logits = class_logits(logits.detach())
            if labels.device.type in ('cpu', 'cuda'):  # elsewhere, reading would stall the device
                self._check_labels(label_range(labels, ignore_index), logits.shape[1], ignore_index)
            seeds = seeds_of(labels, logits, ignore_index, valid)
            stage = self.approach(logits, seeds, images)
            return stage.on_pixels(self.solve(stage.problem, stage.steps), seeds)
