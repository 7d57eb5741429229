"""The advice on a label that is no class, in the terms of a config."""

from __future__ import annotations

from ...torch import label_check


class LabelCheck(label_check.LabelCheck):
    def advice(self, label: int, classes: int) -> str:
        return f'{_cause(label, classes)} `softsl check CONFIG` finds the files.'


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
