"""Resizing scans so that a pixel has the same size in all of them."""

from __future__ import annotations

from mmseg.registry import TRANSFORMS

from ...core.options import require_number
from ...data import ScribbleError
from ...data.conventions import MAX_PIXELS
from ...utils.configs import call_text
from .geometric import ScribbleResize


@TRANSFORMS.register_module()
class ResizeToSpacing(ScribbleResize):
    """Resize a slice to square pixels of one size, in training and in testing. It loses no stroke.

    Required Keys:

    - img
    - spacing (from `LoadImage`; it stays that of the file)
    - gt_seg_map (optional)

    Modified Keys:

    - img
    - img_shape
    - gt_seg_map

    Added Keys:

    - scale
    - scale_factor
    - keep_ratio

    Args:
        spacing: The side of a pixel afterwards: millimetres for NIfTI, else in the file's unit.
        interpolation: How to resample the image. 'area' is better for shrinking to under half.
    """

    def __init__(self, spacing: float, interpolation: str = 'bilinear') -> None:
        require_number('spacing', spacing, positive=True)
        super().__init__(scale_factor=1.0, interpolation=interpolation)
        self.spacing = spacing

    def transform(self, results: dict) -> dict:
        stated, path = results.get('spacing'), results.get('img_path')
        if stated is None:
            raise ScribbleError(
                'ResizeToSpacing needs the size of its pixels, which LoadImage reads from a header '
                "such as NIfTI's. For files that state none, use ScribbleResize instead. "
                'For an array, give `predict` its spacing.',
                path=path,
            )
        if 'scale_factor' in results:
            raise ValueError('ResizeToSpacing must come before any other resize in the pipeline.')
        height, width = (
            max(round(side * step / self.spacing), 1)
            for side, step in zip(results['img'].shape, (stated.rows, stated.columns))
        )
        if height * width > MAX_PIXELS:
            raise ScribbleError(
                f'its pixels of {stated.rows:g} would become {width}×{height} of {self.spacing:g}, '
                f"past the limit of {MAX_PIXELS:,}. Give ResizeToSpacing the file's unit.",
                path=path,
            )
        results['scale'] = width, height
        self._resize_img(results)
        self._resize_seg(results)
        return results

    def __repr__(self) -> str:
        return call_text(self, spacing=self.spacing, interpolation=self.interpolation)
