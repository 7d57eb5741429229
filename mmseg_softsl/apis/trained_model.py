"""A checkpoint, with all that its config says about reading images and naming classes."""

from __future__ import annotations

import contextlib
import os
import re
from collections import OrderedDict
from functools import cached_property
from pathlib import Path
from typing import Any, ContextManager, Iterator

import cv2
import numpy as np
import torch
from mmengine.dataset import Compose
from mmengine.device import get_device
from mmengine.model import revert_sync_batchnorm
from mmengine.runner import load_state_dict
from mmseg.models.backbones import VisionTransformer
from mmseg.registry import DATASETS, MODELS
from torch import Tensor, nn

from ..core.options import require_number
from ..data import UNLABELLED, Reader, ScribbleError, pictures
from ..data.errors import Message, Option, message_of, noting, warn
from ..data.imageio.suffixes import suffix_of
from ..data.imageio.volumes import header_of
from ..data.names import find_class
from ..data.outputs import fingerprint
from ..data.training_record import check_classes, point_use_in, record_in
from ..datasets.training_frame import TrainingFrame
from ..datasets.transforms.loading import is_loading
from ..engine.checkpoints import non_finite, read_checkpoint
from ..engine.feature_cache import fused_attention
from ..utils.config_files import load_config
from ..utils.configs import inference_pipeline, leaf_configs


def first_line(error: BaseException) -> str:
    """Enough of another package's error to quote."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0][:200].rstrip('.: ')


@contextlib.contextmanager
def noting_about_files(notes: list[Message]) -> Iterator[None]:
    """While a model loads: keep the warnings about its files, and not mmseg's about its layers."""
    raised: list[Message] = []
    with noting(raised):
        yield
    notes += [note for note in raised if note.path]


@contextlib.contextmanager
def noting_faults(faults: list[Message], image: Path) -> Iterator[None]:
    """Within it any error is listed for this image, so that one bad file never stops the rest."""
    try:
        yield
    except (ValueError, OSError) as error:
        faults.append(message_of(error).about(image))
    except Exception as error:  # a pipeline runs any library's code, and the user's own
        fault = f'it could not be done ({type(error).__name__}: {first_line(error)}).'
        faults.append(Message(f'{fault} Leave it out, or check the pipeline.', path=image))


def require_finite(total: float, path: Any) -> None:
    """For the sum of a model's outputs. NaN would otherwise be written as class 0."""
    if not np.isfinite(total):
        raise ScribbleError(
            "the model's output on it is not finite. If it has NaN or huge values, load it with "
            "dict(type='LoadImage') and dict(type='ScaleIntensity'). Otherwise the training has "
            'diverged: use an earlier checkpoint.',
            path=path,
        )


def _load_weights(model: nn.Module, checkpoint: Path) -> dict:
    """Returns the checkpoint's `meta`. It has all the weights, so none is downloaded."""
    content = read_checkpoint(checkpoint)
    try:
        stored = content.get('state_dict', content)
        # A checkpoint of several processes may have the wrapper's prefix.
        weights: Any = OrderedDict((re.sub(r'^module\.', '', k), v) for k, v in stored.items())
        vars(weights).update(getattr(stored, '__dict__', {}))  # the versions of the layers
        load_state_dict(model, weights, strict=True)
    except Exception as error:  # a model's own code runs here
        fault = (
            f'it is no checkpoint of this model ({first_line(error)}). Give the config that it was '
            'trained with, which mmseg saves beside it.'
        )
        raise ValueError(Message(fault, path=checkpoint)) from error
    infinite = non_finite(dict(model.named_parameters()))  # a buffer may be so on purpose
    if infinite:
        raise ScribbleError(
            f'its weights are infinite ({infinite[0]}), so its training diverged. Use an earlier '
            'checkpoint, or train again with a lower learning rate.',
            path=checkpoint,
        )
    return content.get('meta', {})


def training_sets(config: Any) -> Iterator[Any]:
    """The datasets that a config trains on, without their pipelines. They list no file yet."""
    loader = config.get('train_dataloader')
    for leaf in filter(None, leaf_configs(loader.dataset) if loader else ()):
        # Some of mmseg's datasets assert that their folders exist, as they need not here.
        with contextlib.suppress(AssertionError):
            yield DATASETS.build({**leaf, 'pipeline': [], 'lazy_init': True})


def _usable(device: str) -> str:
    try:
        torch.zeros(1, device=device)
    except (RuntimeError, AssertionError) as error:
        reason = f' cannot be used ({first_line(error)}). Try '
        fault = Message(Option('device', device), reason, Option('device', 'cpu'), '.')
        raise ValueError(fault) from error
    return device


class TrainedModel:
    """The model in evaluation mode, on a GPU if there is one, and its test pipeline.

    Args:
        scale: A factor to resize every image by, in place of the pipeline's own resizing.
        ignore_record: Leave images unchecked and unchanged by the checkpoint's training record.
    """

    def __init__(
        self,
        config: Any,
        checkpoint: str | os.PathLike,
        device: str | None = None,
        *,
        scale: float | None = None,
        ignore_record: bool = False,
    ) -> None:
        if scale is not None:
            require_number('scale', scale, positive=True)
        config = load_config(config)  # a copy, as building a model changes it
        self.config, self.checkpoint = config, Path(checkpoint)
        self.pipeline, device = inference_pipeline(config), _usable(device or get_device())
        model = revert_sync_batchnorm(MODELS.build(config.model))
        content = dict(meta=_load_weights(model, self.checkpoint))
        self._recorded, self.record = content['meta'].get('dataset_meta') or {}, record_in(content)
        self.point_use = point_use_in(content)
        check_classes(content, self._configured_classes(), self.checkpoint)
        self.model = model.to(device).eval()
        self.num_classes = max(model.num_classes, 2)
        steps = Compose(self.pipeline).transforms
        self.loading = [step for step in steps if is_loading(step)]
        self.prepare = Compose([step for step in steps if not is_loading(step)])
        self.frame = TrainingFrame(None if ignore_record else self.record, steps, scale)
        self._prepare_in_frame = Compose(self.frame.with_resize(self.prepare.transforms))
        self._frame_options = (scale, ignore_record) if scale or ignore_record else None

    def _configured_classes(self) -> list[str] | None:
        with contextlib.suppress(Exception):  # the training set's class need not be installed here
            return self.dataset.metainfo['classes']
        return None

    def running(self) -> ContextManager:
        """For forward passes. mmseg's ViT then builds no attention maps, which it would drop."""
        backbone: Any = getattr(self.model, 'backbone', None)
        is_vit = type(backbone) is VisionTransformer
        return fused_attention(backbone) if is_vit else contextlib.nullcontext()

    def stamp(self, settings: object) -> str:
        """For results that depend on this model and these settings."""
        stamp = fingerprint(settings, self.checkpoint)
        # These options count only if they are set, so that stamps made without them stay valid.
        return fingerprint((stamp, self._frame_options)) if self._frame_options else stamp

    def seen(self, loaded: dict) -> Tensor:
        """C×h×w: a loaded image as the network gets it in testing, before it is normalised."""
        labels = 'gt_seg_map', 'seg_fields', *loaded.get('seg_fields', ())
        with self.preparing(loaded):
            sample = {key: value for key, value in loaded.items() if key not in labels}
            return self._prepare_in_frame(sample)['inputs']

    @contextlib.contextmanager
    def preparing(self, loaded: dict) -> Iterator[None]:
        """Within it, OpenCV's refusal to resize an image to nothing names the file."""
        try:
            yield
        except cv2.error as error:
            height, width = loaded['ori_shape'][:2]
            raise ScribbleError(
                f'the test pipeline cannot resize its {width}×{height} pixels. Leave it out, or '
                'keep its size with ',
                Option('scale', 1),
                '.',
                path=loaded.get('img_path'),
            ) from error

    @cached_property
    def bands(self) -> int | None:
        """How many the network takes, where that can be told."""
        mean = getattr(self.model.data_preprocessor, 'mean', ())
        if len(mean) > 1:
            return len(mean)
        stems = (m.in_channels for m in self.model.modules() if isinstance(m, nn.Conv2d))
        return next(stems, None)

    @cached_property
    def dataset(self) -> Any:
        """The training set, without its files. None if the config has none."""
        return next(training_sets(self.config), None)

    def _by_class(self, name: str) -> list | None:
        recorded = self._recorded.get(name)
        if recorded is None and self.dataset is not None:
            recorded = self.dataset.metainfo.get(name)
        fits = recorded is not None and len(recorded) == self.num_classes
        return np.asarray(recorded).tolist() if fits else None

    @cached_property
    def classes(self) -> list[str]:
        return self._by_class('classes') or list(map(str, range(self.num_classes)))

    @cached_property
    def palette(self) -> list:
        return self._by_class('palette') or pictures.distinct_colours(self.num_classes)

    @cached_property
    def stored_values(self) -> np.ndarray:
        """For each of the 256 values of a mask, the number or colour of the training labels."""
        if self.dataset is None:
            cure = ' needs the training set in the config, which says how its labels are stored.'
            raise ValueError(Message(Option('stored_values', True), cure))
        reader = getattr(self.dataset, 'reader', None)
        reader = reader or Reader(reduce_zero_label=self.dataset.reduce_zero_label)
        numbers = np.arange(256, dtype=np.uint8)
        for stored, number in (self.dataset.label_map or {}).items():  # of a choice of classes
            if number != UNLABELLED:
                numbers[number] = stored
        if reader.palette and reader.values is None:
            colours = np.full((256, 3), UNLABELLED, np.uint8)
            colours[: len(reader.palette)] = reader.palette
            colours[UNLABELLED] = reader.unlabelled
            return colours[numbers]
        if reader.unlabelled == 0 and not (reader.values or reader.reduce_zero_label):
            return self._segment_values(reader.classes)[numbers]
        return reader.as_stored(numbers)

    def _segment_values(self, classes: Any) -> np.ndarray:
        """3D Slicer's files are read by their segments' names, so only they know the numbers."""
        try:
            paths = [source.path for _, source in self.dataset.find_pairs().matched]
        except FileNotFoundError as error:
            needs = Option('stored_values', True), ' needs to read the training labels. '
            raise FileNotFoundError(Message(*needs, message_of(error))) from None
        found = {
            (find_class(segment.name, classes), segment.value or 1)
            for path in paths
            if suffix_of(path) == '.nrrd'
            for segment in header_of(path, labels=True).segments
        }
        pairs = {(number, value) for number, value in found if number is not None}
        if not len(pairs) == len(dict(pairs)) == len({value for _, value in pairs}):
            warn('The training labels give a class no one value, so the classes count from 1.')
            pairs = set(enumerate(range(1, len(classes) + 1)))
        values = np.arange(256)
        if pairs:
            values[: len(classes)] = [dict(pairs).get(n, 0) for n in range(len(classes))]
        return values.astype(np.min_scalar_type(values.max()))
