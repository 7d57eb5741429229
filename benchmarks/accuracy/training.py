"""The training loop of the runs that need no Runner, with any of the study's losses."""

from __future__ import annotations

import warnings
from typing import Any, Iterable, NamedTuple

import torch
import torch.nn.functional as F
from mmengine.logging import MessageHub, MMLogger
from mmseg.evaluation import IoUMetric
from mmseg.registry import MODELS
from torch import Tensor, nn

from mmseg_softsl import ScribbleLoss
from mmseg_softsl.data import UNLABELLED
from mmseg_softsl.models.losses.warmup import Schedule

from ..rivals.densecrf import DenseCRF
from ..rivals.tree_energy import TreeEnergy
from .decoder import Decoded, enlarged_to
from .runs import Run

RIVALS = dict(DenseCRF=DenseCRF, TreeEnergy=TreeEnergy)


class Batch(NamedTuple):
    inputs: Any  # of the network
    labels: Tensor
    images: Tensor


class _Ours(nn.Module):
    def __init__(self, config: dict) -> None:
        super().__init__()
        self.loss = MODELS.build(config)

    def forward(self, decoded: Decoded, labels: Tensor, images: Tensor) -> Tensor:
        return self.loss(enlarged_to(decoded.logits, labels.shape[1]), labels, images=images)


class _Dense(nn.Module):
    """`ScribbleLoss`, in the form that is fast where every pixel is labelled."""

    def forward(self, decoded: Decoded, labels: Tensor, images: Tensor) -> Tensor:
        logits = enlarged_to(decoded.logits, labels.shape[1])
        return F.cross_entropy(logits, labels, ignore_index=UNLABELLED)


class _Rival(nn.Module):
    """A rival's term, with our scribble term and warm-up."""

    def __init__(
        self, channels: int, type: str, weight: float, balance: float = 0, **options: Any
    ) -> None:
        super().__init__()
        self.scribble, self.term = ScribbleLoss(balance=balance), RIVALS[type](channels, **options)
        self.weight, self.schedule = weight, Schedule(0.1, 0)

    def forward(self, decoded: Decoded, labels: Tensor, images: Tensor) -> Tensor:
        loss = self.scribble(enlarged_to(decoded.logits, labels.shape[1]), labels)
        if not self.schedule.strength():
            return loss
        return loss + self.weight * self.term(*decoded, images, labels == UNLABELLED)


def _loss(run: Run, channels: int) -> nn.Module:
    if run.labels == 'masks':
        return _Dense()
    return _Rival(channels, **run.loss) if run.loss['type'] in RIVALS else _Ours(run.loss)


def fit(network: Any, batches: Iterable[Batch], run: Run) -> list[str]:
    """Train the network and put it in evaluation mode. Returns the warnings of the run."""
    MMLogger.get_current_instance().setLevel('WARNING')
    hub = MessageHub.get_instance(run.name)
    loss = _loss(run, network.channels)
    parameters = [*network.parameters(), *loss.parameters()]
    optimiser = torch.optim.AdamW(parameters, run.lr, weight_decay=0.01, fused=True)
    rates = torch.optim.lr_scheduler.PolynomialLR(optimiser, run.steps, 0.9)
    with warnings.catch_warnings(record=True) as caught:
        for step, batch in zip(range(run.steps), batches):
            hub.update_info_dict(dict(iter=step, max_iters=run.steps))
            optimiser.zero_grad()
            loss(network(batch.inputs), batch.labels, batch.images).backward()
            optimiser.step()
            rates.step()
    network.eval()
    return [str(each.message) for each in caught]


def class_ious(pairs: Iterable[tuple[Tensor, Tensor]], classes: int) -> Tensor:
    """In percent, over pairs of a prediction and its mask. A class that the masks lack is NaN."""
    areas = [IoUMetric.intersect_and_union(*pair, classes, UNLABELLED) for pair in pairs]
    both, either, _, true = torch.stack([torch.stack(each) for each in areas]).double().sum(0)
    return torch.where(true > 0, 100 * both / either, torch.nan)
