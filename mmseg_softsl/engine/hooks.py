"""Hooks that picture the pseudo-labels, and that pool the loss of several processes."""

from __future__ import annotations

import contextlib
from typing import Any, Iterator

import torch
from mmengine import dist
from mmengine.dist import master_only
from mmengine.hooks import Hook
from mmengine.model import is_model_wrapper
from mmseg.registry import HOOKS

from ..core.options import require_count
from ..data import UNLABELLED, pictures
from ..models.losses.scribble_loss import RegularisedLoss
from ..models.pseudo_labels import pseudo_label, solver_of


@contextlib.contextmanager
def evaluating(model: torch.nn.Module) -> Iterator[None]:
    """Within it, an extra pass of a model in training moves no statistics and draws no numbers."""
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


@HOOKS.register_module()
class PseudoLabelHook(Hook):
    """Draws the pseudo-labels of a batch's first image, and sends them to the Runner's visualizer.

    The picture holds the image, its scribbles, the prediction, pseudo-labels and uncertainty.

    Args:
        interval: Iterations between two pictures.
    """

    def __init__(self, interval: int = 500) -> None:
        require_count('interval', interval)
        self.interval = interval

    @master_only
    def after_train_iter(
        self, runner: Any, batch_idx: int, data_batch: Any = None, outputs: Any = None
    ) -> None:
        if not self.every_n_train_iters(runner, self.interval):
            return
        model = runner.model.module if is_model_wrapper(runner.model) else runner.model
        palette = runner.train_dataloader.dataset.metainfo['palette']
        image = data_batch['inputs'][0]
        # The preprocessor may have padded the sample's labels in place.
        labels = data_batch['data_samples'][0].gt_sem_seg.data[
            0, : image.shape[1], : image.shape[2]
        ]
        labels = labels.masked_fill(labels >= len(palette), UNLABELLED)
        with evaluating(model):
            sigma, y = pseudo_label(model, solver_of(model), image, image, labels)
        step = pictures.step_for(labels.shape)
        photo, strokes = pictures.shrunk(image.permute(1, 2, 0).cpu().numpy(), labels.cpu().numpy())
        sigma, y = sigma[:, ::step, ::step], y[:, ::step, ::step]
        sheet = pictures.review(pictures.displayable(photo), strokes, sigma, y, palette)
        runner.visualizer.add_image('pseudo_labels', sheet, runner.iter + 1)


@HOOKS.register_module()
class PooledLossHook(Hook):
    """Weighs each process's loss so that the averaged gradient is that of the whole batch.

    A loss with a term on the unlabelled pixels pools its own counts, under any reduction. Any other
    is weighed by its share of the labelled pixels, which suits `ScribbleLoss`, and mmseg's
    cross-entropy with `avg_non_ignore=True`.
    """

    def __init__(self) -> None:
        self._weights: dict[torch.nn.Module, float] = {}

    def before_train_iter(self, runner: Any, batch_idx: int, data_batch: Any = None) -> None:
        if runner.world_size == 1:
            return
        samples = data_batch['data_samples']
        own = sum(int((each.gt_sem_seg.data != UNLABELLED).count_nonzero()) for each in samples)
        total = torch.tensor([own])
        dist.all_reduce(total)
        share = own * runner.world_size / int(total) if total else 1
        model = runner.model.module if is_model_wrapper(runner.model) else runner.model
        for loss in model.modules():
            if isinstance(loss, RegularisedLoss):
                loss.pooled = True
            elif hasattr(loss, 'loss_weight'):
                self._weights[loss] = loss.loss_weight
        self._scale(share)

    def after_train_iter(self, runner: Any, *args: Any, **kwargs: Any) -> None:
        self._scale(1)

    def _scale(self, factor: float) -> None:
        for loss, weight in self._weights.items():
            loss.loss_weight = factor * weight  # type: ignore[assignment]
