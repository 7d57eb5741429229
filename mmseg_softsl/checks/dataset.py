"""Reading a config's training set as the Runner would, without stopping at its errors."""

from __future__ import annotations

from functools import partial
from typing import Any, Callable

import numpy as np
from mmengine.dataset import Compose
from mmseg.registry import DATASETS

from ..data import ScribbleError
from ..data.errors import Message, Option, message_of
from ..data.imageio.images import check_limit
from ..data.pairing import Pairs
from ..datasets.scribble_dataset import ScribbleDataset
from ..datasets.transforms.loading import CURE, LoadImage, ScaleIntensity, is_loading
from . import image_loading, large_images


class Survey:
    """One dataset's samples, a pipeline that only loads them, and the files that found no pair."""

    def __init__(self, config: dict) -> None:
        self.dataset: Any = DATASETS.build({**config, 'lazy_init': True})
        self.steps = self.dataset.pipeline.transforms
        self.load = Compose([step for step in self.steps if is_loading(step)])
        self.later_steps = [step for step in self.steps if not is_loading(step)]
        self.samples: list[dict] = []
        self.pairs: Pairs | None = None
        self.unscribbled: list = []
        self.orphans: list = []
        self.blank = 0  # volumes whose labels hold no scribble
        self.faults: list[Message] = []  # of volumes that do not fit their labels
        self._kinds: dict[tuple, str] = {}  # the first image of each depth and number of bands
        self._span = 0.0  # of the intensities that are neither bytes nor rescaled
        if not isinstance(self.dataset, ScribbleDataset):
            self.samples = [self.dataset.get_data_info(n) for n in range(len(self.dataset))]
            return
        self.pairs = self.dataset.find_pairs()
        self.unscribbled, self.orphans = self.pairs.unscribbled, self.pairs.orphans
        for pair in self.pairs.matched:
            try:
                samples = self.dataset.samples_of(*pair)
            except ScribbleError as error:
                self.faults.append(error.message)
            else:
                self.blank += not samples
                self.samples += [dict(sample, **self.dataset.readers) for sample in samples]

    @property
    def has_volumes(self) -> bool:
        return any('slice' in sample for sample in self.samples)

    def _has(self, kind: type) -> bool:
        return any(isinstance(step, kind) for step in self.steps)

    def image_faults(self, sample: dict, loaded: dict) -> list[Message]:
        """What loading lost of the image file, and any step that cannot take such an image."""
        path, image = sample['img_path'], np.atleast_3d(loaded['img'])
        faults = [] if self._has(LoadImage) else image_loading.loading_faults(path, image)
        if (image.dtype, image.shape[2]) not in self._kinds:
            self._kinds[image.dtype, image.shape[2]] = path
            faults += image_loading.step_faults(self.later_steps, large_images.cut(loaded))
        if not self._has(ScaleIntensity) and image.dtype != np.uint8:
            self._span = max(self._span, float(np.ptp(np.nan_to_num(image.astype(float)))))
        return faults

    def model_faults(self, model: dict) -> list[Message]:
        """Whether the images that `image_faults` has seen suit the model."""
        bands = {count: path for (_, count), path in self._kinds.items()}
        if len(bands) > 1:
            found = ', '.join(f'{count} in {path}' for count, path in bands.items())
            cure = Message('Choose some with ', Option('bands', owner='LoadImage'), '.')
            return [Message(f'The images differ in their bands: {found}. ', cure)]
        faults = [fault for count in bands for fault in image_loading.band_faults(count, model)]
        return faults + image_loading.range_faults(self._span, model)

    def read(self, sample: dict) -> dict:
        """The sample with `img` and `gt_seg_map`. A `ScribbleError` names the file."""
        return self._read(sample, self.load)

    def read_lightly(self, sample: dict) -> dict:
        """As `read`, but of a very large image our own loader gives only a part."""
        return self._read(sample, partial(large_images.load_or_cut, self.load.transforms))

    def _read(self, sample: dict, load: Callable[[dict], dict]) -> dict:
        check_limit(sample['img_path'])
        try:
            loaded = load(dict(sample, seg_fields=[]))
        except Exception as error:  # mmcv's loaders fail in many ways, rarely naming the file
            image, message = sample['img_path'], message_of(error)
            if not self._has(LoadImage) and image_loading.needs_our_loader(image):
                message = Message(f"mmseg's loader cannot read it. {CURE}", path=image)
            elif not message.path:
                cure = 'it or its labels cannot be read; replace the file: '
                message = Message(cure, message, path=image)
            raise ScribbleError(message) from error
        labels = loaded['gt_seg_map']
        if labels.shape != loaded['img'].shape[:2]:
            raise ScribbleError(
                f"its shape is {labels.shape}, but its image's is "
                f'{loaded["img"].shape[:2]}. Resize it, or read colour masks with ScribbleDataset.',
                path=sample['seg_map_path'],
            )
        return loaded
