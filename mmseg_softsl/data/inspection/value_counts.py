"""What a set's scribble files store, before any of it is given a class."""

from __future__ import annotations

import contextlib
import warnings
from collections import Counter
from pathlib import Path

from ..conventions import DENSE, UNLABELLED
from ..errors import Message, ScribbleError, counted
from ..formats import SHAPE_SUFFIXES, documents
from ..formats.rasterise import as_number, kept_shapes, pick, why_unused
from ..imageio.volumes import is_volume
from ..masks import decoding
from ..masks.decoding import EMPTY, Value
from ..masks.hints import MOST_LISTED, Diagnosis
from ..masks.painted import has_many_colours
from ..masks.segments import SLICER, segment_names
from ..names import find_class
from ..reader import Reader
from ..shapes import NAMED_AS_FILE, NO_CLASS, Drawing
from ..text import explain_encoding

PAINTED = 'strokes painted on photos'


class ValueCounts:
    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.values: Counter[Value] = Counter()  # pixels
        self.names: Counter[str] = Counter()  # shapes
        self.numbers: Counter[Value] = Counter()  # points whose class is a number
        self.forms: Counter[str] = Counter()  # files
        self.classless: Counter[Path] = Counter()  # shapes
        self.fixed_classes: tuple[str, ...] = ()
        self.encoding_fault = Message()  # of a file whose class names depend on its code page
        self.shown: dict[Value, dict[int, Path]] = {}  # a palette colour's numbers, and where
        self.full_masks = self.scribbled = 0  # label images and slices of each kind
        self.has_boxes = False  # which cannot be drawn

    def add(self, path: Path, entry: str | None = None) -> None:
        """A file that cannot be read is passed over: the reader reports it."""
        with contextlib.suppress(ScribbleError, OSError), warnings.catch_warnings():
            warnings.simplefilter('ignore')
            if path.suffix.lower() in SHAPE_SUFFIXES:
                self._add_text(path, entry)
            elif (names := segment_names(path, self.reader.meaning)) is not None:
                self.forms[SLICER] += 1
                self.names.update(names)
            else:
                for n in range(self.reader.count_slices(path)):
                    self._add_pixels(
                        path, decoding.load(path, n, self.reader.key, self.reader.axes)
                    )

    def _unknown(self, drawing: Drawing) -> frozenset[str]:
        names = {shape.label for shape in kept_shapes(drawing, self.reader)}
        return frozenset(n for n in names if find_class(n, self.reader.classes or ()) is None)

    def _add_text(self, path: Path, entry: str | None) -> None:
        found = documents(path, self.reader.encoding)
        form = found[0].form
        self.forms[form.title] += 1
        self.fixed_classes = tuple(form.classes) or self.fixed_classes
        # Under another encoding than the right one, the image's name may differ, and the classes'.
        found = [each for each in found if entry in each.names] or found
        drawings = [document.drawing(pick(document, None, entry)) for document in found]
        drawing = min(drawings, key=lambda each: len(self._unknown(each)))
        if any(self._unknown(drawing) - self._unknown(other) for other in drawings):
            self.encoding_fault = explain_encoding(path.read_bytes()).about(path)
        reasons = [why_unused(shape, self.reader) for shape in drawing.shapes]
        self.classless.update(path for why in reasons if why in (NO_CLASS, NAMED_AS_FILE))
        for shape in kept_shapes(drawing, self.reader):
            self.has_boxes |= shape.kind == 'bbox'
            number = as_number(shape.label, form, self.reader.classes)
            if number is None:
                self.names[shape.label] += 1
            else:
                self.numbers[number] += 1

    def _add_pixels(self, path: Path, pixels: decoding.Pixels) -> None:
        photographic = pixels.lossy or has_many_colours(pixels)
        read_as, counts = ({}, Counter()) if photographic else self.reader.meaning.tally(pixels)
        unknown = len(counts) - len(self.reader.meaning.classes_of(counts))
        by_colour = self.reader.values or any(isinstance(value, tuple) for value in counts)
        if photographic or (by_colour and unknown > MOST_LISTED):
            self.forms[PAINTED] += 1
            return
        self.forms['label volumes' if is_volume(path) else 'label images'] += 1
        self.values.update(counts)
        known = self.reader.meaning.classes_of(counts)
        share = sum(n for v, n in counts.items() if known.get(v) != UNLABELLED) / sum(
            counts.values()
        )
        self.full_masks += share > DENSE
        self.scribbled += 0 < share <= DENSE
        for number, seen in read_as.items():
            if pixels.table is not None and isinstance(number, int) and seen == number:
                colour = tuple(pixels.table[number].tolist())
                self.shown.setdefault(colour, {}).setdefault(number, path)

    @property
    def canvas_is_a_class(self) -> bool:
        """Files of scribbles show that the set's canvas is known, and that the others are masks."""
        diagnosis = self.diagnosis()
        return bool(diagnosis and diagnosis.canvas_is_a_class and not self.scribbled)

    def classless_fault(self) -> Message:
        """If shapes without a class leave fewer than two classes."""
        if not self.classless or self.values or len(self.names) + len(self.numbers) > 1:
            return Message()
        return Message(
            f'No class is given for {counted(sum(self.classless.values()), "shape")}, as in '
            f'{next(iter(self.classless))}. Give each its class in the tool that drew it. In '
            "ImageJ, that is the ROI's name; in QuPath, its classification."
        )

    def diagnosis(self) -> Diagnosis | None:
        return Diagnosis(self.values, self.reader.meaning) if self.values else None

    def palette_fault(self) -> Message:
        """Palette images are read by their numbers, but a paint program numbers as it likes."""
        for colour, places in self.shown.items():
            for number, path in places.items():
                rivals = [n for n in places if n != number and places[n] != path]
                recoloured = any(
                    number in other for other in self.shown.values() if other is not places
                )
                if rivals and recoloured:
                    return Message(
                        f'{path} stores the colour {colour} as {number}, and {places[rivals[0]]} '
                        f'as {rivals[0]}, so files that look alike get other classes. Read them by '
                        'colour. ',
                        self._by_colour().cure(),
                    )
        return Message()

    def _by_colour(self) -> Diagnosis:
        counts = Counter({c: sum(self.values[n] for n in found) for c, found in self.shown.items()})
        return Diagnosis(counts, self.reader.meaning)

    def stored_as(self, name: str | None) -> list[str]:
        """The mapping in force: what the files hold for a class, or with None, for no label."""
        meaning, classes = self.reader.meaning, list(self.reader.classes or ())
        if name is not None and name not in classes:
            return []
        number = UNLABELLED if name is None else classes.index(name)
        known = meaning.classes_of(self.values + self.numbers)
        values = sorted((value for value, each in known.items() if each == number), key=str)
        names = [repr(each) for each in self.names if find_class(each, classes) == number]
        if name is None:
            if self.names or self.numbers:
                names.append('no shape')
            if PAINTED in self.forms:
                names.append('the photo')
        elif not (values or self.names):  # the files lack it, so say what they would hold
            values = meaning.stored_as(number)[: None if self.reader.values else 1]
        return [*('transparent or NaN' if v == EMPTY else str(v) for v in values), *names]
