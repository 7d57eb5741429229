"""`softsl init --images`: say what a user's folders hold, and describe them in a config."""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import Any, NamedTuple

from ..data import ScribbleError
from ..data.errors import ErrorKind, Message, counted, join
from ..data.imageio.image_stats import ImageFacts, measure_images
from ..data.imageio.volumes import PAGES, check_layout, is_volume, open_volume
from ..data.inspection.discovery import Discovery, discover
from ..data.pictures import distinct_colours
from ..data.reader_options import OPTIONS
from .config_text import Code, assignment, overrides, plain, with_names
from .flags import flag_for, flags_of, reader_options

_OF_MASKS = ('values', 'unlabelled', 'key')  # the reader's options that masks have flags for
FLAGS = (
    *('masks', 'val_images', 'mask_suffix', *(f'mask_{name}' for name in _OF_MASKS)),
    *('bands', 'window', 'nodata', 'pages', 'img_key', 'img_axes'),
)
_MASK_FLAGS = {name: flag_for(f'mask_{name}') for name in _OF_MASKS}
_MASK_FLAGS['seg_map_suffix'] = '--mask-suffix'
# The reader's options that hold for a set's masks as they do for its scribbles.
_SHARED = ('palette', 'raw_ids', 'reduce_zero_label', 'encoding', 'axes', 'skip')
# Double quotes, since many a folder's name has an apostrophe.
_HERE = Code('"{{ fileDirname }}"')
_SPENT = ('norm_cfg', 'flips', 'tta_steps')  # the shipped configs' own variables
_PIPELINES = ('train_pipeline', 'test_pipeline', 'val_pipeline')


def define(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group('how the files pair (found if not given)').add_argument
    add('--img-suffix', metavar='ENDING', help='of the images, such as _image.png')
    add('--seg-map-suffix', metavar='ENDING', help='of the scribble files')
    add = parser.add_argument_group('validation').add_argument
    add('--masks', type=Path, help='a folder of dense masks to score on')
    add('--val-images', type=Path, help="the masks' images (default: --images)")
    add('--mask-suffix', metavar='ENDING', help='of the masks')
    for name in _OF_MASKS:
        add(f'--mask-{name}', **{**OPTIONS[name].metadata, 'help': f'as --{name}, for the masks'})
    add = parser.add_argument_group('how to read the images (found if not given)').add_argument
    add('--bands', nargs='+', type=int, metavar='N', help='the bands to take, from 0')
    add('--window', nargs='+', metavar='LEVEL', help="LOW HIGH, or auto for each file's own range")
    add('--nodata', type=float, help='the value that marks missing data')
    add('--pages', choices=PAGES, help='what a third axis holds, if the files do not say')
    add('--img-key', metavar='NAME', help='their array in an HDF5 file (default: image)')
    add('--img-axes', metavar='AXES', help='such as CZYX (default: --axes)')


def suffixes(args: argparse.Namespace) -> dict:
    given = {name: getattr(args, name, None) for name in ('img_suffix', 'seg_map_suffix')}
    return {name: value for name, value in given.items() if value}


def _window(words: list[str] | None) -> str | list | None:
    if words is None or words == ['auto']:
        return words and words[0]
    try:
        low, high = map(float, words)
    except ValueError:
        low = high = 0
    if not -1e30 < low < high < 1e30:
        raise ValueError(f'--window takes auto, or LOW and a larger HIGH; not {" ".join(words)}.')
    return [(low, high)]


def _measure(args: argparse.Namespace, found: Discovery) -> ImageFacts:
    key, axes = (found.options.get(name) for name in ('key', 'axes'))
    sliced = {
        image: is_volume(source.path)
        and open_volume(source.path, key, axes=axes, labels=True).slices > 1
        for image, source in found.pairs.matched
    }
    layout = dict(key=args.img_key, pages=args.pages, axes=args.img_axes or axes)
    check_layout(layout['pages'], layout['axes'])
    return measure_images(sliced, args.bands, args.nodata, _window(args.window), **layout)


def _describe(images: ImageFacts) -> str:
    low, high = images.extremes
    text = f'{counted(images.bands, "band")} of {images.depth}, {low:g} to {high:g}'
    if images.no_data:
        text += f', {images.no_data:.1%} no-data'
    for name in {'bands', 'nodata'} & set(images.loading or ()):
        text += f'; {name}={(images.loading or {})[name]}'
    if images.window == 'auto':
        text += "; each file's own range is scaled to 0-255 (or give --window LOW HIGH)"
    elif images.window:
        one = len(images.window) == 1
        span = '{:g} to {:g}'.format(*images.window[0]) if one else "each band's range"
        text += f'; {span} is scaled to 0-255 (or give --window)'
    return text


def _relative(path: Path, out: Path) -> str:
    """As seen from the config, so that the two can be moved together."""
    here = out.resolve().parent
    for form in os.path.abspath(path), path.resolve():  # keep a link, unless `..` would leave it
        try:
            relative = os.path.relpath(form, here)
        except ValueError:  # another drive
            break
        if (here / relative).resolve() == path.resolve():
            near = Path(os.path.commonpath([form, here])) != Path(here.anchor)
            return Path(relative if near else form).as_posix()
    return path.resolve().as_posix()


def _masks(args: argparse.Namespace, found: Discovery, images: Path, masks: Path) -> Discovery:
    options = {name: value for name, value in found.options.items() if name in _SHARED}
    given = argparse.Namespace(classes=None, **{n: getattr(args, f'mask_{n}') for n in _OF_MASKS})
    options.update(reader_options(given), classes=found.classes)
    try:
        suffix = found.options.get('img_suffix')
        return discover(images, masks, suffix, args.mask_suffix, dense=True, **options)
    except ScribbleError as error:
        message = error.message.with_flags(_MASK_FLAGS)
        if error.kind is ErrorKind.NO_PAIRS and not args.val_images:
            message = Message(message, " If the masks' images lie elsewhere, give --val-images.")
        raise ScribbleError('--masks: ', message) from None


class _Folders(NamedTuple):
    images: Path
    labels: Path
    options: dict


def _validation(args: argparse.Namespace, found: Discovery) -> _Folders:
    """The validation set's folders and options: if possible, images that are not trained on."""
    images, masks = args.val_images or args.images, args.masks
    scored = _masks(args, found, images, masks)
    trained = {image.resolve() for image, _ in found.pairs.matched}
    unseen = [pair for pair in scored.pairs.matched if pair.image.resolve() not in trained]
    if 0 < len(unseen) < len(scored.pairs.matched):  # as in images/val beside images/train
        inner = Path(os.path.commonpath([image.parent for image, _ in unseen]))
        if masks.is_dir() and not any(inner.resolve() in image.parents for image in trained):
            images, masks = inner, Path(os.path.commonpath([s.path.parent for _, s in unseen]))
            scored = _masks(args, found, images, masks)
    count = len(scored.pairs.matched)
    print(f'Masks:     {count} in {masks}, as {scored.form}')
    flags = {**flags_of(args), **_MASK_FLAGS}
    notes: list[str] = [note.with_flags(flags) for note in scored.notes]
    if count > len(unseen):
        notes.append(
            f'{count - len(unseen)} of their images are trained on too, so the score will flatter. '
            'Keep some apart, and name them with --val-images.'
        )
    for note in notes:
        print(f'           {note}')
    return _Folders(images, masks, {**scored.options, 'unscribbled': 'ignore'})


def config_text(args: argparse.Namespace, base: dict, inherited: dict, out: Path) -> str:
    """The source that makes `base` train on the folders, in a file that inherits `inherited`."""
    from ..config_gen.from_folders import starter_config

    for path in filter(None, (args.images, args.scribbles, args.masks, args.val_images)):
        if not path.exists():
            raise FileNotFoundError(f'{path} does not exist. Check the path.')
    if args.val_images and not args.masks:
        raise ValueError('--val-images needs --masks.')
    found = discover(args.images, args.scribbles, **suffixes(args), **reader_options(args))
    classes, images = list(found.classes), _measure(args, found)
    if len(classes) < 2:
        raise ValueError(
            f'Only {classes} is scribbled. Scribble the background too, or name it in --classes.'
        )
    print(f'Images:    {len(found.pairs.matched)} with scribbles; {_describe(images)}')
    notes = [note.with_flags(flags_of(args)) for note in found.notes]
    print(f'Scribbles: {found.form}', *notes, sep='\n           ')
    print('Classes:  ', ', '.join(f'{number} {name}' for number, name in enumerate(classes)))
    palette = list(found.options.get('palette') or distinct_colours(len(classes)))

    def dataset(images: Path, labels: Path, options: dict) -> dict:
        return dict(
            type='ScribbleDataset',
            data_root=Code('data_root'),
            data_prefix=dict(img_path=_relative(images, out), seg_map_path=_relative(labels, out)),
            metainfo=dict(classes=Code('classes'), palette=Code('palette')),
            **options,
        )

    train = dataset(args.images, args.scribbles, found.options)
    val = dataset(*_validation(args, found)) if args.masks else None
    config = starter_config(plain(base), classes, images, train, val)
    for folder in train, val or train:  # the Runner would find these only once it had started
        _check_pairs(folder, config, classes, out)
    header = dict(custom_imports=config.pop('custom_imports'), data_root=_HERE)
    header.update(classes=classes, palette=palette)
    return _source(header, config, plain(inherited))


def _check_pairs(dataset: dict, config: dict, classes: list[str], out: Path) -> None:
    from mmengine.registry import init_default_scope

    from ..checks.dataset import Survey

    init_default_scope('mmseg')
    here = out.resolve().parent
    folders = {name: os.path.normpath(here / path) for name, path in dataset['data_prefix'].items()}
    settings = dict(data_root=None, data_prefix=folders, metainfo=dict(classes=classes))
    faults = Survey(dict(dataset, **settings, pipeline=config['train_pipeline'][:1])).faults
    if faults:
        raise ScribbleError(join('\n', faults))


def _source(header: dict, config: dict, inherited: dict) -> str:
    pipelines = {name: config.pop(name) for name in _PIPELINES if name in config}
    body = with_names(config, pipelines)
    if config['val_dataloader'] is None:
        pipelines.pop('val_pipeline', None)
    else:
        pipelines['val_pipeline'] = Code(
            "[*test_pipeline[:-1], dict(type='LoadScribbles'), test_pipeline[-1]]"
        )
    changes = {k: v for k, v in overrides(inherited, body).items() if k not in (*header, *_SPENT)}
    if config['val_dataloader'] is None and 'tta_pipeline' not in inherited:
        changes.pop('tta_pipeline', None)
    model = {name: changes.pop(name) for name in ['model'] if name in changes}
    # One statement for entries that are alike, but for a `_delete_`, which mmengine would use up.
    alike: dict[str, list[str]] = {}
    for name, value in changes.items():
        shared = name.startswith(('val_', 'test_')) and '_delete_' not in repr(value)
        alike.setdefault(repr(value) if shared else name, []).append(name)
    changes = {' = '.join(names): changes[names[0]] for names in alike.values()}
    groups: list[dict[str, Any]] = [header, model, pipelines, changes]
    return '\n'.join(''.join(assignment(*entry) for entry in g.items()) for g in groups if g)
