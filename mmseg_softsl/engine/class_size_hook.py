"""The hook by which answered points set the classes' sizes during training."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from mmengine import dist
from mmengine.hooks import Hook
from mmengine.logging import print_log
from mmengine.model import is_model_wrapper
from mmseg.registry import HOOKS

from ..core.options import require_count
from ..data.errors import ScribbleError
from ..data.training_record import POINTS_KEY, PointUse, point_use_in
from ..datasets.point_dataset import ANSWERS, PointDataset
from ..datasets.transforms.feature_crop import FeatureCrop
from ..evaluation.class_sizes import fit_shifts, optimism
from ..evaluation.point_report import answers_of
from ..torch.scribble_loss import ScribbleLoss
from ..utils.configs import inference_pipeline
from .amp import CpuAmpOptimWrapper
from .feature_cache import FeatureCacheHook
from .hooks import evaluating
from .point_logits import PointLogits
from .record_hook import TrainingRecordHook, leaf_sets


def _first(items: Any, kind: type) -> Any:
    return next((each for each in items if isinstance(each, kind)), None)


@HOOKS.register_module()
class ClassSizeHook(Hook):
    """Holds each class at the size that answered points give it.

    A few times in a run, it fits a shift of each class's logit to the answers, and adds that to the
    bias of the head's classifier. The scribble term sees the logits without the shifts, so it does
    not undo them, while self-labeling and the prediction see them. A class with few points is
    shifted little. The checkpoint records the points, so that `softsl score` can say so.

    Args:
        points: The folder of `softsl points`, or its table.
        data_root: The folder that `points` is relative to, if not the current one.
        updates: How often to fit the shifts. The last time is after the last iteration.
    """

    priority = 'ABOVE_NORMAL'  # after the feature cache, and before averaging and saving weights

    def __init__(self, points: str, data_root: str | None = None, updates: int = 6) -> None:
        require_count('updates', updates)
        self.points, self.data_root, self.updates = points, data_root, updates
        self.use: PointUse | None = None

    def after_load_checkpoint(self, runner: Any, checkpoint: dict) -> None:
        self.use = point_use_in(checkpoint)

    def before_train(self, runner: Any) -> None:
        self.model = runner.model.module if is_model_wrapper(runner.model) else runner.model
        self._find_head()
        training = next(leaf_sets(runner.train_dataloader.dataset), runner.train_dataloader.dataset)
        self.dataset = PointDataset(
            self.points,
            data_root=self.data_root,
            metainfo=dict(classes=training.metainfo['classes']),
            pipeline=inference_pipeline(runner.cfg),
            lazy_init=True,
        )
        self.dataset.data_prefix = training.data_prefix  # which has its own root
        self.dataset.full_init()
        record, features = (_first(runner.hooks, k) for k in (TrainingRecordHook, FeatureCacheHook))
        if record:
            record.fit(self.dataset, strict=False)
        crop = _first(training.pipeline.transforms, FeatureCrop)
        self.logits_at = PointLogits(self.model, features and features.cache, crop)
        # They come closer together early on, when a class can still flood the others.
        shares = ((n / (self.updates + 1)) ** 2 for n in range(2, self.updates + 2))
        self.iterations = {math.ceil(share * runner.max_iters) for share in shares}
        if self.use and len(self.use.offsets) != len(training.metainfo['classes']):
            self.use = self.use._replace(offsets=[])  # fine-tuned to other classes
        if self.use:
            self._set(runner, self.use)

    def _find_head(self) -> None:
        head = self.model.decode_head
        head = head[-1] if isinstance(head, torch.nn.ModuleList) else head
        self.losses = [each for each in head.modules() if isinstance(each, ScribbleLoss)]
        self.bias: Any = getattr(getattr(head, 'conv_seg', None), 'bias', None)
        if not self.losses:
            raise ScribbleError(
                "ClassSizeHook needs one of this package's losses on the decode head. Set "
                "loss_decode=dict(type='SoftSelfLabelingLoss')."
            )
        if self.bias is None:
            raise ScribbleError(
                f'ClassSizeHook shifts the bias of conv_seg, which {type(head).__name__} lacks. '
                'Choose another head, or remove the hook.'
            )

    def _set(self, runner: Any, use: PointUse) -> None:
        self.use = use
        runner.message_hub.update_info(POINTS_KEY, tuple(use), resumed=False)  # for `PointMetric`
        for loss in self.losses if use.offsets else ():
            loss.offsets = torch.tensor(use.offsets, device=self.bias.device)

    def _observe(self) -> tuple[list, np.ndarray]:
        """The points and their logits. Each process takes a share of the images."""
        rank, processes = dist.get_dist_info()
        with evaluating(self.model):
            samples = ((n, self.dataset[n]) for n in range(rank, len(self.dataset), processes))
            own = [
                (n, s['data_samples'].get(ANSWERS).points, self.logits_at(s)) for n, s in samples
            ]
        _, points, logits = zip(*sorted(sum(dist.all_gather_object(own), [])))
        return sum(points, []), np.concatenate(logits)

    def after_train_iter(self, runner: Any, *args: Any, **kwargs: Any) -> None:
        if runner.iter + 1 not in self.iterations:
            return
        wrapper = runner.optim_wrapper
        in_bfloat16 = isinstance(wrapper, CpuAmpOptimWrapper) and wrapper.enabled  # as it trains
        with torch.autocast('cpu', torch.bfloat16, in_bfloat16):
            points, logits = self._observe()
        if not np.isfinite(logits).all():
            return  # the run has diverged, which is for others to report
        earlier = self.use or PointUse([], [])
        before = np.array(earlier.offsets or [0] * logits.shape[1])
        # Fitted afresh to what the scribble term sees, so that few points never add up to many.
        sample = logits + before, *answers_of(points)
        is_last = runner.iter + 1 == runner.max_iters
        fitted: list = [-fit_shifts(*sample), optimism(*sample) if is_last else None]
        dist.broadcast_object_list(fitted)  # other machines may round otherwise
        offsets, flattery = fitted
        change = torch.from_numpy(before - offsets).to(self.bias)
        with torch.no_grad():
            self.bias += change if len(self.bias) > 1 else change[1] - change[0]
        keys = list(dict.fromkeys([*earlier.keys, *(point.key for point in points)]))
        self._set(runner, PointUse(keys, offsets.tolist(), flattery))
        shifts = zip(self.dataset.metainfo['classes'], -offsets)
        listed = ', '.join(f'{name} {shift:+.2f}' for name, shift in shifts)
        print_log(f"By {len(points)} points, the classes' logits are shifted: {listed}", 'current')

    def before_save_checkpoint(self, runner: Any, checkpoint: dict) -> None:
        if self.use is not None:
            checkpoint['meta'][POINTS_KEY] = dict(self.use._asdict())
