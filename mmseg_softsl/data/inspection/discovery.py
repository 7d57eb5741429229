"""What a folder of scribbles says of itself: its format, its suffixes and its classes."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Sequence

from ..conventions import UNLABELLED
from ..errors import ErrorKind, Message, Option, ScribbleError, join, noting
from ..formats import SHAPE_SUFFIXES
from ..imageio.alignment import check_pair
from ..imageio.array_formats import hdf5_arrays
from ..imageio.channel_files import count_channel_files
from ..imageio.dicom_files import DICOM_SUFFIXES
from ..imageio.suffixes import VOLUME_SUFFIXES, format_of, is_array_file, suffix_of
from ..imageio.volumes import header_of, is_volume, open_volume
from ..masks.hints import MOST_LISTED, Diagnosis
from ..masks.segments import SLICER
from ..names import IMAGE_SUFFIXES, explain_unknown, find_class, is_background, plain
from ..pairing import Pairs, find_pairs, list_files
from ..pairing.matching import first_word, unknown_format
from ..pairing.suffixes import spelt
from ..reader import Reader
from ..reader_options import OPTIONS
from .nnunet import find_description
from .shape_counts import ShapeCounts, without_shape_warnings
from .value_counts import PAINTED, ValueCounts

_MOST_IMAGES = 300  # label images that are looked at; text files are all read, for their names
_MOST_CHANNELS = 7  # ImageJ's files call slices channels, unless they are told otherwise
_MEANING_OPTIONS = 'values', 'palette', 'reduce_zero_label', 'raw_ids'
_MASK_WORDS = 'label|mask|seg|gt'


class Discovery(NamedTuple):
    form: str
    classes: list[str]
    options: dict  # for ScribbleDataset, given or found
    pairs: Pairs
    notes: list[Message]
    channel_files: int | None = None  # for LoadImage


def _unknown_images(images: Path, pairs: Pairs) -> Message:
    """A file that has the name of some labels, and would be their image if it could be read."""
    labels = {first_word(source.path): source.path for source in pairs.orphans}
    known = (*IMAGE_SUFFIXES, *VOLUME_SUFFIXES, *SHAPE_SUFFIXES)
    for path in list_files(images, ['']):
        if suffix_of(path) not in known and labels.get(first_word(path), path) != path:
            fault = unknown_format(path, labels=False)
            return Message(f'it has the name of {labels[first_word(path)]}, but ', fault, path=path)
    return Message()


def _pair(images: Path, scribbles: Path, options: dict, dense: bool, notes: list[Message]) -> Pairs:
    def attempt() -> Pairs:
        suffixes = options.get('img_suffix'), options.get('seg_map_suffix')
        return find_pairs(images, scribbles, *suffixes, options.get('encoding'))

    pairs = attempt()
    guesses = pairs.suffix_guesses()
    guesses = [g for g in guesses if all(options.get(name, g[name]) == g[name] for name in g)]
    wanted = _MASK_WORDS if dense else 'scrib'
    guesses = [
        g for g in guesses if re.search(wanted, g.get('seg_map_suffix', '').lower())
    ] or guesses
    if len(guesses) == 1:
        options.update(guesses[0])
        notes.append(Message('The files pair with ', spelt(guesses[0]), '.'))
        pairs = attempt()
    if not pairs.matched:
        cure = (
            pairs.advice()
            or _unknown_images(images, pairs)
            or Message('Name the labels after their images, or set ', Option('seg_map_suffix'), '.')
        )
        raise ScribbleError(
            f'No image in {images} has labels in {scribbles}. ', cure, kind=ErrorKind.NO_PAIRS
        )
    suffixes = {suffix_of(image) for image, _ in pairs.matched}
    if len(suffixes) == 1 and suffixes <= set(DICOM_SUFFIXES):
        options.setdefault('img_suffix', *suffixes)  # so that new ones are not taken for a series
    return pairs


def _channel_files(pairs: Pairs, options: dict, notes: list[Message]) -> int | None:
    """Labels that lack the `_0000` of their image are those of all its channels."""
    if not (options.get('img_suffix') or '').startswith('_0000.'):
        return None
    count = max(count_channel_files(image) for image, _ in pairs.matched)
    if count == 1:
        return None
    notes.append(Message(f'The files _0000 to _{count - 1:04} are the channels of one image.'))
    return count


def _follow_description(images: Path, labels: Path, options: dict, notes: list[Message]) -> int:
    """Take what nnU-Net's `dataset.json` says and the options do not. Returns its channels."""
    if any(options.get(name) for name in _MEANING_OPTIONS):
        return 0
    try:
        description = find_description(images, labels, options.get('encoding'))
    except ScribbleError as error:
        if 'classes' not in options:
            raise
        notes.append(Message(f'{error.path} cannot be read, and is not used.'))
        return 0
    if description is None:
        return 0
    names, taken = list(description.names.values()), []
    if 'classes' not in options:
        options['classes'] = names
        taken.append('the classes')
    numbers = [find_class(name, options['classes']) for name in names]
    if None not in numbers and numbers != list(description.names):
        options['values'] = dict(description.names)
        taken.append('the value of each')
    if description.ignore is not None and 'unlabelled' not in options:
        options['unlabelled'] = description.ignore
        taken.append(f'the ignore label {description.ignore}')
    if taken:
        notes.append(Message(f'From {description.path}: {", ".join(taken)}.'))
    return description.channels


def _merge_planes(pairs: Pairs, options: dict, layout: dict, notes: list[Message]) -> None:
    """napari gives labels the shape of their image, and so a plane for each channel."""
    image, source = pairs.matched[0]
    if 'axes' in options or not (is_volume(source.path) and is_array_file(image)):
        return
    stored = header_of(source.path, options.get('key'), labels=True)
    volume = open_volume(image, **layout, unclear='slices')
    told = layout.get('pages') or layout.get('axes')
    as_colour = stored.axes.endswith('S') or stored.affine is not None
    if stored.shape != volume.stored.shape or as_colour or volume.axes.count('C') != 1:
        return
    if volume.bands > 1 and (told or volume.bands <= _MOST_CHANNELS):
        options['axes'] = volume.axes.replace('C', 'L')
        note = f'The labels have a plane for each of the {volume.bands} channels; they are merged.'
        advice = Message('If those are really slices, set ', Option('pages', 'slices'), '.')
        notes.append(join(' ', [note, '' if told or volume.slices > 1 else advice]))


def _size_of_array(image: Path, flat: Path, options: dict, layout: dict) -> tuple[int, int] | None:
    """Of an image with flat labels, if it is in a format whose axes may be given."""
    if format_of(image) not in VOLUME_SUFFIXES:
        return None
    volume = open_volume(image, **{**layout, 'axes': layout.get('axes') or options.get('axes')})
    check_pair(volume, flat)
    return volume.size


def _set_empty_voxels(options: dict, dense: bool) -> None:
    """Where Slicer has no segment, scribbles say nothing, and masks show the background."""
    if 'unlabelled' in options or any(options.get(name) for name in _MEANING_OPTIONS):
        return
    backgrounds = [name for name in options['classes'] if is_background(name)]
    options.update(
        dict(values={0: backgrounds[0]}) if dense and backgrounds else dict(unlabelled=0)
    )


def _sample(pairs: Pairs) -> list:
    step = len(pairs.matched) // _MOST_IMAGES + 1
    return [
        (image, source)
        for n, (image, source) in enumerate(pairs.matched)
        if n % step == 0 or source.path.suffix.lower() in SHAPE_SUFFIXES
    ]


def _names_found(value_counts: ValueCounts, options: dict) -> list[str]:
    """Background first, and the others in the format's own order, or else the alphabet's."""
    numbered = SLICER in value_counts.forms and options.get('values')
    if value_counts.values or value_counts.numbers or PAINTED in value_counts.forms or numbered:
        given = dict(options.get('values') or {}).values()
        if (value_counts.names and not numbered) or not all(
            isinstance(name, (str, type(None))) for name in given
        ):
            return []
        names = [n for n in given if plain(str(n)) not in ('none', 'unlabelled', 'unlabeled')]
    else:
        names = sorted(value_counts.names, key=plain)
    fixed = value_counts.fixed_classes
    spellings = {plain(name): name.strip() for name in reversed(names)}
    names = [spellings[key] for key in dict.fromkeys(map(plain, names)) if key != '__ignore__']
    return sorted(
        names,
        key=lambda n: (
            not is_background(n),
            fixed.index(n) if n in fixed else 255,
        ),
    )


def _ask_for_classes(value_counts: ValueCounts, diagnosis: Diagnosis | None) -> ScribbleError:
    held = [
        *(diagnosis.strokes if diagnosis else ()),
        *sorted(value_counts.numbers),
        *value_counts.names,
    ]
    shown = f'{held[:24]} and more' if len(held) > 24 else held
    only_pixels = diagnosis is not None and len(held) == len(diagnosis.strokes)
    if diagnosis and only_pixels and 0 < len(held) <= MOST_LISTED and 0 not in held:
        # No stroke is 0, so names in order would be given to other values than are meant.
        return ScribbleError(
            f'The labels hold {shown}, and not the names of their classes. Give each its NAME: ',
            diagnosis.setting(dict.fromkeys(held, 'NAME')),
            '.',
        )
    return ScribbleError(
        f'The labels hold {shown}, and not the names of all classes. Give those as ',
        Option('classes'),
        ', in the order of their numbers from 0; or say what each value means, as in ',
        Option('values', dict.fromkeys(held[:24] or [1], 'NAME')),
        '.',
    )


def _canvas(diagnosis: Diagnosis) -> Any:
    """A value that is no class and covers most pixels, while all the others are classes."""
    sure = diagnosis.strays == [diagnosis.canvas] and diagnosis.meaning.blank == UNLABELLED
    found = {diagnosis.known.get(value) for value in diagnosis.strokes}
    return diagnosis.canvas if sure and UNLABELLED not in found and 0 in found else None


def _discover(
    images: Path, scribbles: Path, options: dict, dense: bool, layout: dict, boxed: Sequence[str]
) -> Discovery:
    notes: list[Message] = []
    pairs = _pair(images, scribbles, options, dense, notes)
    if pairs.unscribbled and not boxed:
        options['unscribbled'] = 'skip'
        left_out = f'{len(pairs.unscribbled)} images have no labels and are left out'
        notes.append(join(' ', [f'{left_out}, such as {pairs.unscribbled[0]}.', pairs.advice()]))
    sample, first = _sample(pairs), pairs.matched[0].source.path
    if dense and 'key' not in options and suffix_of(first) in ('.h5', '.hdf5'):
        masks = [name for name in hdf5_arrays(first) if re.search(_MASK_WORDS, name.lower())]
        options.update(dict(key=masks[0]) if masks else {})
    channel_files = _channel_files(pairs, options, notes)
    _merge_planes(pairs, options, layout, notes)
    names_its_classes = first.suffix.lower() in SHAPE_SUFFIXES or (
        is_volume(first) and header_of(first, options.get('key'), labels=True).segments
    )
    channels = 0 if names_its_classes else _follow_description(images, scribbles, options, notes)
    image = pairs.matched[0].image
    if (
        channels > (channel_files or 1)
        and '_0000.' in image.name
        and suffix_of(image) in VOLUME_SUFFIXES
    ):
        missing = f'_{channel_files or 1:04}'
        notes.append(Message(f'It names {channels} channels, but no file ends in {missing}.'))

    def count_values(**changes: Any) -> ValueCounts:
        value_counts = ValueCounts(
            Reader(**{**{n: options[n] for n in OPTIONS if n in options}, **changes})
        )
        for _, source in sample:
            value_counts.add(source.path, source.entry)
        if value_counts.encoding_fault:
            raise ScribbleError(value_counts.encoding_fault)
        return value_counts

    if 'classes' not in options:
        value_counts = count_values(values=None)
        if value_counts.classless_fault():
            raise ScribbleError(value_counts.classless_fault())
        options['classes'] = _names_found(value_counts, options) or None
        found = value_counts.values or value_counts.numbers or value_counts.names
        if boxed and (options['classes'] or not found):
            known = options['classes'] or []
            options['classes'] = known + [name for name in boxed if find_class(name, known) is None]
        if (options['classes'] is None and not found) or value_counts.has_boxes:
            image, source = sample[0]  # let the reader say why nothing can be drawn
            value_counts.reader.read(source.path, image, entry=source.entry)
        if options['classes'] is None:
            raise _ask_for_classes(value_counts, value_counts.diagnosis())
        if len(options['classes']) == 1 and not boxed:
            raise ScribbleError(
                f'Only {options["classes"][0]!r} is drawn, and a model needs strokes of two '
                'classes or more. Scribble the background too, or give all names as ',
                Option('classes'),
                '.',
            )
    value_counts = count_values()
    if SLICER in value_counts.forms:
        _set_empty_voxels(options, dense)
        value_counts = count_values()
    diagnosis = value_counts.diagnosis()
    if value_counts.palette_fault():
        raise ScribbleError(value_counts.palette_fault())
    if diagnosis and not dense and _canvas(diagnosis) is not None:
        options['unlabelled'] = diagnosis.canvas
        notes.append(
            Message(
                f'{diagnosis.canvas} is no class and covers {diagnosis.share:.0%}: taken as '
                'unlabelled.'
            )
        )
    elif diagnosis and diagnosis.strays:
        raise ScribbleError(f'In {scribbles}, ', diagnosis.explain_strays())
    elif diagnosis and not (dense or boxed) and value_counts.canvas_is_a_class:
        raise ScribbleError(diagnosis.explain_canvas(), ' Otherwise these are no scribbles.')
    elif value_counts.full_masks and not dense:
        share = f'{value_counts.full_masks} of {value_counts.full_masks + value_counts.scribbled}'
        notes.append(Message(f'{share} are full masks: every pixel of them is learned.'))

    reader = replace(value_counts.reader, unlabelled=options.get('unlabelled', UNLABELLED))
    with noting(notes):
        for image, source in sample[:: len(sample) // 8 + 1]:
            # Whether volumes fit depends on the images' options too, which the dataset has.
            flat = None if is_volume(source.path) else image
            size = _size_of_array(image, source.path, options, layout) if flat else None
            reader.read(source.path, flat, size, entry=source.entry, slice=0)
    unknown = [
        name for name in value_counts.names if find_class(name, reader.classes or ()) is None
    ]
    if unknown:
        raise ScribbleError(
            explain_unknown(unknown, reader.classes or (), reader.skip), path=scribbles
        )
    shape_counts = ShapeCounts()
    for image, source in sample:
        shape_counts.add(reader, source.path, image, source.entry)
    notes = [*shape_counts.summary(), *shape_counts.notes(), *without_shape_warnings(notes)]
    if reader.values:
        options['values'] = dict(reader.values)
    return Discovery(
        ' and '.join(value_counts.forms),
        list(options.pop('classes')),
        options,
        pairs,
        notes,
        channel_files,
    )


def discover(
    images: Path,
    scribbles: Path,
    img_suffix: str | None = None,
    seg_map_suffix: str | None = None,
    *,
    dense: bool = False,
    image_layout: dict | None = None,
    boxed: Sequence[str] = (),
    **reader_options: Any,
) -> Discovery:
    """Find out how to read a dataset, short of guessing which value is which class.

    Args:
        dense: Whether the labels are full masks.
        image_layout: Any of `key`, `pages` and `axes`, as for `read_image`.
        boxed: The classes that have boxes, if the set has any.

    Raises:
        ScribbleError: It names the option to give.
    """
    given = dict(img_suffix=img_suffix, seg_map_suffix=seg_map_suffix, **reader_options)
    options = {name: value for name, value in given.items() if value is not None}
    return _discover(Path(images), Path(scribbles), options, dense, image_layout or {}, boxed)
