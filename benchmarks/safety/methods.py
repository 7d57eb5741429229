"""The losses that the study compares, and those with one part left out.

A name that begins with `softsl_0.3` needs that release's code; see `__main__.py`. The parts that
have no option are switched off by patching a module, so each run has a process of its own.
"""

from __future__ import annotations

import sys
from typing import Any, Callable

import torch.nn.functional as F

import mmseg_softsl
from mmseg_softsl.core import correction
from mmseg_softsl.data import UNLABELLED

from .training import Loss

OLD = 'softsl_0.3'
# The candidates for the default's `max_ratio`, by their methods.
RATIOS = {'ratio_0.25': 0.25, 'softsl': 0.5, 'ratio_1': 1, 'ratio_2': 2}
_WARMUP = 0.1  # the default share of a run


def _full_masks(warmup: int) -> Loss:
    return lambda logits, labels, images: F.cross_entropy(logits, labels, ignore_index=UNLABELLED)


def _softsl(patch: Callable[[Any], None] | None = None, **options: Any) -> Callable[[int], Loss]:
    def build(warmup: int) -> Loss:
        loss = mmseg_softsl.SoftSelfLabelingLoss(warmup=warmup, **options)
        if patch:
            patch(loss)
        return loss

    return build


def _no_likeness(loss: Any) -> None:
    """Every pixel takes all of its cell's change, as it does of the bias."""
    whole = correction.correction_from

    def merged(*arguments: Any) -> correction.Correction:
        found = whole(*arguments)
        return found._replace(bias=found.bias + found.change, change=0 * found.change)

    correction.correction_from = merged  # type: ignore[assignment]


def _no_cells(loss: Any) -> None:
    correction.GAIN = 0


def _no_area_prior(loss: Any) -> None:
    vars(correction).update(CONTEXT=0)


def _no_rarity(loss: Any) -> None:
    vars(sys.modules[type(loss).__module__]).update(_RARITY=0)


def _no_likelihood(loss: Any) -> None:
    vars(sys.modules['mmseg_softsl.core.likelihood']).update(NOISE=1e6)


def _no_sharpness(loss: Any) -> None:
    vars(sys.modules['mmseg_softsl.core.likelihood']).update(SHARPNESS=1)


def _no_network(loss: Any) -> None:
    """For the portable path. The kernels have the constant compiled in."""
    vars(sys.modules['mmseg_softsl.core.likelihood']).update(NETWORK_WEIGHT=0)


PARTS = {
    'softsl': dict(
        likelihood=_softsl(_no_likelihood),
        sharpness=_softsl(_no_sharpness),
        ink_prior=_softsl(ink_prior=0),
        network=_softsl(_no_network, solver=dict(backend='torch')),
        potts=_softsl(solver=dict(lam=0)),
    ),
    OLD: dict(
        cells=_softsl(_no_cells),
        guard=_softsl(solver=dict(guard=0)),
        likeness=_softsl(_no_likeness),
        area_prior=_softsl(_no_area_prior),
        caution=_softsl(caution=0),
        crowding=_softsl(max_ratio=30),
        rarity=_softsl(_no_rarity),
    ),
}
_BUILDERS: dict[str, Callable[[int], Loss]] = {
    'scribble_ce': lambda warmup: mmseg_softsl.ScribbleLoss(),
    'paper': _softsl(solver=dict(strides=(1,), guard=0), max_ratio=3, caution=0),
    OLD: _softsl(),
    **{method: _softsl(max_ratio=ratio) for method, ratio in RATIOS.items()},
    'softsl': _softsl(),
    'shrink': _softsl(shrink=True),
    'full': _full_masks,
    **{f'{loss}-{part}': build for loss, parts in PARTS.items() for part, build in parts.items()},
}


def build_loss(method: str, steps: int) -> Loss:
    return _BUILDERS[method](round(_WARMUP * steps))
