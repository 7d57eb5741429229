"""A trained model that gives the mask of an image or a volume."""

from __future__ import annotations

import contextlib
import itertools
import math
import os
from pathlib import Path
from typing import Any, Callable, Iterator, NamedTuple, Sequence, Union

import numpy as np
import torch
from torch import Tensor

from ..core.options import require_choice, require_count
from ..data import UNLABELLED, ScribbleError
from ..data.errors import Message, Option, counted, first_few
from ..data.names import plain
from ..data.regions import largest_components
from ..datasets.training_frame import is_resizing
from .image_sources import ImageArray, ImageFile
from .large_images import LargeImage, is_large
from .tiled_logits import FLIPS, TiledLogits, most_pixels
from .trained_model import TrainedModel, first_line, require_finite

_BOX = 2**22  # the most classes × pixels at the image's own resolution at once

Source = Union[ImageFile, ImageArray]


class Prediction(NamedTuple):
    mask: np.ndarray  # H×W, or Z×H×W for a volume
    probabilities: np.ndarray | None  # with the classes as a first axis


class _Slice(NamedTuple):
    seen: Any  # a C×h×w tensor, or a LargeImage
    size: tuple[int, int]
    no_data: np.ndarray | None


def _boxes(size: Sequence[int], side: int) -> Iterator[tuple[slice, ...]]:
    spans = ([slice(at, min(at + side, n)) for at in range(0, n, side)] for n in size)
    return itertools.product(*spans)


def _background(classes: list[str], name: str | None) -> int:
    if name is None:
        usual = (n for n, c in enumerate(classes) if plain(c).strip('_') in ('background', 'bg'))
        return next(usual, 0)
    if name not in classes:
        listed = f' is not one of the classes: {first_few(classes, 30)}.'
        raise ValueError(Message(Option('background', name), listed))
    return classes.index(name)


class Predictor(TrainedModel):
    """`predict` for arrays and single files, with the model loaded once. It takes its `options`."""

    def __init__(
        self,
        config: Any,
        checkpoint: str | os.PathLike,
        device: str | None = None,
        *,
        flip: str | None = None,
        largest_component: bool = False,
        background: str | None = None,
        stored_values: bool = False,
        batch_size: int = 8,
        scale: float | None = None,
        ignore_record: bool = False,
    ) -> None:
        require_choice('flip', flip, (None, *FLIPS))
        require_count('batch_size', batch_size)
        if background is not None and not largest_component:
            needed = Option('largest_component', True)
            raise ValueError(Message(Option('background', background), ' needs ', needed, '.'))
        super().__init__(config, checkpoint, device, scale=scale, ignore_record=ignore_record)
        self.flip, self.batch_size = flip, batch_size
        self.background = _background(self.classes, background) if largest_component else None
        self.values = self.stored_values if stored_values else None

    def open(
        self, path: Path, pages: str | None, axes: str | None, series: str | None = None
    ) -> ImageFile:
        return ImageFile(
            path, self.loading, pages, axes, frame=self.frame, series=series, bands=self.bands
        )

    def _only_resizes(self) -> bool:
        """Whether the pipeline does nothing after loading that a `LargeImage` cannot."""
        steps = [s for s in self.prepare.transforms if not type(s).__name__.startswith('Pack')]
        return len(steps) <= 1 and all(
            is_resizing(step) and getattr(step, 'interpolation', 'bilinear') == 'bilinear'
            for step in steps
        )

    def _check_bands(self, source: Source, loaded: dict) -> int:
        bands = np.atleast_3d(loaded['img']).shape[2]
        if self.bands not in (None, bands) and bands > 1:
            cure = Message('If they are slices, set ', Option('pages', 'slices'), '.')
            if source.path is None:
                cure = Message('If its axes are not H×W×C, name them: ', Option('axes', 'ZYX'), '.')
            raise ScribbleError(
                f'it loads as {counted(bands, "band")}, and the model takes {self.bands}. Give it '
                'images like those that it was trained on. ',
                cure,
                path=source.path,
            )
        return bands

    def _read(self, source: Source, index: int) -> _Slice:
        stored = source.large_slice(index) if self._only_resizes() else None
        if stored is not None:
            sketch = self.frame.check(stored.sketch())
            shape = *stored.size, self._check_bands(source, sketch)
            with self.preparing(sketch):
                size = self.frame.size_for(sketch)
            return _Slice(LargeImage(stored.part, shape, size), stored.size, stored.no_data())
        loaded = source.load(index)
        image, bands = np.atleast_3d(loaded['img']), self._check_bands(source, loaded)
        no_data = loaded['no_data'].all(2) if 'no_data' in loaded else None
        # A mosaic may only become large at the model's scale.
        scaled = self.frame.corrected_size(loaded) if self._only_resizes() else None
        if scaled and scaled != image.shape[:2] and is_large(scaled, bands):
            seen: Any = LargeImage(image.__getitem__, image.shape, scaled)
        else:
            seen = self.seen(loaded)
        return _Slice(seen, image.shape[:2], no_data)

    def _batches(self, source: Source) -> Iterator[list[_Slice]]:
        slices = (self._read(source, index) for index in range(source.slices))
        for first in slices:
            pixels = max(math.prod(first.seen.shape[-2:]), math.prod(first.size))
            count = max(min(self.batch_size, most_pixels(self.num_classes) // pixels), 1)
            count = 1 if isinstance(first.seen, LargeImage) else count
            yield [first, *itertools.islice(slices, count - 1)]

    def _classes_of(self, logits: Tensor) -> Tensor:
        if self.model.out_channels == 1:  # as mmseg decides, where the default is not one half
            head = self.model.decode_head
            return logits.softmax(1)[:, 1] > getattr(head, 'threshold', 0.5)
        return logits.max(1).indices  # far quicker than argmax on a CPU

    @torch.no_grad()
    def segment(
        self,
        source: Source,
        allocate: Callable[[tuple[int, ...]], np.ndarray] | None = None,
        on_slices: Callable[[int], object] = lambda count: None,
    ) -> Prediction:
        """Z×H×W class numbers, even for a flat image, in the order of the source's own pixels.

        Args:
            allocate: Makes the float32 array that the probabilities go into, given its shape.
            on_slices: Is told how many more slices are done.
        """
        result, start = Prediction(np.empty(0), None), 0
        for batch in self._batches(source):
            size, slices = batch[0].size, slice(start, start + len(batch))
            if start == 0:
                shape = source.stored_shape(size)
                whole = allocate((self.num_classes, *shape)) if allocate else None
                result = Prediction(np.empty(shape, np.uint8), whole)
                # Through these views, a turned slice's result lands in the file's own order.
                mask = source.as_loaded(result.mask)
                probabilities = None if whole is None else source.as_loaded(whole)
            seen = torch.stack([each.seen for each in batch]) if batch[1:] else batch[0].seen
            with _explaining_failure(source, seen), self.running():
                network = TiledLogits(
                    self.model, seen, size, self.num_classes, self.flip, self.batch_size
                )
                for box in _boxes(size, math.isqrt(_BOX // (len(batch) * self.num_classes))):
                    logits = network.on(box)
                    require_finite(float(logits.sum()), source.path)
                    mask[(slices, *box)] = self._classes_of(logits).cpu().numpy()
                    if probabilities is not None:
                        soft = logits.softmax(1).transpose(0, 1).cpu().numpy()
                        probabilities[(slice(None), slices, *box)] = soft
            for index, each in enumerate(batch, start):
                if each.no_data is not None:
                    mask[index][each.no_data] = UNLABELLED
                    if probabilities is not None:
                        np.copyto(probabilities[:, index], 0, where=each.no_data)
            start += len(batch)
            on_slices(len(batch))
        if self.background is not None:
            times = source.geometry.time_points if isinstance(source, ImageFile) else 1
            for volume in np.split(result.mask, times):
                volume[...] = largest_components(volume, self.background)
        return result

    def __call__(
        self,
        image: str | os.PathLike | np.ndarray,
        *,
        probabilities: bool = False,
        axes: str | None = None,
        pages: str | None = None,
        spacing: Sequence[float] | None = None,
    ) -> Prediction:
        allocate = (lambda shape: np.empty(shape, np.float32)) if probabilities else None
        source: Source
        if isinstance(image, (str, os.PathLike)):
            source = self.open(Path(image), pages, axes)
            if source.geometry.series and not source.loader.layout['key']:
                raise ScribbleError(
                    f'it holds the series {first_few(source.geometry.series)}, of different sizes. '
                    'Give `predict` a folder as out=, where each gets a mask.',
                    path=source.path,
                )
            with contextlib.closing(source):
                mask, soft = self.segment(source, allocate)
        else:
            source = ImageArray(np.asarray(image), self.loading, axes, spacing, frame=self.frame)
            mask, soft = self.segment(source, allocate)

        def shaped(result: np.ndarray) -> np.ndarray:
            result = result if source.stacked else result[..., 0, :, :]
            return source.arranged(result) if isinstance(source, ImageArray) else result

        mask = shaped(mask) if self.values is None else self.values[shaped(mask)]
        return Prediction(mask, None if soft is None else shaped(soft))


@contextlib.contextmanager
def _explaining_failure(source: Source, seen: Any) -> Iterator[None]:
    try:
        yield
    except (RuntimeError, AssertionError) as error:
        cure: str = (
            'If it needs sizes that some number divides, set '
            'model.data_preprocessor.test_cfg=dict(size_divisor=…) in the config.'
        )
        if isinstance(error, torch.cuda.OutOfMemoryError):
            cure = Message('Try ', Option('batch_size', 1), ' or ', Option('device', 'cpu'), '.')
        size = f'{seen.shape[-1]}×{seen.shape[-2]}'
        fault = f'the model fails on it, at {size} pixels ({first_line(error)}). '
        raise ScribbleError(fault, cure, path=source.path) from error
