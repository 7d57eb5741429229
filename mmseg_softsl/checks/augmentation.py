"""Running a training pipeline on some samples, to see what each transform does to strokes.

A step may crop a stroke away, but not erase one that it shows. To tell which, the step runs again
with the same random numbers on a *chart*: an image whose pixels hold their own coordinates.
"""

from __future__ import annotations

import copy
import random
from collections import Counter
from contextlib import contextmanager
from typing import Any, Iterator, NamedTuple

import cv2
import numpy as np
from mmseg.registry import TRANSFORMS

from ..config_gen.from_stock import SCRIBBLE_STEPS
from ..data import UNLABELLED
from ..data.regions import regions
from ..utils.configs import kind_of, leaf_datasets
from . import large_images
from .dataset import Survey

SAMPLES = 16
_MOST_PIXELS = 30e6  # over all samples, so that large photos take no longer than small ones
_FAULTY_SHARE = 0.1
_MARK = -1000.0  # in a chart's third band; no step fills with it


class Findings(NamedTuple):
    faults: list[str]
    notes: list[str]


class _Step(NamedTuple):
    name: str
    cure: str
    run: Any


def _built(config: dict) -> _Step:
    kind = name = kind_of(config)
    cure = 'Replace it by a transform that keeps strokes (see docs/architectures.md).'
    if kind in ('RandomResize', 'RandomChoiceResize'):
        kind = kind_of(dict(type=config.get('resize_type', 'Resize')))
    if kind == 'Albu':
        name += f"'s {kind_of(config['transforms'][0])}"
    elif kind in SCRIBBLE_STEPS:
        cure = f"Set {'type' if kind == name else 'resize_type'}='{SCRIBBLE_STEPS[kind]}'."
    elif kind in (*SCRIBBLE_STEPS.values(), 'ScribbleAffineCrop', 'ResizeToSpacing'):
        cure = 'Strokes of two classes meet in one pixel there: shrink the images less.'
    return _Step(name, cure, TRANSFORMS.build(config))


def single_steps(steps: Any) -> Iterator[dict]:
    """One way through the wrappers, with every optional step taken."""
    if isinstance(steps, (list, tuple)):
        for step in steps:
            yield from single_steps(step)
    elif kind_of(steps) == 'RandomChoice':
        yield from single_steps(random.choice(steps['transforms']))
    elif kind_of(steps) in ('Compose', 'RandomApply'):
        yield from single_steps(steps['transforms'])
    elif kind_of(steps) == 'Albu':
        yield from ({**steps, 'transforms': [each]} for each in steps['transforms'])
    elif not kind_of(steps).startswith(('Load', 'Pack')):
        yield steps


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    states = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


def _run(step: Any, sample: dict, seed: int) -> dict | None:
    sample = {
        k: copy.copy(v) if isinstance(v, (np.ndarray, list)) else v for k, v in sample.items()
    }
    if hasattr(step, 'get_indices'):  # a mosaic, whose other tiles stay blank
        blank = dict(
            img=np.zeros_like(sample['img']),
            gt_seg_map=np.full_like(sample['gt_seg_map'], UNLABELLED),
        )
        sample['mix_results'] = [{**sample, **blank}] * 3
    with seeded(seed):
        return copy.deepcopy(step)(sample)  # a copy, for steps with a generator of their own


def _chart(shape: tuple[int, ...]) -> np.ndarray:
    return np.dstack([*np.indices(shape, np.float32), np.full(shape, _MARK, np.float32)])


def _eroded(mask: np.ndarray, margin: int) -> np.ndarray:
    return cv2.erode(np.uint8(mask), np.ones((2 * margin + 1,) * 2, np.uint8), borderValue=0) > 0


def _compare(before: np.ndarray, after: np.ndarray, chart: np.ndarray) -> Counter:
    """Count the strokes that a step shows, those that it erased, and whether it invented labels."""
    shown = np.abs(chart[..., 2] - _MARK) < 0.01
    labelled = after != UNLABELLED
    filled = cv2.erode(np.uint8(np.abs(chart[..., 2] - _MARK) > 999), np.ones((3, 3), np.uint8))
    invented = (labelled & (filled > 0)).any() or not np.isin(after[labelled], before).all()
    inside = _eroded(shown, 2)
    if not inside.any():
        return Counter(invented=int(invented))
    spacing = max(
        np.median(np.abs(np.diff(chart[..., :2], axis=axis, append=0))[inside].sum(1))
        for axis in (0, 1)
    )
    reach = int(np.ceil(spacing))
    # A margin keeps out the strokes that a crop's edge may or may not have caught. It must exceed
    # the reach of `sources`, also along a diagonal.
    inside = _eroded(shown, int((2 * reach + 1) / max(spacing, 0.01)))

    def sources(pixels: np.ndarray) -> np.ndarray:
        """The pixels of `before` that these stand for."""
        marks, side = np.zeros(before.shape, np.uint8), 2 * reach + 1
        places = np.rint(chart[pixels][:, :2]).astype(int).clip(0, np.array(before.shape) - 1)
        marks[tuple(places.T)] = 1
        return cv2.dilate(marks, np.ones((side, side), np.uint8)) > 0

    in_view = sources(inside)
    strokes = [s for s in regions(before) if in_view[s.box][s.mask].any()]
    kept = {label: sources(shown & (after == label)) for label in {s.label for s in strokes}}
    lost = sum(not kept[s.label][s.box][s.mask].any() for s in strokes)
    return Counter(shown=len(strokes), lost=lost, invented=int(invented))


def _follow(sample: dict, steps: list, tallies: dict[tuple[str, str], Counter]) -> None:
    """Take one sample through the steps. A step that cannot is named in a ValueError."""
    for config in single_steps(steps):
        seed, before = random.getrandbits(32), sample['gt_seg_map']
        try:
            step = _built(config)
            result = _run(step.run, sample, seed)
        except Exception as error:  # any library may be behind a step
            raise ValueError(
                f'{kind_of(config)} fails on {sample["img_path"]} ({type(error).__name__}: '
                f'{str(error).strip()}). Remove that transform, or correct its options.'
            ) from error
        if result is None or 'gt_seg_map' not in result or 'img' not in result:
            return
        after = result['gt_seg_map']
        if after.shape != result['img'].shape[:2]:
            raise ValueError(
                f'{step.name} gives the labels another size than the image. Remove it.'
            )
        if not np.array_equal(before, after):
            charted = _run(step.run, {**sample, 'img': _chart(before.shape)}, seed)
            if charted is not None and charted['img'].shape == (*after.shape, 3):
                tally = tallies.setdefault((step.name, step.cure), Counter())
                tally.update(_compare(before, after, charted['img']))
        sample = result


def loaded_samples(survey: Survey, count: int, most_pixels: float) -> Iterator[dict]:
    """So many random ones, or fewer if they are large. Of a very large image, a part."""
    pixels = 0
    for sample in random.sample(survey.samples, min(count, len(survey.samples))):
        try:
            sample = large_images.cut(survey.read_lightly(sample))
        except ValueError:
            continue  # a broken file is no fault of the pipeline's
        pixels += sample.pop(large_images.ALL_LABELS, sample['gt_seg_map']).size
        yield sample
        if pixels > most_pixels:
            return


def check_augmentation(dataset: dict, samples: int = SAMPLES) -> Findings:
    """What a training set's config does to the strokes of so many samples of each dataset."""
    findings = Findings([], [])
    tallies: dict[tuple[str, str], Counter] = {}
    with seeded(0):
        for source, steps in leaf_datasets(dataset):
            try:
                for sample in loaded_samples(Survey(source), samples, _MOST_PIXELS):
                    _follow(sample, steps, tallies)
            except ValueError as error:
                findings.faults.append(str(error))
    for (name, cure), tally in tallies.items():
        if tally['invented']:
            if name != 'RandomRotFlip':  # the others have an option for it
                cure = f'Make it fill the labels with {UNLABELLED}.'
            findings.faults.append(f'{name} writes labels that nobody drew. {cure}')
        elif tally['lost']:
            serious = tally['lost'] > _FAULTY_SHARE * tally['shown']
            (findings.faults if serious else findings.notes).append(
                f'{name} lost {tally["lost"]} of {tally["shown"]} strokes in a trial run. {cure}'
            )
    return findings
