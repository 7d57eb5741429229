"""Measuring a training set, and telling whether a config's resizing loses its detail."""

from __future__ import annotations

import contextlib
import math
import re
from typing import Any, Iterator, NamedTuple, Sequence

import numpy as np
from mmseg.registry import TRANSFORMS

from ..data import UNLABELLED, ScribbleError
from ..data.boxes.detail import BoxFacts, measure_boxes
from ..data.errors import first_few, noting
from ..data.imageio.suffixes import VOLUME_SUFFIXES, format_of
from ..data.inspection.detail import Detail, SetFacts, measure_set
from ..datasets.box_dataset import BoxDataset
from ..datasets.transforms.boxes import IMAGES
from ..datasets.transforms.loading import FULL_MASK
from ..utils.configs import inference_pipeline, kind_of, leaf_datasets
from .augmentation import Findings, loaded_samples, seeded, single_steps
from .dataset import Survey

_SAMPLES, _MOST_PIXELS = 32, 100e6
_LOST, _MERGED = 2, 1.5  # pixels: a narrower structure fades, and nearer strokes touch
_SHRUNK = 0.8  # above this scale, what is lost was hardly there
_FAULTY_SHARE = 0.5  # of the classes
_ALIKE, _OTHER_UNIT = 1.02, 10  # ratios of two spacings
_HOLLOW_WIDTH = 5  # pixels that are assumed for an object which does not fill its box


class Measured(NamedTuple):
    facts: SetFacts
    frames: list[dict]  # of each measured sample, what resizing depends on


def measure(survey: Survey) -> Measured:
    """On samples that are the same in every run. Broken files are passed over, unless all are."""
    frames: list[dict] = []

    def arrays() -> Iterator[tuple]:
        for sample in loaded_samples(survey, _SAMPLES, _MOST_PIXELS):
            size = tuple(sample.get('ori_shape') or sample['gt_seg_map'].shape)  # of the whole
            frames.append(dict(img_shape=size, spacing=sample.get('spacing')))
            labels = sample['gt_seg_map']
            # In a full mask all classes touch, and no outline lies beside the labels.
            yield (
                sample['img'],
                np.full_like(labels, UNLABELLED) if FULL_MASK in sample else labels,
                size,
            )

    with seeded(0), noting([]):  # the files' warnings are for those who read them all
        facts = measure_set(arrays())
    if facts is None:
        if survey.samples:
            survey.read(survey.samples[0])  # for its own error
        raise ScribbleError('No sample of the training set can be read. Check the paths.')
    boxes = box_facts(survey)
    for label, side in boxes.widths.items() if boxes else ():
        gap, width = facts.details.get(label, (math.inf, math.inf))
        if width == math.inf:
            facts.details[label] = Detail(gap, _HOLLOW_WIDTH if boxes and boxes.hollow else side)
    return Measured(facts, frames)


def box_facts(survey: Survey) -> BoxFacts | None:
    """On the samples of `measure`, but for very large ones. None for a set without boxes."""
    if not isinstance(survey.dataset, BoxDataset):
        return None
    with seeded(0), noting([]):
        return measure_boxes(
            (sample['img'], sample[IMAGES][0].boxes)
            for sample in loaded_samples(survey, _SAMPLES, _MOST_PIXELS)
            if IMAGES in sample and sample[IMAGES][0].size == sample['img'].shape[:2]
        )


def _spacings(survey: Survey) -> Iterator[Any]:
    """Of scans alone. A TIFF's resolution is too often that of a screen or a printer."""
    loader = survey.dataset.loader
    for path, sliced in {s['img_path']: 'slice' in s for s in survey.samples}.items():
        yield loader.open(path, sliced).spacing if format_of(path) in VOLUME_SUFFIXES else None


def typical_spacing(surveys: Sequence[Survey]) -> float | None:
    """The first set's median side of a pixel, if all files state theirs and they differ."""
    stated = [list(_spacings(survey)) for survey in surveys]
    if not all(map(all, stated)):
        return None
    sides = [np.array([(each.rows, each.columns) for each in own]) for own in stated]
    ratio = np.concatenate(sides).max() / np.concatenate(sides).min()
    return float(np.median(sides[0].min(1))) if _ALIKE < ratio < _OTHER_UNIT else None


def _scale(steps: Sequence[dict], frame: dict) -> float:
    """By how much these transforms enlarge such an image. Crops matter to a later resize."""
    shape, scale = frame['img_shape'], 1.0
    sample = dict(frame, img=np.zeros((*shape, 3), np.uint8), ori_shape=shape)
    sample.update(gt_seg_map=np.full(shape, UNLABELLED, np.uint8), seg_fields=['gt_seg_map'])
    for step in single_steps(steps):
        kind = kind_of(step['transforms'][0] if kind_of(step) == 'Albu' else step)
        before, resizes = math.prod(sample['img'].shape[:2]), re.search('Resize(?!d)|MaxSize', kind)
        if resizes or 'Crop' in kind:
            sample = TRANSFORMS.build(step)(sample)
        if resizes:
            scale *= math.sqrt(math.prod(sample['img'].shape[:2]) / before)
        elif kind == 'ScribbleAffineCrop':
            scale *= np.mean(step.get('ratio_range', 1))
    return scale


def _least_scale(pipelines: dict[str, Sequence[dict]], frames: list[dict]) -> tuple[float, str]:
    scales = [(math.inf, '')]
    for name, steps in pipelines.items():
        # Any library may be behind a step, and `check_augmentation` reports one that fails.
        with seeded(0), contextlib.suppress(Exception):
            scales.append((float(np.median([_scale(steps, frame) for frame in frames])), name))
    return min(scales, key=lambda each: each[0])


def _lost_detail(survey: Survey, pipelines: dict[str, Sequence[dict]], findings: Findings) -> None:
    facts, frames = measure(survey)
    scale, pipeline = _least_scale(pipelines, frames)
    classes = survey.dataset.metainfo['classes']
    details = {classes[n]: detail for n, detail in facts.details.items() if n < len(classes)}
    thin = {name: each.width for name, each in details.items() if each.width * scale < _LOST}
    near = {name: each.gap for name, each in details.items() if each.gap * scale < _MERGED}
    if scale > _SHRUNK or not (thin or near):
        return
    names, size = first_few(map(repr, thin or near)), min((thin or near).values())
    loss = f'loses {names}, only about {size:.1f} pixels wide'
    if not thin:
        loss = f'merges the strokes of {names} with those of other classes, {size:.1f} pixels away'
    enough = min(math.ceil(10 * _LOST / min([*thin.values(), *near.values()])) / 10 + 0.1, 1)
    (findings.faults if len(thin) >= _FAULTY_SHARE * len(classes) else findings.notes).append(
        f'The {pipeline} pipeline shrinks the images to a scale of {scale:.2g}, which {loss}. '
        f'Resize to a scale of {enough:.1g} or more in each pipeline, or let '
        '`softsl init --images` choose, with no base config or --scale.'
    )


def check_scale(config: Any, surveys: Sequence[Survey]) -> Findings:
    """What a config's resizing loses of the detail in its training datasets, given in their order.

    It is a fault if half of the classes or more become too thin to see, and otherwise a note.
    """
    findings, testing = Findings([], []), {}
    with contextlib.suppress(ValueError):  # it need not have such a pipeline
        testing['test'] = inference_pipeline(config)
    for leaf, survey in zip(leaf_datasets(config['train_dataloader']['dataset']), surveys):
        with contextlib.suppress(ScribbleError):  # a broken file is no fault of the pipeline's
            _lost_detail(survey, dict(training=leaf.transforms, **testing), findings)
    return findings
