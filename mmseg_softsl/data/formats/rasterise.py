"""From the shapes of a text file to the classes of one image's pixels."""

from __future__ import annotations

import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Sequence

import numpy as np

from .. import shapes
from ..conventions import UNLABELLED, explain_strays
from ..errors import ErrorKind, Message, Option, ScribbleError, counted, warn
from ..masks.value_map import Meaning
from ..names import explain_unknown, find_class, image_key, plain
from ..reader_options import ReaderOptions
from ..text import explain_encoding
from . import Document, Format, documents

SKIPPED = 'skipped on request'
BOXES = '__boxes__'  # in `skip`: all boxes and rectangles, which are read as boxes instead
_OUTSIDE = 'no pixel: outside the image'
_COVERED = 'no pixel: covered by other shapes'
_REGION, _STROKE, _CLICK = range(3)  # none is painted over by one of a lower rank


class NumberedShape(NamedTuple):
    number: int  # of its class
    shape: shapes.Shape


Numbered = Sequence[NumberedShape]


class FoundDrawing(NamedTuple):
    drawing: shapes.Drawing
    numbered: Numbered


def pick(document: Document, image: str | os.PathLike | None, entry: str | None) -> int:
    """The entry of that very name, or else the one that shares the longest ending with the path."""
    names, best = document.names, list(range(len(document.names)))
    asked = entry if entry is not None else image and os.fspath(image)
    if asked and document.whole_set:
        wanted = image_key(asked).split('/')[::-1]
        fits = {
            n: (names[n] == asked, len(os.path.commonprefix([wanted, parts])), parts == wanted)
            for n in document.namesakes(asked)
            for parts in [image_key(names[n]).split('/')[::-1]]
        }
        best = [n for n, fit in fits.items() if fit == max(fits.values())]
    if len(best) != 1:
        found = f'and {len(best)} match {asked!r}' if asked else 'and none was chosen'
        examples = [names[n] for n in best[:5]] or names[:5]
        raise ScribbleError(
            f'it holds {len(names)} images {found}. Give ', Option('image'), f', one of {examples}.'
        )
    return best[0]


def why_unused(shape: shapes.Shape, options: ReaderOptions) -> str:
    """Empty for a shape that is to be drawn."""
    if {plain(shape.label), shape.kind} & set(map(plain, options.skip)):
        return SKIPPED
    if BOXES in options.skip and shapes.is_box(shape):
        return SKIPPED
    if shape.unused == shapes.NAMED_AS_FILE:  # the file may be named after its class
        return shape.unused if find_class(shape.label, options.classes or ()) is None else ''
    return shape.unused or ('' if plain(shape.label) else shapes.NO_CLASS)


def kept_shapes(drawing: shapes.Drawing, options: ReaderOptions) -> list[shapes.Shape]:
    return [shape for shape in drawing.shapes if not why_unused(shape, options)]


def left_out(count: int, reason: str) -> str:
    return f'{counted(count, "shape")} left out ({reason})'


def warn_of_unused(drawing: shapes.Drawing, options: ReaderOptions) -> None:
    reasons = Counter(why_unused(shape, options) for shape in drawing.shapes)
    where = f' in {drawing.place}' if drawing.place else ''
    for reason, count in reasons.items():
        if reason not in ('', SKIPPED):
            warn(Message(f'{left_out(count, reason)}{where}.', kind=ErrorKind.UNUSED_SHAPE))


def as_number(label: str, form: Format, classes: Sequence[str] | None) -> int | None:
    """A list of points may hold the numbers that a label image would."""
    whole = form.numbered and re.fullmatch(r'\s*(-?\d{1,9})([.,]0*)?\s*', label)
    return int(whole[1]) if whole and find_class(label, classes or ()) is None else None


def _classes(labels: list[str], form: Format, meaning: Meaning) -> dict[str, int]:
    classes = meaning.options.classes or form.classes
    numbers = {label: as_number(label, form, classes) for label in labels}
    strays = sorted({n for n in numbers.values() if n is not None and n not in meaning.table})
    if strays:
        raise ScribbleError(
            explain_strays(strays, meaning.count),
            ' Say which class each number is, with ',
            Option('values'),
            '.',
        )
    named = {label: find_class(label, classes) for label in labels if numbers[label] is None}
    unknown = [label for label, number in named.items() if number is None]
    if named and not classes:
        raise ScribbleError(
            f'it names its classes ({list(named)}). Give ',
            Option('classes'),
            ', the list of all names in the order of their numbers.',
        )
    if unknown:
        reason = form.explain and form.explain(unknown, classes)
        raise ScribbleError(reason or explain_unknown(unknown, classes, meaning.options.skip))
    return {**{label: meaning.table[n] for label, n in numbers.items() if n is not None}, **named}  # type: ignore[dict-item]


def _check_drawable(kept: list[shapes.Shape], meaning: Meaning) -> None:
    kinds = sorted({shape.kind for shape in kept} - set(shapes.DRAWABLE))
    if kinds:
        cure = 'Redraw them as lines, points or polygons'
        if kinds == ['bbox']:
            cure = (
                'A box does not say which pixels are the object. Give the files to `softsl init '
                '--boxes`, or draw strokes or points'
            )
        if any(shape.kind in shapes.DRAWABLE for shape in kept):
            cure = Message(
                cure, ', or leave them out with ', Option('skip', [*meaning.options.skip, *kinds])
            )
        raise ScribbleError(f'shapes of the kind {", ".join(kinds)} cannot be drawn. ', cure, '.')


def box_drawing(drawing: shapes.Drawing, options: ReaderOptions) -> shapes.Drawing:
    """Its rectangles, and the bounds of its other regions. Strokes say nothing of an extent."""
    boxes = [
        shape if why_unused(shape, options) else shapes.as_box(shape)
        for shape in drawing.shapes
        if shape.kind != 'stroke'
    ]
    return replace(drawing, shapes=[s for s in boxes if s.kind == 'bbox' or s.unused])


def _numbered(drawing: shapes.Drawing, form: Format, meaning: Meaning, boxes: bool) -> Numbered:
    kept = kept_shapes(drawing, meaning.options)
    if not boxes:
        _check_drawable(kept, meaning)
    classes = _classes(sorted({shape.label for shape in kept}), form, meaning)
    return [NumberedShape(classes[shape.label], shape) for shape in kept]


def find_drawing(
    path: Path,
    image: str | os.PathLike | None,
    entry: str | None,
    meaning: Meaning,
    size: Sequence[int] | None = None,
    boxes: bool = False,
) -> FoundDrawing:
    """A file in a legacy code page is read under each; the names in it tell which is right.

    Args:
        size: That of the image, for a format whose coordinates are shares of it.
        boxes: Whether to read it as boxes, and not as scribbles.
    """
    results, errors = {}, []
    for document in documents(path, meaning.options.encoding):
        try:
            drawing = document.drawing(pick(document, image, entry), boxes)
            drawing = shapes.at_size(drawing, size) if size else drawing
            drawing = box_drawing(drawing, meaning.options) if boxes else drawing
            form = document.form._replace(numbered=False) if boxes else document.form
            numbered = _numbered(drawing, form, meaning, boxes)
            results[tuple(number for number, _ in numbered)] = FoundDrawing(drawing, numbered)
        except ScribbleError as error:
            errors.append(error)
    if len(results) > 1:
        raise ScribbleError(explain_encoding(path.read_bytes()))
    if not results and len(set(map(str, errors))) > 1:  # so the encoding has a part in them
        cause = explain_encoding(path.read_bytes())
        raise ScribbleError(cause, ' As it is read now, ', errors[0].message)
    if not results:
        raise errors[0]
    return next(iter(results.values()))


def _rank(shape: shapes.Shape) -> int:
    if shape.kind != 'stroke':
        return _REGION
    return _STROKE if len(shape.points) > 1 else _CLICK


def _bottom_first(numbered: Numbered) -> Numbered:
    """In the format's own order, and where that leaves a choice, with the smaller on top."""
    return sorted(numbered, key=lambda n: (n.shape.layer, _rank(n.shape), -shapes.measure(n.shape)))


def _pixels(
    shape: shapes.Shape, size: Sequence[int], options: ReaderOptions
) -> tuple[np.ndarray, np.ndarray]:
    shape = shapes.shortened(shape, options.length)
    return shapes.pixels_of(shape, size, int(options.stroke_width))


def _paint(
    stack: Numbered, size: Sequence[int], options: ReaderOptions
) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and the shape that each pixel has them from, counted from 1."""
    labels = np.full(size, UNLABELLED, np.uint8)
    owners = np.zeros(size, np.min_scalar_type(len(stack)))
    ranks = np.full(len(stack) + 1, _REGION, np.uint8)  # by owner
    for owner, (number, shape) in enumerate(stack, 1):
        rows, columns = _pixels(shape, size, options)
        if not len(rows):
            text = f'a {shape.label!r} shape lies outside the image.'
            warn(Message(text, kind=ErrorKind.UNUSED_SHAPE))
        if number != UNLABELLED:  # an eraser takes all that lies under it, and keeps out nothing
            ranks[owner] = _rank(shape)
            if ranks[owner] < ranks.max():
                free = ranks[owners[rows, columns]] <= ranks[owner]
                rows, columns = rows[free], columns[free]
        labels[rows, columns], owners[rows, columns] = number, owner
    return labels, owners


def paint(numbered: Numbered, size: Sequence[int], options: ReaderOptions) -> np.ndarray:
    return _paint(_bottom_first(numbered), size, options)[0]


def why_no_pixel(numbered: Numbered, size: Sequence[int], options: ReaderOptions) -> list[str]:
    """A reason for each shape that ends with no pixel, unless its own class has all of them."""
    stack = _bottom_first(numbered)
    labels, owners = _paint(stack, size, options)
    visible, reasons = set(np.unique(owners[owners > 0]).tolist()), []
    for owner, (number, shape) in enumerate(stack, 1):
        if owner not in visible:
            found = labels[_pixels(shape, size, options)]
            if not len(found):
                reasons.append(_OUTSIDE)
            elif (found != number).any():
                reasons.append(_COVERED)
    return reasons
