"""`check`: read a config's training set as the Runner would, and find its errors."""

from __future__ import annotations

import contextlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from .. import compat
from ..checks import large_images
from ..checks.augmentation import check_augmentation
from ..checks.boxes import BoxCounts, box_faults, suitability
from ..checks.dataset import Survey
from ..checks.scale import box_facts, check_scale
from ..data import UNLABELLED, Reader, ScribbleError
from ..data.errors import Message, Option, message_of, noting, place_of
from ..data.imageio.images import image_size
from ..data.inspection.report import Audit
from ..data.inspection.shape_counts import without_shape_warnings
from ..data.inspection.value_counts import ValueCounts
from ..data.reader import READER_OPTIONS, exif_orientation
from ..utils.config_files import load_config
from ..utils.configs import leaf_configs
from ..utils.progress import progress


class LabelCount(NamedTuple):
    number: int  # 255 for the unlabelled pixels
    name: str
    pixels: int
    images: int  # that have such pixels
    stored_as: list[str]  # the numbers, colours or names that the files hold for it


@dataclass
class CheckResult:
    """What `check` found. A message about one file has that file as its `path`."""

    errors: list[Message]  # these would spoil training
    notes: list[Message]  # these are worth a look
    images: int  # or slices, of volumes
    labelled_share: float  # of all pixels
    classes: list[LabelCount]
    unlabelled: LabelCount
    formats: list[str]
    shapes: list[str]  # how many shapes of each kind were drawn, in words
    pictures: int  # how many were drawn
    boxes: list[int] = field(default_factory=list)  # how many each class has

    @property
    def ok(self) -> bool:
        return not self.errors


@compat.without_noise()
def check(
    config: Any, *, pictures: str | os.PathLike | None = None, cfg_options: dict | None = None
) -> CheckResult:
    """Read a config's training set as the Runner would, and return its contents and errors.

    Args:
        config: A config file, the name of a shipped one, or a `Config`.
        pictures: A folder to draw up to eight samples in, as loaded and after the pipeline.
        cfg_options: Settings to override, such as `{'train_dataloader.dataset.unlabelled': 0}`.
    """
    config = load_config(config, cfg_options)
    if not config.get('train_dataloader'):
        raise ValueError('The config has no train_dataloader. `init` writes one that has.')
    warned: list[Message] = []
    with noting(warned):
        surveys = [Survey(leaf) for leaf in leaf_configs(config.train_dataloader.dataset)]
        boxes = BoxCounts()
        audit, all_counts = _read_all(surveys, boxes)

    model = config.get('model', {})
    faults = _head_faults(model, len(audit.classes))
    faults += [fault for survey in surveys for fault in survey.model_faults(model)]
    faults += box_faults(config, surveys)
    notes: list[str] = []
    drawn = 0
    with noting([]):  # each has been noted above
        if audit.count and not audit.faults:
            losses, notes = check_augmentation(config.train_dataloader.dataset)
            faults += losses
            losses, on_scale = check_scale(config, surveys)
            faults, notes = faults + losses, notes + on_scale
            notes += [note for survey in surveys for note in suitability(box_facts(survey))]
        if pictures:
            from ..checks.gallery import draw_samples  # which imports matplotlib

            drawn = draw_samples(surveys, all_counts, Path(pictures))
    if not audit.misread:  # else they follow from the misreading
        notes += without_shape_warnings(warned)
    return CheckResult(
        errors=[Message(each) for each in (*audit.faults, *faults)],
        notes=[Message(each) for each in (*audit.shape_counts.notes(), *notes, *audit.notes)],
        images=audit.count,
        labelled_share=audit.labelled_share,
        classes=[_count(audit, all_counts, *each) for each in enumerate(audit.classes)],
        unlabelled=_count(audit, all_counts, UNLABELLED, None),
        formats=list(dict.fromkeys(form for counts in all_counts for form in counts.forms)),
        shapes=[*audit.shape_counts.summary(), *boxes.summary()],
        pictures=drawn,
        boxes=[boxes.boxes[number] for number in range(len(audit.classes))],
    )


def _read_all(surveys: list[Survey], boxes: BoxCounts) -> tuple[Audit, list[ValueCounts]]:
    """The findings on all datasets together, and the stored values of each."""
    dataset = surveys[0].dataset
    audit = Audit(dataset.metainfo['classes'], dataset.reduce_zero_label, _reader_of(dataset))
    others = [ValueCounts(_reader_of(each.dataset)) for each in surveys[1:]]
    all_counts = [audit.value_counts, *others]
    for survey, value_counts in zip(surveys, all_counts):
        _examine(survey, value_counts, audit, boxes)
    audit.conclude(others, boxes.taught(surveys))
    advised = {option.name for fault in audit.faults for option in fault.options}
    if not hasattr(dataset, 'reader') and advised & set(READER_OPTIONS):
        hint = ' (That takes ScribbleDataset, which `softsl init` sets up.)'
        audit.faults[-1] = Message(audit.faults[-1], hint)
    return audit, all_counts


def _reader_of(dataset: Any) -> Reader:
    """For one of mmseg's own datasets, a reader that gives values the meaning that it does."""
    if hasattr(dataset, 'reader'):
        return dataset.reader
    classes = (dataset.METAINFO if dataset.label_map else dataset.metainfo)['classes']
    return Reader(list(classes)[:UNLABELLED], reduce_zero_label=dataset.reduce_zero_label)


def _examine_pairs(survey: Survey, audit: Audit) -> None:
    advice = survey.pairs.advice() if survey.pairs else Message()
    if getattr(survey.dataset, 'unscribbled', None) == 'skip' and survey.samples:
        if advice:
            audit.notes.append(advice)
        audit.notes += [Message('it has no scribble file.', path=p) for p in survey.unscribbled]
    else:
        cure = Message('Name the labels after their images, and check seg_map_path.')
        if survey.samples:
            cure = Message('Add one, or set ', Option('unscribbled', 'skip'), '.')
        audit.faults += [
            Message('no scribble file. ', advice or cure, path=path) for path in survey.unscribbled
        ]
    if survey.pairs and (survey.samples or not advice):
        audit.notes += survey.dataset.unused_files()


def _examine_sample(survey: Survey, sample: dict, audit: Audit, boxes: BoxCounts) -> None:
    path, entry = sample['seg_map_path'], sample.get('scribble_entry')
    try:
        loaded = survey.read_lightly(sample)
    except ValueError as error:
        audit.faults.append(message_of(error).about(path, entry))
        return
    labels = loaded.pop(large_images.ALL_LABELS, loaded['gt_seg_map'])
    audit.add(place_of(path, entry), labels, boxed=bool(sample.get('box_path')))
    boxes.add(loaded)
    if large_images.is_large(labels.shape):
        note = 'it is very large, so the pipeline was tried on a part of it.'
        audit.notes.append(Message(note, path=sample['img_path']))
    audit.faults += survey.image_faults(sample, loaded)
    with contextlib.suppress(OSError, ScribbleError):  # a form that Pillow does not read
        image_size(sample['img_path'])  # which guards the limit
        if exif_orientation(sample['img_path']) > 1:
            note = 'its EXIF tag turns it. The labels must fit it upright.'
            audit.notes.append(Message(note, path=sample['img_path']))


def _examine(survey: Survey, value_counts: ValueCounts, audit: Audit, boxes: BoxCounts) -> None:
    _examine_pairs(survey, audit)
    audit.faults += survey.faults
    for sample in progress(survey.samples, len(survey.samples), 'Reading'):
        _examine_sample(survey, sample, audit, boxes)
    pairs = survey.dataset.scribble_pairs(survey.pairs) if survey.pairs else []
    if survey.pairs:
        files = [(source.path, source.entry) for _, source in pairs]
    else:
        files = [(Path(sample['seg_map_path']), None) for sample in survey.samples]
    for file in progress(files, len(files), 'Counting values'):
        value_counts.add(*file)
    for image, source in pairs:
        audit.shape_counts.add(value_counts.reader, source.path, image, source.entry)


def _count(
    audit: Audit, all_counts: list[ValueCounts], number: int, name: str | None
) -> LabelCount:
    stored = dict.fromkeys(value for counts in all_counts for value in counts.stored_as(name))
    pixels, images = int(audit.pixels[number]), int(audit.images[number])
    return LabelCount(number, name or 'unlabelled', pixels, images, list(stored))


def _head_faults(model: dict, classes: int) -> list[str]:
    heads = model.get('decode_head', [])
    return [
        f'The head has num_classes={head["num_classes"]} and the dataset {classes} classes. Make '
        'them agree.'
        for head in (heads if isinstance(heads, list) else [heads])
        if head.get('num_classes', classes) != classes
    ]
