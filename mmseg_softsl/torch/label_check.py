"""The error for a label that is no class, with its likely cause."""

from __future__ import annotations

from functools import partial

from torch import Tensor

from ..core.inputs import LabelError, check_label_range
from ..core.transfers import LateReader


class LabelCheck:
    """Checks the first batch at once. On CUDA, a later batch's error comes in a later call."""

    def __init__(self) -> None:
        self._reader: LateReader | None = None

    def __call__(self, label_range: Tensor, classes: int, ignore_index: int) -> None:
        check = partial(self.check, classes=classes, ignore_index=ignore_index)
        if self._reader is None:
            check(*label_range.tolist())
            self._reader = LateReader()
        else:
            self._reader.read(label_range, check)

    def check(self, least: float, most: float, classes: int, ignore_index: int) -> None:
        try:
            check_label_range(int(least), int(most), classes, ignore_index)
        except LabelError as error:
            raise ValueError(f'{error} {self.advice(error.label, classes)}') from None

    def advice(self, label: int, classes: int) -> str:
        return (
            f'If it marks unlabelled pixels, pass ignore_index={label}. Otherwise number the '
            'classes from 0, and give the model one output channel for each.'
        )
