"""A cheap run: a small decoder, trained on the cached features of a frozen backbone."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import torch
from mmengine.logging import MessageHub, MMLogger
from mmseg.evaluation import IoUMetric
from mmseg.registry import MODELS
from torch import Tensor, nn

from mmseg_softsl import ScribbleLoss
from mmseg_softsl.data import UNLABELLED
from mmseg_softsl.models.losses.warmup import Schedule

from ..rivals.densecrf import DenseCRF
from ..rivals.tree_energy import TreeEnergy
from .cache import Cache
from .data import CLASSES, held_out
from .decoder import CHANNELS, Decoder, enlarge
from .runs import Run

BATCH = 8
RIVALS = dict(DenseCRF=DenseCRF, TreeEnergy=TreeEnergy)


class _Ours(nn.Module):
    def __init__(self, **config: Any) -> None:
        super().__init__()
        self.loss = MODELS.build(config)

    def forward(self, logits: Tensor, features: Tensor, labels: Tensor, images: Tensor) -> Tensor:
        return self.loss(enlarge(logits, 4), labels, images=images)


class _Rival(nn.Module):
    """A rival's term, with our scribble term and warm-up."""

    def __init__(
        self, type: str, weight: float, warmup: float = 0.1, balance: float = 0, **options: Any
    ) -> None:
        super().__init__()
        self.scribble, self.term = ScribbleLoss(balance=balance), RIVALS[type](CHANNELS, **options)
        self.weight, self.schedule = weight, Schedule(warmup, 0)

    def forward(self, logits: Tensor, features: Tensor, labels: Tensor, images: Tensor) -> Tensor:
        loss = self.scribble(enlarge(logits, 4), labels)
        if not self.schedule.strength():
            return loss
        return loss + self.weight * self.term(logits, features, images, labels == UNLABELLED)


def _rows(stage: Tensor, batch: Tensor) -> Tensor:
    """Whole crops of a channels-last stage, which plain indexing copies value by value."""
    return stage.permute(0, 2, 3, 1).index_select(0, batch).permute(0, 3, 1, 2)


def train(run: Run, data: Path) -> Decoder:
    cache = Cache(data / run.dataset, run.side)
    crops, labels = cache.crops(), cache.labels(run.labels)
    unseen = set() if run.fold is None else set(held_out(run.dataset, cache.names(), run.fold))
    pool = torch.tensor([n for n, name in enumerate(crops['names']) if name not in unseen])

    torch.manual_seed(run.seed)
    epochs = -(-run.steps * BATCH // len(pool))
    order = torch.cat([pool[torch.randperm(len(pool))] for _ in range(epochs)])
    hub, decoder = MessageHub.get_instance(run.name), Decoder(CLASSES[run.dataset])
    loss = (_Rival if run.loss['type'] in RIVALS else _Ours)(**run.loss)
    parameters = [*decoder.parameters(), *loss.parameters()]
    optimiser = torch.optim.AdamW(parameters, run.lr, weight_decay=0.01, fused=True)
    rates = torch.optim.lr_scheduler.PolynomialLR(optimiser, run.steps, 0.9)
    for step, batch in enumerate(order.split(BATCH)[: run.steps]):
        hub.update_info_dict(dict(iter=step, max_iters=run.steps))
        decoded = decoder([_rows(stage, batch) for stage in crops['features']])
        given = labels.index_select(0, batch).long(), crops['images'].index_select(0, batch)
        optimiser.zero_grad()
        loss(*decoded, *given).backward()
        optimiser.step()
        rates.step()
    return decoder.eval()


def load(run: Run, work: Path) -> Decoder:
    decoder = Decoder(CLASSES[run.dataset])
    decoder.load_state_dict(torch.load(work / run.name / 'decoder.pt'))
    return decoder.eval()


@torch.no_grad()
def predict(decoder: Decoder, sample: dict[str, Any]) -> Tensor:
    """1×K×H×W logits for one entry of `Cache.whole`."""
    height, width = sample['mask'].shape
    return enlarge(decoder(sample['features'])[0], 4)[..., :height, :width]


def class_ious(decoder: Decoder, run: Run, data: Path) -> Tensor:
    """In percent, on `val` or the run's held-out fold. A class that the masks lack is NaN."""
    samples = Cache(data / run.dataset, run.side).whole('val' if run.fold is None else 'train')
    areas = []
    for name in samples if run.fold is None else held_out(run.dataset, list(samples), run.fold):
        guess, mask = predict(decoder, samples[name])[0].max(0).indices, samples[name]['mask']
        counted = IoUMetric.intersect_and_union(guess, mask, CLASSES[run.dataset], UNLABELLED)
        areas.append(torch.stack(counted))
    both, either, _, true = torch.stack(areas).double().sum(0)
    return torch.where(true > 0, 100 * both / either, torch.nan)


def score(run: Run, data: Path, folder: Path) -> dict:
    MMLogger.get_current_instance().setLevel('WARNING')
    with warnings.catch_warnings(record=True) as caught:
        decoder = train(run, data)
    torch.save(decoder.state_dict(), folder / 'decoder.pt')
    ious = class_ious(decoder, run, data)
    return dict(
        miou=round(ious.nanmean().item(), 2),
        ious=ious.round().tolist(),
        warnings=[str(each.message) for each in caught],
    )
