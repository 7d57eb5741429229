"""What a folder of scribbles says of itself: its form, its suffixes and its classes."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..conventions import UNLABELLED
from ..errors import ErrorKind, Message, Option, ScribbleError, join, noting
from ..formats import TEXT_SUFFIXES, documents
from ..imageio.array_formats import hdf5_arrays
from ..imageio.volumes import is_volume, suffix_of
from ..masks.hints import Diagnosis
from ..names import explain_unknown, find_class, plain
from ..pairing import Pairs, find_pairs
from ..pairing.suffixes import spelt
from ..reader import Reader
from ..reader_options import OPTIONS
from .shape_counts import ShapeCounts, without_shape_warnings
from .value_counts import PAINTED, ValueCounts

_MOST_IMAGES = 300  # label images that are looked at; text files are all read, for their names
_MASK_WORDS = 'label|mask|seg|gt'


class Discovery(NamedTuple):
    form: str
    classes: list[str]
    options: dict  # for ScribbleDataset, given or found
    pairs: Pairs
    notes: list[Message]


def _pair(images: Path, scribbles: Path, options: dict, dense: bool, notes: list[Message]) -> Pairs:
    def attempt() -> Pairs:
        names = 'img_suffix', 'seg_map_suffix', 'encoding'
        return find_pairs(images, scribbles, *map(options.get, names))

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
        cure = pairs.advice() or Message(
            'Name the labels after their images, or set ', Option('seg_map_suffix'), '.'
        )
        raise ScribbleError(
            f'No image in {images} has labels in {scribbles}. ', cure, kind=ErrorKind.NO_PAIRS
        )
    if pairs.unscribbled:
        options['unscribbled'] = 'skip'
        left_out = f'{len(pairs.unscribbled)} images have no labels and are left out'
        notes.append(join(' ', [f'{left_out}, such as {pairs.unscribbled[0]}.', pairs.advice()]))
    return pairs


def _sample(pairs: Pairs) -> list:
    step = len(pairs.matched) // _MOST_IMAGES + 1
    return [
        (image, source)
        for n, (image, source) in enumerate(pairs.matched)
        if n % step == 0 or source.path.suffix.lower() in TEXT_SUFFIXES
    ]


def _names_found(value_counts: ValueCounts, options: dict) -> list[str]:
    """Background first, and the others in the form's own order, or else the alphabet's."""
    if value_counts.values or value_counts.numbers or PAINTED in value_counts.forms:
        given = dict(options.get('values') or {}).values()
        if value_counts.names or not all(isinstance(name, (str, type(None))) for name in given):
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
            plain(n).strip('_') not in ('background', 'bg'),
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
    return ScribbleError(
        f'The labels hold {shown}, and not the names of all classes. Give those as ',
        Option('classes'),
        ', in the order of their numbers from 0; or say what each value means, as in ',
        Option('values', dict.fromkeys(held[:2] or [1], 'NAME')),
        '.',
    )


def _canvas(diagnosis: Diagnosis) -> Any:
    """A value that is no class and covers most pixels, while all the others are classes."""
    sure = diagnosis.strays == [diagnosis.canvas] and diagnosis.meaning.blank == UNLABELLED
    found = {diagnosis.known.get(value) for value in diagnosis.strokes}
    return diagnosis.canvas if sure and UNLABELLED not in found and 0 in found else None


def _discover(images: Path, scribbles: Path, options: dict, dense: bool) -> Discovery:
    notes: list[Message] = []
    pairs = _pair(images, scribbles, options, dense, notes)
    sample, first = _sample(pairs), pairs.matched[0].source.path
    if dense and 'key' not in options and suffix_of(first) in ('.h5', '.hdf5'):
        masks = [name for name in hdf5_arrays(first) if re.search(_MASK_WORDS, name.lower())]
        options.update(dict(key=masks[0]) if masks else {})

    def count_values(**changes: Any) -> ValueCounts:
        value_counts = ValueCounts(
            Reader(**{**{n: options[n] for n in OPTIONS if n in options}, **changes})
        )
        for _, source in sample:
            value_counts.add(source.path, source.entry)
        return value_counts

    if 'classes' not in options:
        value_counts = count_values(values=None)
        if value_counts.classless_fault():
            raise ScribbleError(value_counts.classless_fault())
        options['classes'] = _names_found(value_counts, options) or None
        if options['classes'] is None and not (
            value_counts.values or value_counts.numbers or value_counts.names
        ):
            image, source = sample[0]  # let the reader say why nothing was found
            value_counts.reader.read(source.path, image, entry=source.entry)
        if options['classes'] is None:
            raise _ask_for_classes(value_counts, value_counts.diagnosis())
        if len(options['classes']) == 1:
            raise ScribbleError(
                f'Only {options["classes"][0]!r} is drawn, and a model needs strokes of two '
                'classes or more. Scribble the background too, or give all names as ',
                Option('classes'),
                '.',
            )
        if value_counts.names and len(documents(first, options.get('encoding'))) > 1:
            raise ScribbleError(
                'it is not Unicode. Name its code page with ', Option('encoding'), '.', path=first
            )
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
    elif diagnosis and not dense and diagnosis.canvas_is_a_class:
        raise ScribbleError(diagnosis.explain_canvas(), ' Otherwise these are no scribbles.')

    reader = replace(value_counts.reader, unlabelled=options.get('unlabelled', UNLABELLED))
    with noting(notes):
        for image, source in sample[:: len(sample) // 8 + 1]:
            # Whether volumes fit depends on the images' options too, which the dataset has.
            flat = None if is_volume(source.path) else image
            reader.read(source.path, flat, entry=source.entry, slice=0)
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
        ' and '.join(value_counts.forms), list(options.pop('classes')), options, pairs, notes
    )


def discover(
    images: Path,
    scribbles: Path,
    img_suffix: str | None = None,
    seg_map_suffix: str | None = None,
    *,
    dense: bool = False,
    **reader_options: Any,
) -> Discovery:
    """Find out how to read a dataset, short of guessing which value is which class.

    Args:
        dense: Whether the labels are full masks.

    Raises:
        ScribbleError: It names the option to give.
    """
    given = dict(img_suffix=img_suffix, seg_map_suffix=seg_map_suffix, **reader_options)
    options = {name: value for name, value in given.items() if value is not None}
    return _discover(Path(images), Path(scribbles), options, dense)
