"""The error for a label that is no class, with its likely cause."""

from __future__ import annotations

from functools import partial

from torch import Tensor

from ...core.inputs import LabelError, check_label_range
from ...core.transfers import LateReader


def explain_label_range(least: float, most: float, classes: int, ignore_index: int) -> None:
    """`check_label_range`, with the cure."""
    try:
        check_label_range(int(least), int(most), classes, ignore_index)
    except LabelError as error:
        raise ValueError(
            f'{error} {_cause(error.label, classes)} `softsl check CONFIG` finds the files.'
        ) from None


def _cause(label: int, classes: int) -> str:
    if label == classes:
        return (
            f'If {label} marks unlabelled pixels, set unlabelled={label} on the ScribbleDataset; '
            'if classes count from 1, set reduce_zero_label=True; else raise num_classes.'
        )
    if label in (254, 255) or label < 0:
        return (
            'It probably marks unlabelled pixels or padding: make ignore_index, seg_pad_val and '
            f'the label files agree, or set unlabelled={label} on the ScribbleDataset.'
        )
    return 'The files may hold raw ids or colours, not class numbers, or num_classes is too low.'


class LabelCheck:
    """Checks the first batch at once. On CUDA, a later batch's error comes in a later call."""

    def __init__(self) -> None:
        self._reader: LateReader | None = None

    def __call__(self, label_range: Tensor, classes: int, ignore_index: int) -> None:
        check = partial(explain_label_range, classes=classes, ignore_index=ignore_index)
        if self._reader is None:
            check(*label_range.tolist())
            self._reader = LateReader()
        else:
            self._reader.read(label_range, check)
