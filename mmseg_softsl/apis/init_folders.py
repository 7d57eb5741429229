"""`init` on a user's own folders: find what they hold, plan the training, and write both down."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Sequence

from mmengine.registry import init_default_scope

from ..checks import large_images, training_time
from ..checks.boxes import suitability
from ..checks.dataset import Survey
from ..checks.scale import box_facts, check_scale, measure, typical_spacing
from ..config_gen.from_folders import score_volumes, starter_config
from ..config_gen.init_options import OF_MASKS, OF_PLAN, InitOptions
from ..config_gen.source import config_folder, config_source, path_from
from ..config_gen.training_plan import CACHE_MB, TrainingPlan, TrainingSet, make_plan, planned_base
from ..config_gen.with_boxes import box_dataset
from ..config_gen.with_points import point_entries
from ..data import Reader, ScribbleError
from ..data.boxes.discovery import discover_boxes
from ..data.errors import ErrorKind, Message, Option, join, noting
from ..data.imageio.alignment import shared_axes
from ..data.imageio.image_stats import ImageFacts, measure_images
from ..data.imageio.suffixes import is_array_file
from ..data.imageio.volumes import header_of, is_volume, open_volume
from ..data.inspection.discovery import Discovery, discover
from ..data.pictures import distinct_colours
from ..utils.config_text import Code, plain
from ..utils.configs import kind_of

# The reader's options that hold for a set's masks as they do for its scribbles.
_SHARED = ('palette', 'raw_ids', 'reduce_zero_label', 'encoding', 'axes', 'skip')
_MASK_OPTIONS = {'seg_map_suffix': 'mask_suffix', **{name: f'mask_{name}' for name in OF_MASKS}}


class LabelFiles(NamedTuple):
    """The scribbles, the boxes, or the dense masks to validate on."""

    path: Path
    paired: int  # with an image
    format: str
    notes: list[Message]


@dataclass
class InitResult:
    """What `init` found and chose. Without a folder of images, only the first two are set."""

    config: Path  # the file that was written
    warnings: list[str] = field(default_factory=list)  # such as that resizing loses thin classes
    classes: list[str] = field(default_factory=list)
    images: ImageFacts | None = None
    scribbles: LabelFiles | None = None
    masks: LabelFiles | None = None
    notes: list[Message] = field(default_factory=list)  # on single files, such as unused ones
    plan: TrainingPlan | None = None  # None with a base config
    seconds: float | None = None  # that the plan should take on this machine, if it runs here
    boxes: LabelFiles | None = None


class _Folders(NamedTuple):
    images: Path
    labels: Path
    options: dict


def folder_source(task: InitOptions, base: dict, inherited: dict, result: InitResult) -> str:
    """The source that makes `base` train on the folders, in a file that inherits `inherited`.

    It fills in `result`, whose `config` says where that file will lie.
    """
    found, images = _inspect(task, result)
    classes, out = result.classes, result.config

    def dataset(images: Path, labels: Path, options: dict) -> dict:
        return dict(
            type='ScribbleDataset',
            data_root=Code('data_root'),
            data_prefix=dict(img_path=path_from(out, images), seg_map_path=path_from(out, labels)),
            metainfo=dict(classes=Code('classes'), palette=Code('palette')),
            **options,
        )

    labels = result.scribbles.path if result.scribbles else task.boxes
    train = dataset(task.images, labels, found.options)
    if task.boxes:
        partial = dict(partial_boxes=True) if task.partial_boxes else {}
        box_dataset(train, path_from(out, task.boxes), bool(result.scribbles), **partial)
    val = dataset(*_validation(task, found, result)) if task.masks else None
    config = starter_config(plain(base), classes, images, train, val)
    surveys, notes = _check_folders([train, val] if val else [train], config, classes, out)
    result.notes += [note for note in notes if note not in found.notes]
    boxes = box_facts(surveys[0])
    result.warnings += suitability(boxes)
    if boxes and boxes.hollow:
        train['box_fill'] = config['train_dataloader']['dataset']['box_fill'] = 0
    if not task.base:
        data = training_set(surveys, classes, images)
        result.plan = make_plan(data, **task.given(*OF_PLAN))
        train['cache_mb'] = CACHE_MB
        config = starter_config(planned_base(plain(base), result.plan), classes, images, train, val)
        if images.window and data.facts.most_pixels > large_images.MOST_PIXELS:
            result.warnings.append(_too_large_to_time(data))
        else:
            _time_plan(config, surveys, result)
    if task.base or task.scale:
        faults, doubts = check_scale(config, surveys)
        result.warnings += faults + doubts
    if val and surveys[1].has_volumes:
        score_volumes(config, classes)
    if task.points:
        config.update(point_entries(config, task.points, out, classes, task.images))
    header = dict(custom_imports=config.pop('custom_imports'), data_root=config_folder(out))
    palette = list(found.options.get('palette') or ())
    palette += distinct_colours(len(classes))[len(palette) :]
    header.update(classes=classes, palette=palette)
    return config_source(header, config, plain(inherited))


def _inspect(task: InitOptions, result: InitResult) -> tuple[Discovery, ImageFacts]:
    paths = task.images, task.scribbles, task.boxes, task.masks, task.val_images, task.points
    for path in filter(None, paths):
        if not path.exists():
            raise FileNotFoundError(f'{path} does not exist. Check the path.')
    given = dict(**task.suffixes, **task.reader, image_layout=task.layout)
    scribbles, drawn = task.scribbles, None
    if task.boxes:
        boxed = task.boxes, scribbles, task.background or (), task.box_suffix
        found, scribbles, drawn, files, notes = discover_boxes(task.images, *boxed, **given)
        result.boxes = LabelFiles(task.boxes, len(files.pairs.matched), files.form, notes)
    else:
        found = drawn = discover(task.images, scribbles, **given)
    result.classes, result.images = list(found.classes), _measure(task, found)
    if len(result.classes) < 2:
        cure = 'Scribble the background too, or name it in ', Option('classes'), '.'
        raise ValueError(Message(f'Only {result.classes} is scribbled. ', *cure))
    if drawn:
        paired = len(drawn.pairs.matched)
        result.scribbles = LabelFiles(scribbles, paired, drawn.form, list(drawn.notes))
    return found, result.images


def _image_axes(found: Discovery, reader: Reader, key: str | None) -> str | None:
    """Those of the labels, if they hold for the images too."""
    image, source = found.pairs.matched[0]
    if reader.axes is None or not is_array_file(image):
        return None
    if not is_volume(source.path):
        return reader.axes
    labels = open_volume(source.path, reader.key, axes=reader.axes, labels=True)
    return shared_axes(header_of(image, key), labels)


def _measure(task: InitOptions, found: Discovery) -> ImageFacts:
    reader = Reader(key=found.options.get('key'), axes=found.options.get('axes'))
    sliced = {
        image: reader.count_slices(source.path, image) > 1 for image, source in found.pairs.matched
    }
    layout = task.layout
    layout['axes'] = task.img_axes or _image_axes(found, reader, task.img_key)
    layout['channel_files'] = task.channel_files or found.channel_files
    return measure_images(sliced, task.bands, task.nodata, task.window, **layout)


def _masks(task: InitOptions, found: Discovery, images: Path, masks: Path) -> Discovery:
    options = {name: value for name, value in found.options.items() if name in _SHARED}
    own = {name: getattr(task, f'mask_{name}') for name in OF_MASKS}
    options.update({name: value for name, value in own.items() if value is not None})
    options.update(classes=found.classes, image_layout=task.layout)
    try:
        suffix = found.options.get('img_suffix')
        return discover(images, masks, suffix, task.mask_suffix, dense=True, **options)
    except ScribbleError as error:
        message = error.message.with_names(_MASK_OPTIONS)
        if error.kind is ErrorKind.NO_PAIRS and not task.val_images:
            cure = " If the masks' images lie elsewhere, give ", Option('val_images'), '.'
            message = Message(message, *cure)
        raise ScribbleError(Option('masks'), ': ', message) from None


def _validation(task: InitOptions, found: Discovery, result: InitResult) -> _Folders:
    """The validation set's folders and options: if possible, images that are not trained on."""
    images, masks = task.val_images or task.images, task.masks
    scored = _masks(task, found, images, masks)
    trained = {image.resolve() for image, _ in found.pairs.matched}
    unseen = [pair for pair in scored.pairs.matched if pair.image.resolve() not in trained]
    if 0 < len(unseen) < len(scored.pairs.matched):  # as in images/val beside images/train
        inner = Path(os.path.commonpath([image.parent for image, _ in unseen]))
        if masks.is_dir() and not any(inner.resolve() in image.parents for image in trained):
            images, masks = inner, Path(os.path.commonpath([s.path.parent for _, s in unseen]))
            scored = _masks(task, found, images, masks)
    count = len(scored.pairs.matched)
    notes = [Message(note).with_names(_MASK_OPTIONS) for note in scored.notes]
    if count > len(unseen):
        note = (
            f'{count - len(unseen)} of their images are trained on too, so the score will flatter. '
            'Keep some apart, and name them with '
        )
        notes.append(Message(note, Option('val_images'), '.'))
    result.masks = LabelFiles(masks, count, scored.form, notes)
    return _Folders(images, masks, {**scored.options, 'unscribbled': 'ignore'})


def training_set(surveys: Sequence[Survey], classes: list[str], images: ImageFacts) -> TrainingSet:
    """What a plan needs to know of the first dataset. The second, if any, is validated on."""
    train = surveys[0]
    facts = measure(train).facts
    spacing, photo_files = typical_spacing(surveys), images.loading is None
    return TrainingSet(
        facts, classes, len(train.samples), train.has_volumes, spacing, photo_files, images.bands
    )


def _too_large_to_time(data: TrainingSet) -> str:
    gigabytes = data.facts.most_pixels * max(data.bands, 3) * 4 / 1e9  # as float32
    return (
        f'The largest image takes {gigabytes:.1f} GB when it is loaded for training, so the plan '
        'was not timed. Tiles of such images, and of their scribbles, train much faster.'
    )


def _time_plan(config: dict, surveys: list[Survey], result: InitResult) -> None:
    try:
        result.seconds = training_time.training_seconds(config, *surveys)
    except Exception as error:  # the config may be meant for a machine that has what this one lacks
        result.warnings.append(f'The model does not run here. {type(error).__name__}: {error}')


def _as_typed(path: Path) -> str:
    """Relative, if it is within the current folder."""
    path, current = Path(os.path.normpath(path)), Path.cwd()
    return str(path.relative_to(current) if current in path.parents else path)


def _check_folders(
    datasets: list[dict], config: dict, classes: list[str], out: Path
) -> tuple[list[Survey], list[Message]]:
    """Refuse what the Runner would, once it had started. The notes are on unused files and such."""
    init_default_scope('mmseg')
    here = out.resolve().parent
    notes: list[Message] = []
    unused: list[Message] = []
    used: set[str] = set()
    surveys: list[Survey] = []
    loading = [s for s in config['train_pipeline'] if kind_of(s).startswith(('Load', 'ScaleInt'))]
    for dataset in datasets:
        folders = {name: _as_typed(here / path) for name, path in dataset['data_prefix'].items()}
        settings = dict(data_root=None, data_prefix=folders, metainfo=dict(classes=classes))
        with noting(notes):
            survey = Survey(dict(dataset, **settings, pipeline=loading))
        surveys.append(survey)
        if survey.faults:
            raise ScribbleError(join('\n', survey.faults))
        pairs = survey.pairs.matched if survey.pairs else []
        lacking = [Message('it has no scribble file.', path=path) for path in survey.unscribbled]
        # A file that one dataset passes over may be the other's.
        unused += [n for n in [*lacking, *survey.dataset.unused_files()] if str(n.path) not in used]
        used = {str(path) for image, source in pairs for path in (image, source.path)}
        if dataset is not datasets[0]:
            unused = [note for note in unused if str(note.path) not in used]
    return surveys, notes + unused
