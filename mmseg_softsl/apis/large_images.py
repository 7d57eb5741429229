"""An image too large to hold as floats, prepared for the network one tile at a time."""

from __future__ import annotations

from typing import Any, Callable, Sequence

import numpy as np
import torch
from mmengine.dataset import Compose
from torch import Tensor

from ..data.imageio.intensity import SAMPLE, as_floats, missing, some_pixels
from ..datasets.transforms.loading import LoadImage, ScaleIntensity

_MOST_VALUES = 2**25  # that are loaded as floats at once: 11 million pixels of three bands
_STRIP = 256  # rows


def is_large(size: Sequence[int], bands: int) -> bool:
    return size[0] * size[1] * max(bands, 3) > _MOST_VALUES


def works_by_pixel(later_loading: Sequence[Any]) -> bool:
    """Whether these transforms give the same result on a part of an image as on the whole."""
    return all(type(step) is ScaleIntensity for step in later_loading)


class StoredSlice:
    """An image in its file's own type, any part of which can be loaded as the whole would be.

    Args:
        steps: The loading transforms, which begin with `LoadImage`.
        facts: The keys that hold for the whole image.
        values, nodata, inside: As `LoadImage.add_image` takes them.
    """

    def __init__(
        self,
        steps: Sequence[Any],
        facts: dict,
        values: np.ndarray,
        nodata: float | None,
        inside: np.ndarray | None = None,
    ) -> None:
        self.loader: LoadImage = steps[0]
        self.values, self.nodata, self.inside = values, nodata, inside
        self.size, self._later = values.shape[:2], Compose(list(steps[1:]))
        self._path = facts.get('img_path')
        self._pixels = some_pixels(values, SAMPLE)  # the same that `ScaleIntensity` would take
        if inside is not None:
            self._pixels = self._pixels[some_pixels(inside[..., None], SAMPLE)[:, 0]]
        window = self.loader.window_of(as_floats(self._pixels, nodata), self._path)
        self._facts = {'volume_window': window, **facts}

    def sketch(self) -> dict:
        """The loader's keys for the whole image, with a sample of its pixels as `img`."""
        loaded = self.loader.add_image(dict(self._facts), self._pixels[None].copy(), self.nodata)
        return dict(loaded, img_shape=self.size, ori_shape=self.size)

    def part(self, where: Any) -> np.ndarray:
        """h×w×C as the loading transforms give it, for an index of rows and columns."""
        inside = None if self.inside is None else self.inside[where]
        values = self.values[where].copy()
        loaded = self.loader.add_image(dict(self._facts), values, self.nodata, inside)
        return self._later(loaded)['img']

    def no_data(self) -> np.ndarray | None:
        absent = np.zeros(self.size, bool) if self.inside is None else ~self.inside
        for top in range(0, self.size[0], _STRIP):
            strip = self.loader.select(self.values[top : top + _STRIP], self._path)
            absent[top : top + _STRIP] |= missing(strip, self.nodata).all(2)
        return absent if absent.any() else None


def _neighbours(span: slice, length: int, stored: int) -> tuple[np.ndarray, ...]:
    """For bilinear resizing along one axis, with the pixels' centres placed as OpenCV does.

    Returns:
        The stored pixels that are needed; the places among those of each new pixel's two
        neighbours; and the weight of the second.
    """
    centres = (np.arange(*span.indices(length)) + 0.5) * stored / length - 0.5
    centres = centres.clip(0, stored - 1)
    both = np.floor(centres).astype(int), np.ceil(centres).astype(int)
    needed = np.union1d(*both)
    first, second = (np.searchsorted(needed, each) for each in both)
    return needed, first, second, (centres - both[0]).astype(np.float32)


class LargeImage:
    """Stands in for the 1×C×h×w tensor that the network sees: `image[..., rows, columns]`.

    Args:
        part: Gives h×w×C of the loaded image, for an index of its rows and columns.
        shape: The loaded image's height, width and bands.
        size: The height and width that it is resized to.
    """

    ndim = 4

    def __init__(
        self, part: Callable[[Any], np.ndarray], shape: Sequence[int], size: Sequence[int]
    ) -> None:
        self._part, self._own_size, self.shape = part, tuple(shape[:2]), (1, shape[2], *size)

    def __len__(self) -> int:
        return 1

    def __getitem__(self, index: tuple) -> Tensor:
        box = index[-2:]
        if self.shape[2:] == self._own_size:
            return torch.from_numpy(self._part(box)).permute(2, 0, 1)[None].contiguous()
        axes = list(map(_neighbours, box, self.shape[2:], self._own_size))
        image = self._part(np.ix_(*(needed for needed, *_ in axes))).astype(np.float32)
        for _, first, second, weight in axes:  # each pass transposes, so both resize axis 0
            image = image[first] + weight[:, None, None] * (image[second] - image[first])
            image = image.swapaxes(0, 1)
        return torch.from_numpy(image).permute(2, 0, 1)[None].contiguous()
