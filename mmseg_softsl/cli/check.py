"""Read a config's training set as the Runner would, and report what it holds and what is wrong."""

from __future__ import annotations

import argparse
import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..data import UNLABELLED, Reader, ScribbleError
from ..data.imageio.images import image_size
from ..data.inspection.report import Audit
from ..data.inspection.value_counts import ValueCounts
from ..data.reader import exif_orientation
from .flags import add_config, load_config
from .jobs import noting, progress, report_faults, report_notes

if TYPE_CHECKING:
    from ..checks.dataset import Survey


def define(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        '--pictures', type=Path, metavar='DIR', help='draw some samples there, with a legend'
    )


def _reader_of(dataset: Any) -> Reader:
    """For one of mmseg's own data sets, a reader that gives values the meaning that it does."""
    if hasattr(dataset, 'reader'):
        return dataset.reader
    classes = (dataset.METAINFO if dataset.label_map else dataset.metainfo)['classes']
    return Reader(list(classes)[:UNLABELLED], reduce_zero_label=dataset.reduce_zero_label)


def _examine_pairs(survey: Survey, audit: Audit) -> None:
    advice = survey.pairs.advice() if survey.pairs else ''
    cure = advice or "Add one, or set unscribbled='skip'."
    if getattr(survey.dataset, 'unscribbled', None) == 'skip' and survey.samples:
        audit.notes += [advice] * bool(advice)
        audit.notes += [f'{path}: it has no scribble file.' for path in survey.unscribbled]
    else:
        if not survey.samples and not advice:
            cure = 'Name the labels after their images, and check seg_map_path.'
        audit.faults += [f'{path}: no scribble file. {cure}' for path in survey.unscribbled]
    if survey.samples or not advice:
        told = set(survey.unscribbled)
        orphans = [source for source in survey.orphans if source.path not in told]
        audit.notes += [f'{source.path}: {source.name} matches no image.' for source in orphans]


def _examine_sample(survey: Survey, sample: dict, audit: Audit) -> None:
    name = sample['seg_map_path']
    if sample.get('scribble_entry'):
        name += f' (image {sample["scribble_entry"]})'
    try:
        loaded = survey.read(sample)
    except ValueError as error:
        audit.faults.append(str(error).replace(f'{sample["seg_map_path"]}: ', f'{name}: ', 1))
        return
    audit.add(name, loaded['gt_seg_map'])
    audit.faults += survey.image_faults(sample, loaded)
    with contextlib.suppress(OSError, ScribbleError):  # a form that Pillow does not read
        image_size(sample['img_path'])  # which guards the limit
        if exif_orientation(sample['img_path']) > 1:
            audit.notes.append(
                f'{sample["img_path"]}: its EXIF tag turns it. The labels must fit it upright.'
            )


def _examine(survey: Survey, value_counts: ValueCounts, audit: Audit) -> None:
    _examine_pairs(survey, audit)
    audit.faults += survey.faults
    for sample in progress(survey.samples, len(survey.samples), 'Reading'):
        _examine_sample(survey, sample, audit)
    if survey.pairs:
        files = [(source.path, source.entry) for _, source in survey.pairs.matched]
    else:
        files = [(Path(sample['seg_map_path']), None) for sample in survey.samples]
    for file in progress(files, len(files), 'Counting values'):
        value_counts.add(*file)


def _stored_as(name: str | None, all_counts: list[ValueCounts]) -> str:
    """What the files hold for the class of this name, or with None, for unlabelled pixels."""
    found = [value for value_counts in all_counts for value in value_counts.stored_as(name)]
    found = list(dict.fromkeys(found))
    return ', '.join(found[:6]) + ', …' * (len(found) > 6)


def _print_table(audit: Audit, all_counts: list[ValueCounts]) -> None:
    from prettytable import PrettyTable

    forms = ' and '.join(
        dict.fromkeys(form for value_counts in all_counts for form in value_counts.forms)
    )
    print(
        f'{audit.count} images, {audit.labelled_share:.2%} of the pixels labelled'
        + f', from {forms}' * bool(forms)
    )
    table = PrettyTable(['class', 'name', 'pixels', 'images', 'stored as'], align='r')
    for number, name in [*enumerate(audit.classes), (UNLABELLED, None)]:
        counts = audit.pixels[number], audit.images[number]
        table.add_row([number, name or 'unlabelled', *counts, _stored_as(name, all_counts)])
    print(table)


def _head_faults(model: dict, classes: int) -> list[str]:
    heads = model.get('decode_head', [])
    return [
        f'The head has num_classes={head["num_classes"]} and the data set {classes} classes. Make '
        'them agree.'
        for head in (heads if isinstance(heads, list) else [heads])
        if head.get('num_classes', classes) != classes
    ]


def run(args: argparse.Namespace) -> int:
    from ..checks.augmentation import check_augmentation
    from ..checks.dataset import Survey
    from ..utils.configs import leaf_configs

    config = load_config(args)
    doubts: list[str] = []
    with noting(doubts):
        surveys = [Survey(leaf) for leaf in leaf_configs(config.train_dataloader.dataset)]
        dataset = surveys[0].dataset
        audit = Audit(dataset.metainfo['classes'], dataset.reduce_zero_label, _reader_of(dataset))
        all_counts = [
            audit.value_counts,
            *(ValueCounts(_reader_of(each.dataset)) for each in surveys[1:]),
        ]
        for survey, value_counts in zip(surveys, all_counts):
            _examine(survey, value_counts, audit)
    audit.conclude(all_counts[1:])
    if not hasattr(dataset, 'reader') and any(
        option in fault
        for fault in audit.faults
        for option in ('values=', 'unlabelled=', 'raw_ids=')
    ):
        audit.faults[-1] += ' (That takes ScribbleDataset, which `softsl init` sets up.)'

    model = config.get('model', {})
    faults = _head_faults(model, len(audit.classes))
    faults += [fault for survey in surveys for fault in survey.model_faults(model)]
    notes: list[str] = []
    with noting([]):  # each has been noted above
        if audit.count and not audit.faults:
            losses, notes = check_augmentation(config.train_dataloader.dataset)
            faults += losses
        _print_table(audit, all_counts)
        if args.pictures:
            from .gallery import draw_samples

            count = draw_samples(surveys, all_counts, args.pictures)
            print(f'Drew {count} samples in {args.pictures}.')
    report_notes(notes + (doubts if not audit.misread else []) + audit.notes)
    if not audit.faults + faults:
        print('No faults.')
    return report_faults(audit.faults + faults)
