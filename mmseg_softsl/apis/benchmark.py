"""What the loss costs on this machine, and whether its kernels are right here."""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path
from typing import Any, Callable, Mapping, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from mmengine.config import Config
from mmengine.model import revert_sync_batchnorm
from mmengine.structures import PixelData
from mmseg.models import CrossEntropyLoss
from mmseg.registry import MODELS
from mmseg.structures import SegDataSample
from torch import Tensor

from ..data import UNLABELLED, synthesis, textures
from ..models.losses.self_labeling_loss import SoftSelfLabelingLoss

Job = Callable[[], object]
SETTINGS: dict[str, dict] = {
    'the default': {},
    "the paper's problem": dict(solver=dict(strides=(1,), guard=0), reduction='sum'),
}


class Case(NamedTuple):
    logits: Tensor
    labels: Tensor
    images: Tensor

    @classmethod
    def generate(
        cls, batch: int, classes: int, size: int, dtype: torch.dtype, device: torch.device
    ) -> Case:
        """Textured shapes with strokes, and logits as blurred and noisy as a young network's."""
        rng = np.random.default_rng(0)
        images, masks = zip(*(textures.scene(size, rng) for _ in range(batch)))
        masks = tuple(mask % min(classes, len(textures.CLASSES)) for mask in masks)
        labels = torch.from_numpy(np.stack([synthesis.strokes(mask, rng) for mask in masks]))
        truth = torch.from_numpy(np.stack(masks)[:, None, ::8, ::8].astype(np.int64))
        coarse = torch.from_numpy(rng.normal(size=(batch, classes, *truth.shape[2:]))).float()
        coarse += 4 * (truth == torch.arange(classes).view(-1, 1, 1))
        return cls(
            F.interpolate(coarse.to(device), size, mode='bilinear').to(dtype).requires_grad_(),
            labels.long().to(device),
            torch.from_numpy(np.stack(images)).permute(0, 3, 1, 2).contiguous().float().to(device),
        )


class Pass(NamedTuple):
    loss: Tensor
    gradient: Tensor


def backward_job(case: Case, loss: Callable[[Tensor, Tensor], Tensor]) -> Callable[[], Pass]:
    """Forward and backward, of a function of logits and labels."""
    logits = case.logits.detach().requires_grad_()

    def job() -> Pass:
        value = loss(logits, case.labels)
        return Pass(value.detach(), torch.autograd.grad(value, logits)[0])

    return job


def loss_job(case: Case, options: dict, backend: str) -> Callable[[], Pass]:
    solver = {**options.get('solver', {}), 'backend': backend}
    loss = SoftSelfLabelingLoss(**{**options, 'solver': solver, 'warmup': 0})
    return backward_job(case, partial(loss, images=case.images))


def cross_entropy_job(case: Case) -> Job:
    loss = partial(CrossEntropyLoss(), ignore_index=UNLABELLED)
    # Autocast, too, would take half-precision logits to float32 first.
    return backward_job(case, lambda logits, labels: loss(logits.float(), labels))


def stock_model(case: Case, config: Path) -> Any:
    """With its own loss and random weights, for the case's classes and on its device."""
    settings = Config.fromfile(config).get('model')
    if not settings or 'decode_head' not in settings:
        raise ValueError(f'{config} has no model.decode_head. Choose the config of a segmentor.')
    settings.pretrained = None
    for name in 'decode_head', 'auxiliary_head':
        heads = settings.get(name) or []
        for head in heads if isinstance(heads, list) else [heads]:
            head.num_classes = case.logits.shape[1]
    return revert_sync_batchnorm(MODELS.build(settings)).to(case.logits.device)


def data_samples(case: Case) -> list[SegDataSample]:
    return [SegDataSample(gt_sem_seg=PixelData(data=each[None])) for each in case.labels]


def model_job(case: Case, config: Path) -> Job:
    """A stock model's forward and backward pass."""
    model, samples = stock_model(case, config), data_samples(case)
    dtype, device = case.logits.dtype, case.logits.device
    inputs = (case.images - 128) / 64

    def job() -> None:
        with torch.autocast(device.type, dtype) if dtype != torch.float32 else torch.enable_grad():
            total, _ = model.parse_losses(model(inputs, samples, mode='loss'))
        total.backward()
        model.zero_grad(set_to_none=True)

    return job


class RelativeErrors(NamedTuple):
    loss: float
    gradient: float


def disagreement(case: Case, options: dict, backend: str) -> RelativeErrors:
    """Against the portable path, on the first image."""

    def error(ours: Tensor, theirs: Tensor) -> float:
        return float((ours.float() - theirs.float()).abs().sum() / theirs.float().abs().sum())

    first = Case(*(tensor[:1] for tensor in case))
    found, expected = (loss_job(first, options, name)() for name in (backend, 'torch'))
    free = first.labels[:, None] == UNLABELLED  # apart too, as the scribbles' gradient hides them
    gradient = max(error(found.gradient * part, expected.gradient * part) for part in (free, ~free))
    return RelativeErrors(error(found.loss, expected.loss), gradient)


class Cost(NamedTuple):
    milliseconds: list[float]
    peak_bytes: int | None  # known on CUDA alone


class Measurement(NamedTuple):
    milliseconds: float
    peak_bytes: int | None  # beyond what was in use before; known on CUDA alone
    result: Any


def measure(job: Job, device: torch.device) -> Measurement:
    """Of one call."""
    on_cuda = device.type == 'cuda'
    torch.zeros(1, device=device).item()  # waits for the device, whichever it is
    if on_cuda:
        torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device) if on_cuda else 0
    start = time.perf_counter()
    result = job()
    torch.zeros(1, device=device).item()
    elapsed = 1000 * (time.perf_counter() - start)
    peak = torch.cuda.max_memory_allocated(device) - before if on_cuda else None
    return Measurement(elapsed, peak, result)


def costs(jobs: Mapping[str, Job], repeats: int, device: torch.device) -> dict[str, Cost]:
    """Jobs take turns, so that drift hits all alike. One that runs out of memory is left out."""
    runs: dict[str, list[Measurement]] = {name: [] for name in jobs}
    for _ in range(repeats + 1):
        for name in list(runs):
            try:
                runs[name].append(measure(jobs[name], device)._replace(result=None))  # frees it
            except torch.cuda.OutOfMemoryError:
                del runs[name]
    # The first turn compiles and allocates.
    return {
        name: Cost([each.milliseconds for each in run[1:]], run[-1].peak_bytes)
        for name, run in runs.items()
    }
