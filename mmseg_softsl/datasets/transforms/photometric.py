"""Transforms that change an image's values and leave its labels alone."""

from __future__ import annotations

import numpy as np
from mmcv.transforms import BaseTransform
from mmseg.registry import TRANSFORMS
from PIL import Image, ImageFilter

from ...core.options import require_number
from ...utils.configs import call_text

# mmseg's transforms that work in bytes, and on other input give a wrong image sooner than an error;
# and what takes the place of each.
EIGHT_BIT_TRANSFORMS = dict(PhotoMetricDistortion='BandJitter', CLAHE=None, AdjustGamma=None)


@TRANSFORMS.register_module()
class BandJitter(BaseTransform):
    """`PhotoMetricDistortion` for any bands on the 0–255 scale. It neither rounds nor clips.

    Required Keys:

    - img

    Modified Keys:

    - img

    Args:
        brightness: The largest shift of all bands.
        contrast: The largest relative change of all bands, about their means.
        balance: The largest relative change of each band by itself. Grey stays grey.
    """

    def __init__(
        self, brightness: float = 32, contrast: float = 0.3, balance: float = 0.05
    ) -> None:
        for name, value in dict(brightness=brightness, contrast=contrast, balance=balance).items():
            require_number(name, value)
        self.brightness, self.contrast, self.balance = brightness, contrast, balance

    def transform(self, results: dict) -> dict:
        image = np.atleast_3d(results['img']).astype(np.float32)
        shift, gain = np.random.uniform(-1, 1, 2) * (self.brightness, self.contrast)
        grey = all(np.array_equal(image[..., 0], band) for band in np.moveaxis(image, 2, 0)[1:])
        balance = 1 + self.balance * np.random.uniform(-1, 1, 1 if grey else image.shape[2])
        offset = shift - gain * image.mean(0, float).mean(0)
        # A row at a time: numpy is slow where its inner loop runs over a few bands.
        image *= np.full(image.shape[1:], balance * (1 + gain), np.float32)
        image += np.full(image.shape[1:], balance * offset, np.float32)
        results['img'] = image
        return results

    def __repr__(self) -> str:
        return call_text(
            self, brightness=self.brightness, contrast=self.contrast, balance=self.balance
        )


@TRANSFORMS.register_module()
class RandomSlightBlur(BaseTransform):
    """A Gaussian blur of random strength, for 8-bit images.

    Required Keys:

    - img

    Modified Keys:

    - img

    Args:
        prob: The share of images that are blurred.
        max_sigma: The blur's σ is uniform between 0 and this, in pixels.
    """

    def __init__(self, prob: float = 0.5, max_sigma: float = 1.0) -> None:
        require_number('prob', prob)
        require_number('max_sigma', max_sigma)
        self.prob, self.max_sigma = prob, max_sigma

    def transform(self, results: dict) -> dict:
        image = results['img']
        if image.dtype != np.uint8 or image.shape[2:] not in ((), (3,)):
            raise ValueError(
                f'RandomSlightBlur takes 8-bit grey or colour images, not {image.dtype} of shape '
                f'{image.shape}. Remove it from the pipeline.'
            )
        if np.random.rand() < self.prob:
            blur = ImageFilter.GaussianBlur(np.random.uniform(0, self.max_sigma))
            results['img'] = np.array(Image.fromarray(image).filter(blur))
        return results

    def __repr__(self) -> str:
        return call_text(self, prob=self.prob, max_sigma=self.max_sigma)
