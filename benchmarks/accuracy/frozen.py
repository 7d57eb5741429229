"""A cheap run: a small decoder, trained on the cached features of a frozen backbone."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Iterator

import torch
from torch import Tensor

from .cache import Cache
from .data import CLASSES, held_out
from .decoder import Decoder, enlarge
from .runs import Run
from .training import Batch, class_ious, fit

BATCH = 8


def _rows(stage: Tensor, batch: Tensor) -> Tensor:
    """Whole crops of a channels-last stage, which plain indexing copies value by value."""
    return stage.permute(0, 2, 3, 1).index_select(0, batch).permute(0, 3, 1, 2)


def _batches(cache: Cache, run: Run, unseen: set[str]) -> Iterator[Batch]:
    crops, labels = cache.crops(), cache.labels(run.labels)
    pool = torch.tensor([n for n, name in enumerate(crops['names']) if name not in unseen])
    epochs = -(-run.steps * BATCH // len(pool))
    order = torch.cat([pool[torch.randperm(len(pool))] for _ in range(epochs)])
    return (
        Batch(
            [_rows(stage, batch) for stage in crops['features']],
            labels.index_select(0, batch).long(),
            crops['images'].index_select(0, batch),
        )
        for batch in order.split(BATCH)
    )


def load(run: Run, work: Path) -> Decoder:
    decoder = Decoder(CLASSES[run.dataset])
    decoder.load_state_dict(torch.load(work / run.name / 'decoder.pt'))
    return decoder.eval()


@torch.no_grad()
def predict(decoder: Decoder, sample: dict[str, Any]) -> Tensor:
    """1×K×H×W logits for one entry of `Cache.whole`."""
    height, width = sample['mask'].shape
    return enlarge(decoder(sample['features']).logits, 4)[..., :height, :width]


def score(run: Run, data: Path, folder: Path) -> dict:
    cache = Cache(data / run.dataset, run.side)
    unseen = held_out(run.dataset, cache.names(), run.fold)
    torch.manual_seed(run.seed)
    batches = _batches(cache, run, set(unseen))
    decoder = Decoder(CLASSES[run.dataset])
    warnings = fit(decoder, batches, run)
    torch.save(decoder.state_dict(), folder / 'decoder.pt')
    tests = cache.whole(run.split)
    pairs = [
        (predict(decoder, tests[name])[0].max(0).indices, tests[name]['mask'])
        for name in (tests if run.split == 'val' else unseen)
    ]
    ious = class_ious(pairs, CLASSES[run.dataset])
    return dict(
        miou=round(ious.nanmean().item(), 2),
        ious=ious.round(decimals=1).tolist(),
        warnings=warnings,
    )
