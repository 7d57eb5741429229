"""What a set's boxes say of themselves, alone or beside scribbles: their format and classes."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple, Sequence

from ..errors import Message, Option, ScribbleError, counted, first_few, noting, reading
from ..formats import documents, yolo
from ..formats.rasterise import BOXES, box_drawing, kept_shapes, pick
from ..inspection.discovery import Discovery, discover
from ..names import background_of, explain_unknown, find_class, plain
from ..pairing import Pairs, Source
from ..reader import Reader
from ..shapes import is_box
from ..text import explain_encoding
from .reading import box_reader, find_box_pairs, joined, read_boxes, require_names

_TRIED = 8  # files that are read whole, so that `init` meets what is wrong with all of them


class BoxFiles(NamedTuple):
    pairs: Pairs
    form: str
    boxes: Counter[str]  # by class
    regions: Counter[str]  # that are no rectangles, and count as their bounds
    names: yolo.Names | None  # for YOLO's files


class Mixture(NamedTuple):
    found: Discovery  # of the whole set, with the options of a `BoxDataset`
    scribbles: Path | None
    drawn: Discovery | None  # of the scribbles alone
    files: BoxFiles
    notes: list[Message]  # on the boxes


def _labels(source: Source, reader: Reader) -> tuple[str, list[str], list[str]]:
    """A file's format, and the classes of its boxes and of its other regions."""
    found = documents(source.path, reader.encoding)
    readings = []
    for document in [each for each in found if source.entry in each.names] or found:
        drawing = document.drawing(pick(document, None, source.entry), boxes=True)
        shapes = kept_shapes(drawing, reader)
        every = Counter(s.label for s in kept_shapes(box_drawing(drawing, reader), reader))
        boxes = Counter(shape.label for shape in shapes if is_box(shape))
        readings.append((list(boxes.elements()), list((every - boxes).elements())))
    classes = reader.classes or ()
    known = [r for r in readings if all(find_class(n, classes) is not None for n in r[0] + r[1])]
    if not known and any(each != readings[0] for each in readings):
        raise ScribbleError(explain_encoding(source.path.read_bytes()))
    return (found[0].form.title, *(known or readings)[0])


def _survey(images: Path, path: Path, suffixes: tuple[Any, Any], reader: Reader) -> BoxFiles:
    pairs = find_box_pairs(images, path, *suffixes, reader.encoding)
    forms: dict[str, None] = {}
    boxes: Counter[str] = Counter()
    regions: Counter[str] = Counter()
    for _, source in pairs.matched:
        with reading(source.path):
            require_names(source.path, reader.encoding)
            form, own, others = _labels(source, reader)
        forms[form] = None
        boxes.update(own)
        regions.update(others)
    if not boxes and not regions:
        fault = f'The files that pair with the images in {images} hold no box. Check the path.'
        raise ScribbleError(fault, path=path)
    first = pairs.matched[0].source.path
    names = yolo.find_names(first, reader.encoding) if first.suffix.lower() == yolo.SUFFIX else None
    return BoxFiles(pairs, ' and '.join(forms), boxes, regions, names)


def _ordered(names: Sequence[str], listed: yolo.Names | None) -> list[str]:
    """Each once: in YOLO's own order, or else the alphabet's."""
    spellings = {plain(name): name.strip() for name in sorted(names, reverse=True)}
    spellings.pop('__ignore__', None)
    numbers = {plain(name): n for n, name in listed.by_number.items()} if listed else {}
    return [spellings[key] for key in sorted(spellings, key=lambda k: (numbers.get(k, 0), k))]


def discover_boxes(
    images: Path,
    boxes: Path,
    scribbles: Path | None = None,
    background: Sequence[str] = (),
    box_suffix: str | None = None,
    **options: Any,
) -> Mixture:
    """Find out how to read a set that has boxes.

    Args:
        background: The classes that lie outside the boxes, besides those that are only scribbled.
        options: Those of `discover`.
    """
    given = options.get('classes')
    reader = box_reader(
        Reader(given, **{n: options[n] for n in ('skip', 'encoding') if n in options})
    )
    files, notes = _survey(images, boxes, (options.get('img_suffix'), box_suffix), reader), []
    if files.names:
        notes.append(Message(f'The names are those of {files.names.path}.'))
    if files.names and files.regions and scribbles is None:
        scribbles = boxes
    shared = scribbles is not None and scribbles.resolve() == boxes.resolve()
    # Among scribbles a polygon may be any part of its class, but YOLO's are whole objects.
    whole = files.boxes if shared and not files.names else files.boxes + files.regions
    names = _ordered(list(whole), files.names)
    if files.regions and not shared:
        note = f'{counted(sum(files.regions.values()), "other region")}: each counts as its bounds.'
        cure = ' To learn their pixels too, give the same path as ', Option('scribbles'), '.'
        notes.append(Message(note, *(() if scribbles else cure)))

    def scribbled(**changes: Any) -> Discovery | None:
        if scribbles is None:
            return None
        skip = {'skip': [*options.get('skip', ()), BOXES]} if shared else {}
        return discover(images, scribbles, **{**options, **skip, **changes}, boxed=names)

    drawn = scribbled()
    classes = list(given or (drawn.classes if drawn else names))
    if files.names and shared and not given:
        classes = names
    classes, unboxed = _settle(classes, names, background, drawn, bool(given))
    if drawn and classes != drawn.classes:
        drawn = scribbled(classes=classes)

    reader = Reader(classes, skip=reader.skip, encoding=reader.encoding)
    with noting(notes):
        for image, source in files.pairs.matched[:: len(files.pairs.matched) // _TRIED + 1]:
            read_boxes(reader, source.path, image, entry=source.entry)
    for name in (name for name in names if find_class(name, unboxed) is not None):
        notes.append(Message(f'The boxes of {name!r} are not used, as it may lie anywhere.'))
    pairs = joined(files.pairs, drawn.pairs) if drawn else files.pairs
    own: dict = {n: options[n] for n in ('img_suffix', 'skip', 'encoding') if n in options}
    own = {**{k: v for k, v in drawn.options.items() if k != 'skip'}, **own} if drawn else own
    own.pop('unscribbled', None)
    own.update(unboxed=unboxed, **({'box_suffix': box_suffix} if box_suffix else {}))
    if pairs.unscribbled:
        own['unscribbled'] = 'skip'
        notes.append(_left_out(pairs))
    summary = f'{sum(whole.values())} in all. Outside them lies {first_few(map(repr, unboxed))}.'
    found = Discovery(files.form, classes, own, pairs, [], drawn and drawn.channel_files)
    return Mixture(found, scribbles, drawn, files, [Message(summary), *notes])


def _settle(
    classes: list[str],
    boxed: Sequence[str],
    background: Sequence[str],
    drawn: Discovery | None,
    given: bool,
) -> tuple[list[str], list[str]]:
    """All classes, with a background if none can lie outside the boxes; and those that can."""
    numbers = {find_class(name, classes) for name in boxed}
    if None in numbers:
        unknown = [name for name in boxed if find_class(name, classes) is None]
        raise ScribbleError('In the boxes, ', explain_unknown(unknown, classes))
    scribbled = [name for n, name in enumerate(classes) if drawn and n not in numbers]
    usual = background_of(classes)
    if not background and (usual is not None or not scribbled):
        background = ['background' if usual is None else classes[usual]]
    new = [name for name in background if find_class(name, classes) is None]
    # A new first class would change what the numbers in label images mean.
    classes = [*classes, *new] if drawn and given else [*new, *classes]
    outside = {find_class(name, classes) for name in (*background, *scribbled)}
    return classes, [name for n, name in enumerate(classes) if n in outside]


def _left_out(pairs: Pairs) -> Message:
    return Message(
        f'{len(pairs.unscribbled)} images have no file and are left out, such as '
        f'{pairs.unscribbled[0]}. If one shows no object, give it a file without boxes.'
    )
