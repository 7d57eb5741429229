"""How the image reaches a loss, to which mmseg's heads give only logits and labels.

A global torch hook sees a segmentor receive a head that holds one of our losses. That segmentor's
`loss` is then wrapped, so that its losses see the batch for the length of each call. Other models
are not touched.
"""

from __future__ import annotations

import warnings
import weakref
from collections import defaultdict
from functools import cached_property, partial
from typing import Any, Iterator

import torch
from mmseg.models import BaseSegmentor, CrossEntropyLoss
from torch import Tensor, nn

from ..datasets.transforms.boxes import TARGETS
from ..datasets.transforms.loading import FULL_MASK
from .valid_mask import note_pipeline_padding, unpadded


class Batch:
    """One iteration's input, and what the losses report of it for the log."""

    def __init__(self, inputs: Tensor, samples: list, preprocessor: nn.Module) -> None:
        self.inputs, self.samples, self.preprocessor = inputs, samples, preprocessor
        self.paths: dict[Borrower, str] = {}  # where each module that sees it is in the segmentor
        self.reports: dict[tuple[Borrower, str], list[Tensor]] = defaultdict(list)
        # B×1×H×W hard pseudo-labels, kept only for heads that derive targets from dense masks.
        self.wants_dense_labels = False
        self.dense_labels: Tensor | None = None

    @cached_property
    def images(self) -> Tensor:
        """The input as it was before normalisation."""
        images = self.inputs.detach().float()
        mean, std = (getattr(self.preprocessor, name, None) for name in ('mean', 'std'))
        return images if mean is None or std is None else torch.addcmul(mean, images, std)

    @cached_property
    def valid(self) -> Tensor:
        return unpadded(self.inputs, self.samples)

    @cached_property
    def has_boxes(self) -> bool:
        return any(TARGETS in sample for sample in self.samples)

    @cached_property
    def masks_beside_scribbles(self) -> list[int]:
        """The samples that have full masks, unless all do."""
        masks = [n for n, sample in enumerate(self.samples) if sample.get(FULL_MASK)]
        return masks if len(masks) < len(self.samples) else []


class Borrower(nn.Module):
    """A module whose `batch` is set while its segmentor computes the loss, and None otherwise."""

    batch: Batch | None = None
    wants_dense_labels = False

    def report(self, **values: Tensor) -> None:
        if self.batch is not None:
            for name, value in values.items():
                self.batch.reports[self, name].append(value.detach())


def _head_modules(segmentor: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    for name, child in segmentor.named_children():
        if name != 'backbone':
            yield from child.named_modules(prefix=name)


def _log_prefix(path: str) -> str:
    """mmseg's name for a head. It must not hold 'loss', or mmengine would add it to the total."""
    head, *rest = path.split('.')
    short = {'decode_head': 'decode', 'auxiliary_head': 'aux'}.get(head, head.replace('loss', ''))
    return '_'.join([short, *filter(str.isdigit, rest)])


def _loss_with_batch(
    segmentor: Any, inputs: Tensor, data_samples: list, *args: Any, **kwargs: Any
) -> dict:
    paths = {m: path for path, m in _head_modules(segmentor) if isinstance(m, Borrower)}
    batch = Batch(inputs, data_samples, segmentor.data_preprocessor)
    batch.paths = paths
    batch.wants_dense_labels = any(borrower.wants_dense_labels for borrower in paths)
    try:
        for borrower in paths:
            borrower.batch = batch
        losses = type(segmentor).loss(segmentor, inputs, data_samples, *args, **kwargs)
    finally:
        for borrower in paths:
            borrower.batch = None
    for (module, name), values in batch.reports.items():
        mean = values[0] if len(values) == 1 else torch.stack(values).mean()
        losses[f'{_log_prefix(paths[module])}.{name}'] = mean
    if not segmentor._dilution_checked:
        segmentor._dilution_checked = True
        _warn_of_dilution(segmentor)
    return losses


def _warn_of_dilution(segmentor: nn.Module) -> None:
    modules = _head_modules(segmentor)
    dense = tuple(f'{path}.' for path, m in modules if getattr(m, 'wants_dense_labels', False))
    diluted = [
        path
        for path, module in _head_modules(segmentor)
        if isinstance(module, CrossEntropyLoss) and not module.avg_non_ignore
        if 'loss_decode' in path and not path.startswith(dense)
    ]
    if diluted:
        warnings.warn(
            f'{", ".join(diluted)}: CrossEntropyLoss averages over unlabelled pixels too, so on 3% '
            "scribbles it is diluted 33 times. Use type='ScribbleLoss' or avg_non_ignore=True.",
            stacklevel=2,
        )


def attach(segmentor: Any) -> None:
    """Make a segmentor lend its batches. Needed by hand only if a loss is set after building."""
    if 'loss' not in vars(segmentor):
        # A partial, unlike a closure, follows the model through deepcopy and pickle.
        segmentor.loss = partial(_loss_with_batch, segmentor)
        segmentor._dilution_checked = False
        segmentor.data_preprocessor.register_forward_pre_hook(note_pipeline_padding)


# Cascades and lists of auxiliary heads are assigned as an empty list and filled afterwards.
_list_owners: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def _on_registration(parent: nn.Module, name: str, child: nn.Module | None) -> None:
    owner = parent
    if isinstance(parent, nn.ModuleList) and parent in _list_owners:
        owner = _list_owners[parent]()
    if isinstance(owner, BaseSegmentor) and child is not None:
        if isinstance(child, nn.ModuleList):
            _list_owners[child] = weakref.ref(owner)
        if any(isinstance(module, Borrower) for module in child.modules()):
            attach(owner)


nn.modules.module.register_module_module_registration_hook(_on_registration)
