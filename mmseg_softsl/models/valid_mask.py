"""Telling padding from unlabelled pixels, though both carry the ignored label.

The preprocessor records its own padding, and `TrackPadding` that of our pipelines. Under
another dataset, what a `Pad` added is worked out from the sample.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from ..datasets.transforms.padding import RECORD

_BOX = 'softsl_content'  # top, bottom, left, right


def _content_rows(
    image: np.ndarray, labels: np.ndarray, ignored: int, added: int
) -> tuple[int, int]:
    """The rows between the borders that are unlabelled and repeat a corner's colour."""
    height, width = labels.shape

    def blank(corner: int, rows: slice | int, columns: slice | int = slice(None)) -> np.ndarray:
        """Along one row or one column."""
        same = image[:, rows, columns] == image[:, corner, corner, None]
        return same.all(0) & (labels[rows, columns] == ignored)

    def is_border(corner: int, rows: slice) -> bool:
        # Three rows and a column decide, as reading the whole strip would hold up the step.
        first, last = rows.start, rows.stop - 1
        across = all(blank(corner, row).all() for row in (first, (first + last) // 2, last))
        return across and bool(blank(corner, rows, width // 2).all())

    if 0 < added < height:  # the amount is known; it lies at the end, unless a flip came after
        if is_border(-1, slice(height - added, height)):
            return 0, height - added
        if is_border(0, slice(0, added)):
            return added, height
    if not blank(-1, -1).all():
        return 0, height
    # One column bounds the border, so that hardly more than the border itself is read.
    start = np.flatnonzero(~blank(-1, slice(None), width // 2)).max(initial=-1) + 1
    strip = (image[:, start:] == image[:, -1:, -1:]).all(0) & (labels[start:] == ignored)
    return 0, int(start + np.flatnonzero(~strip.all(1)).max(initial=-1) + 1) or height


def note_pipeline_padding(preprocessor: nn.Module, args: tuple) -> None:
    """Note what a stock `Pad` added, before the preprocessor overwrites the evidence.

    `Pad` keeps no record of the size that it was given. Where the resized image was smaller than
    the padded one, the difference is padding; otherwise a constant, unlabelled border is.
    """
    data = args[0] if args and isinstance(args[0], dict) else {}
    ignored = getattr(preprocessor, 'seg_pad_val', 255)
    for tensor, sample in zip(data.get('inputs', ()), data.get('data_samples') or ()):
        padded_in_pipeline = 'pad_shape' in sample and 'padding_size' not in sample
        if not padded_in_pipeline or RECORD in sample or 'gt_sem_seg' not in sample:
            continue
        labels = sample.gt_sem_seg.data[0].cpu().numpy()
        if labels.shape != tensor.shape[1:]:
            continue
        image, (height, width) = tensor.detach().cpu().numpy(), labels.shape
        original = sample.get('ori_shape', (height, width))
        across, down = sample.get('scale_factor', (1, 1))[:2]
        rows = _content_rows(image, labels, ignored, height - round(original[0] * down))
        columns = _content_rows(
            image.swapaxes(1, 2), labels.T, ignored, width - round(original[1] * across)
        )
        sample.set_metainfo({_BOX: rows + columns})


def unpadded(inputs: Tensor, samples: list) -> Tensor:
    """B×H×W, true on the pixels that came from an image."""
    height, width = inputs.shape[2:]
    # Drawn on the host, and sent in one copy for which the host does not wait.
    shape = len(inputs), height, width
    valid = torch.empty(shape, dtype=torch.bool, device='cpu', pin_memory=inputs.is_cuda)
    valid.numpy().fill(False)
    for mask, sample in zip(valid.numpy(), samples):
        left, right, top, bottom = sample.get('padding_size', (0, 0, 0, 0))
        given = mask[top : height - bottom, left : width - right]
        record = sample.get(RECORD)
        if record is not None and record.shape == given.shape:
            given[:] = record
        else:
            top, bottom, left, right = sample.get(_BOX, (0, height, 0, width))
            given[top:bottom, left:right] = True
    return valid.to(inputs.device, non_blocking=inputs.is_cuda)
