"""Heads whose stock loss would read the unlabelled value as a class, an edge or an absence.

Each has its stock head's parameters and inference, so checkpoints load into the stock model.
"""

from __future__ import annotations

from typing import Any, Callable

import torch
import torch.nn.functional as F
from mmengine.structures import PixelData
from mmseg.models import decode_heads as stock
from mmseg.models.losses import accuracy
from mmseg.registry import MODELS
from mmseg.structures import SegDataSample
from torch import Tensor

from ..core.inputs import full_precision
from ..core.terms import safe_log
from .batch_context import Borrower

_EDGE_REACH = 2  # pixels to each side, as PIDNet's `GenerateEdge(edge_width=4)`
_LEAST_PRESENCE = 0.01  # the share of a crop below which a pseudo-labelled class is noise


def _labels(samples: list) -> Tensor:
    return torch.stack([sample.gt_sem_seg.data[0] for sample in samples])


def _resized(logits: Tensor, labels: Tensor, align_corners: bool = False) -> Tensor:
    return F.interpolate(logits, labels.shape[1:], mode='bilinear', align_corners=align_corners)


class _FromPseudoLabels(Borrower):
    """Takes from the hard pseudo-labels what the stock head takes from the dense mask."""

    wants_dense_labels = True

    @property
    def dense_labels(self) -> Tensor | None:
        """None during warm-up."""
        return self.batch.dense_labels if self.batch else None


@MODELS.register_module()
class ScribbleSTDCHead(stock.STDCHead, _FromPseudoLabels):
    """STDC's detail head, on the boundaries of the decode head's pseudo-labels."""

    def loss_by_feat(self, seg_logits: Tensor, batch_data_samples: list) -> dict:
        dense = self.dense_labels
        masks = torch.zeros_like(_labels(batch_data_samples)[:, None]) if dense is None else dense
        samples = [SegDataSample(gt_sem_seg=PixelData(data=mask)) for mask in masks]
        # Zero, not absent, during warm-up: distributed training wants every gradient.
        losses = super().loss_by_feat(seg_logits, samples)
        weight = 0 if dense is None else 1
        return {name: weight * value for name, value in losses.items()}


@MODELS.register_module()
class ScribblePIDHead(stock.PIDHead, _FromPseudoLabels):
    """PIDNet's head, on the boundaries of its own pseudo-labels. It needs no `GenerateEdge`.

    `loss_decode` keeps the stock order: detail branch, main output, boundary, main output on edges.
    """

    align_corners: bool
    ignore_index: int
    loss_decode: Any

    def loss_by_feat(self, seg_logits: tuple[Tensor, ...], batch_data_samples: list) -> dict:
        labels, ignored = _labels(batch_data_samples), self.ignore_index
        detail, main, boundary = (_resized(x, labels, self.align_corners) for x in seg_logits)
        on_detail, on_main, on_boundary, on_edges = self.loss_decode
        near_edges = labels.masked_fill(boundary[:, 0].sigmoid() <= 0.8, ignored)
        losses = dict(
            loss_sem_p=on_detail(detail, labels, ignore_index=ignored),
            loss_sem_i=on_main(main, labels, ignore_index=ignored),
            loss_sem_bd=on_edges(main, near_edges, ignore_index=ignored),
            loss_bd=0 * boundary.float().mean(),
            acc_seg=accuracy(main, labels, ignore_index=ignored),
        )
        if self.dense_labels is not None:
            extremes = torch.cat([self.dense_labels, -self.dense_labels], 1).float()
            spread = F.max_pool2d(extremes, 2 * _EDGE_REACH + 1, 1, _EDGE_REACH).sum(1)
            losses['loss_bd'] = on_boundary(boundary, (spread > 0).long())
        return losses


@MODELS.register_module()
class ScribbleEncHead(stock.EncHead, _FromPseudoLabels):
    """EncNet's head. A class is present if it is scribbled or pseudo-labelled in the crop."""

    def _convert_to_onehot_labels(self, seg_label: Tensor, num_classes: int) -> Tensor:
        present = stock.EncHead._convert_to_onehot_labels(seg_label, num_classes)
        if self.batch is None or self.dense_labels is None:
            return present
        valid = self.batch.valid.flatten(1).float()
        areas = valid.new_zeros(present.shape).scatter_add_(1, self.dense_labels.flatten(1), valid)
        return torch.maximum(present, areas > _LEAST_PRESENCE * valid.sum(1, keepdim=True))


class ComposedScores:
    """Replaces mask matching by `loss_decode` on the class scores that inference composes."""

    forward: Callable
    ignore_index: int

    def __init__(self, loss_decode: dict, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.loss_decode = MODELS.build(loss_decode)

    def _last_layer(self, x: tuple, samples: list, size: torch.Size) -> tuple[Tensor, Tensor]:
        """The queries' class logits and mask logits."""
        shape = dict(img_shape=size, batch_input_shape=size)
        classes, masks = self.forward(x, [SegDataSample(metainfo=shape) for _ in samples])
        return classes[-1], masks[-1]

    def loss(self, x: tuple, batch_data_samples: list, train_cfg: Any) -> dict:
        labels = _labels(batch_data_samples)
        classes, masks = self._last_layer(x, batch_data_samples, labels.shape[1:])
        with full_precision(labels.device):
            # Composed before resizing, as there are far more queries than classes on most data.
            scores = torch.einsum(
                'bqk,bqhw->bkhw', classes.float().softmax(-1)[..., :-1], masks.float().sigmoid()
            )
            logits = safe_log(_resized(scores, labels))
        loss = self.loss_decode(logits, labels, ignore_index=self.ignore_index)
        return {
            self.loss_decode.loss_name: loss,
            'acc_seg': accuracy(logits, labels, ignore_index=self.ignore_index),
        }


@MODELS.register_module()
class ScribbleMaskFormerHead(ComposedScores, stock.MaskFormerHead):
    """MaskFormer's head, with a scribble loss in place of mask matching.

    Args:
        loss_decode: The loss on the class scores that the last layer's queries compose.
    """


@MODELS.register_module()
class ScribbleMask2FormerHead(ComposedScores, stock.Mask2FormerHead):
    """Mask2Former's head, with a scribble loss in place of mask matching.

    Args:
        loss_decode: The loss on the class scores that the last layer's queries compose.
    """


@MODELS.register_module()
class ScribbleSideAdapterCLIPHead(ComposedScores, stock.SideAdapterCLIPHead):
    """SAN's head, with a scribble loss in place of mask matching.

    Args:
        loss_decode: The loss on the class scores that the last layer's queries compose.
    """

    def _last_layer(self, x: tuple, samples: list, size: torch.Size) -> tuple[Tensor, Tensor]:
        masks, classes = self.forward(x, [])
        return classes[-1], masks[-1]
