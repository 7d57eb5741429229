"""Checks the caller's logits, labels and images, and converts them for the rest of `core`."""

from __future__ import annotations

import contextlib
from typing import ContextManager

import torch
from torch import Tensor

from .problem import FREE, PADDING


def full_precision(device: torch.device) -> ContextManager:
    with contextlib.suppress(RuntimeError, AssertionError):  # a device type without autocast
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def with_background(logits: Tensor) -> Tensor:
    """Two classes for a one-logit binary head."""
    return torch.cat([torch.zeros_like(logits), logits], 1) if logits.shape[1] == 1 else logits


def class_logits(logits: Tensor) -> Tensor:
    """At least float32, and at least two classes."""
    return with_background(logits.to(torch.promote_types(logits.dtype, torch.float32)))


def without_channel(labels: Tensor, logits: Tensor) -> Tensor:
    """B×H×W, also from B×1×H×W."""
    return labels.squeeze(1) if labels.ndim == logits.ndim else labels


def check_label_shape(labels: Tensor, logits: Tensor) -> None:
    expected = (logits.shape[0], *logits.shape[2:])
    if labels.shape != expected:
        cure = 'Resize the logits to the labels.'
        if labels.ndim != len(expected) or len(labels) != len(logits):
            cure = 'Give one class number for each pixel, not colours or one-hot vectors.'
        raise ValueError(
            f'Labels of shape {tuple(labels.shape)} do not fit logits of shape '
            f'{tuple(logits.shape)}; expected {expected}. {cure}'
        )


def seeds_of(labels: Tensor, logits: Tensor, ignore_index: int, valid: Tensor | None) -> Tensor:
    """Labels as a `Problem` takes them. Values are not checked, which would stall a GPU."""
    check_label_shape(labels, logits)
    return seeds_among(labels, max(logits.shape[1], 2), ignore_index, valid)


def seeds_among(labels: Tensor, classes: int, ignore_index: int, valid: Tensor | None) -> Tensor:
    labels = labels.long()
    unlabelled = labels == ignore_index
    # On a GPU a bad label is reported a step late, and must not be used as an index until then.
    if labels.device.type != 'cpu':
        unlabelled |= labels != labels.clamp(0, classes - 1)
    seeds = torch.where(unlabelled, FREE, labels)
    return seeds if valid is None else seeds.masked_fill_(~valid, PADDING)


class LabelError(ValueError):
    label: int


def label_range(labels: Tensor, ignore_index: int) -> Tensor:
    """The least and the greatest label, with 0 in place of the ignored one."""
    labels = labels.long()
    known = torch.where(labels == ignore_index, 0, labels)
    return torch.stack(known.aminmax()) if known.numel() else known.new_zeros(2)


def check_label_range(least: int, most: int, classes: int, ignore_index: int) -> None:
    if least < 0 or most >= classes:
        label = least if least < 0 else most
        error = LabelError(
            f'Label {label} is neither a class (0 to {classes - 1}) nor ignore_index '
            f'({ignore_index}).'
        )
        error.label = label
        raise error


def check_images(images: Tensor, logits: Tensor) -> None:
    if logits.ndim != 4:
        raise ValueError(f'Logits must be B×K×H×W, not {tuple(logits.shape)}.')
    if images.ndim != 4 or (len(images), *images.shape[2:]) != (len(logits), *logits.shape[2:]):
        raise ValueError(
            f'Images of shape {tuple(images.shape)} do not fit logits of shape '
            f'{tuple(logits.shape)}; they must be B×C×H×W with the same B, H and W.'
        )


def suits_bandwidth(span: float, bandwidth: float | str) -> bool:
    """Whether the affinities can tell edges from noise in intensities of this span."""
    if isinstance(bandwidth, str) or not span > 0:  # 'auto' suits all, and a blank shows nothing
        return True
    return bandwidth <= span <= 200 * bandwidth
