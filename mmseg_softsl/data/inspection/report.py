"""Statistics of a scribble set, and the usual mistakes that they reveal."""

from __future__ import annotations

from typing import Collection, Sequence

import numpy as np

from ..conventions import DENSE, UNLABELLED, explain_strays
from ..errors import ErrorKind, Message, Option, first_few
from ..masks.hints import MOST_LISTED, Diagnosis, setting
from ..names import looks_like_background
from ..reader import Reader
from .shape_counts import ShapeCounts
from .value_counts import ValueCounts

_NOT_SCRIBBLES = (
    'these are dense masks, not scribbles. Point seg_map_path at the scribbles, or make some with '
    '`softsl scribble`.'
)
_LOPSIDED = 0.75  # of the ink, on one class that is not the background


class Audit:
    """Errors would spoil training; notes are worth a look.

    `add` takes the labels as they were loaded, and `value_counts` the files, for advice on them.
    """

    def __init__(
        self, classes: Sequence[str], reduce_zero_label: bool = False, reader: Reader | None = None
    ) -> None:
        self.classes, self.reduce_zero_label = list(classes), reduce_zero_label
        self.value_counts = ValueCounts(
            reader or Reader(classes, reduce_zero_label=reduce_zero_label)
        )
        self.shape_counts = ShapeCounts()
        self.pixels, self.images = np.zeros(256, np.int64), np.zeros(256, np.int64)
        self.count = self.scribbled = 0
        self.empty: list[str] = []
        self.dense: list[str] = []
        self.misread: list[Message] = []  # faults in what the values are taken to mean
        self.faults: list[Message] = []
        self.notes: list[Message] = []

    def add(self, name: str, labels: np.ndarray, boxed: bool = False) -> None:
        pixels = np.bincount(labels[labels != UNLABELLED], minlength=256)
        pixels[UNLABELLED] = labels.size - pixels.sum()
        self.count += 1
        self.pixels += pixels
        self.images += pixels > 0
        strays = np.flatnonzero(pixels[len(self.classes) : UNLABELLED]) + len(self.classes)
        if len(strays):
            self.faults.append(explain_strays(strays.tolist(), len(self.classes)).about(name))
        if pixels[UNLABELLED] == labels.size:
            self.empty += [] if boxed else [name]
        elif pixels[UNLABELLED] < (1 - DENSE) * labels.size:
            self.dense.append(name)
        else:
            self.scribbled += 1

    @property
    def labelled_share(self) -> float:
        return float(self.pixels[:UNLABELLED].sum() / max(self.pixels.sum(), 1))

    def conclude(self, others: Sequence[ValueCounts] = (), boxed: Collection[int] = ()) -> None:
        """Add the findings that only the whole set shows.

        Args:
            others: Those of further datasets.
            boxed: The classes that are learned from boxes.
        """
        self.notes += [Message('it holds no scribble.', path=name) for name in self.empty]
        every = self.value_counts, *others
        self.misread = list(filter(None, (_misreading(each, bool(boxed)) for each in every)))
        if self.misread:
            # One cure for the whole set, in place of each file's and of all that follows from it.
            kept = [f for f in self.faults if Message(f).kind is not ErrorKind.UNKNOWN_VALUES]
            self.faults = kept + self.misread
        elif not self.count:
            self.faults = self.faults or [Message('No scribble file could be read.')]
        elif len(self.dense) > self.count / 2 and not (self.scribbled or boxed):
            self.faults.append(
                Message(f'{self.labelled_share:.0%} of the pixels are labelled: {_NOT_SCRIBBLES}')
            )
        else:
            self.notes += [
                Message('it is read as a dense mask, not scribbles.', path=name)
                for name in self.dense
            ]
            never = [c for n, c in enumerate(self.classes) if not self.images[n] and n not in boxed]
            if never and boxed:
                cure = 'Give each a box or a stroke, or drop it from the classes.'
                self.faults.append(Message(f'No labels, so never learned: {never}. {cure}'))
            elif never:
                self.faults.append(
                    Message(f'Never scribbled, so never learned: {never}. ', self._cure(never))
                )
            elif not (self.faults or boxed):
                self._note_lopsided_ink()

    def _note_lopsided_ink(self) -> None:
        """Cross-entropy weighs each labelled pixel alike, so the class with most ink spreads.

        That is harmless for the background, which usually has most of the area too. If no name
        suggests a background, the first class is taken for it.
        """
        ink = self.pixels[: len(self.classes)]
        share, most = ink.max() / ink.sum(), self.classes[int(ink.argmax())]
        backgrounds = list(filter(looks_like_background, self.classes)) or self.classes[:1]
        if share > _LOPSIDED and most not in backgrounds:
            others = first_few(repr(name) for name in self.classes if name != most)
            note = (
                f'{most!r} has {share:.0%} of the scribbled pixels, so the model will probably '
                f'draw it too large. Unless it covers as much of the images, draw more of '
                f'{others}, above all between and right beside the regions of {most!r}.'
            )
            self.notes.append(Message(note))

    def _cure(self, never: list[str]) -> str:
        if self.faults:
            return 'Mend the other errors first.'
        if self.value_counts.classless_fault():
            return self.value_counts.classless_fault()
        reader, diagnosis = self.value_counts.reader, self.value_counts.diagnosis()
        if diagnosis and reader.reduce_zero_label and _zero_is_drawn(diagnosis):
            return Message(
                f'The files hold strokes of 0. If 0 is {self.classes[0]!r}, ',
                Option('reduce_zero_label', True),
                ' is wrong: unset it.',
            )
        if diagnosis and diagnosis.erased:
            return Message(
                'White on black is read as unlabelled, but may be strokes. ', diagnosis.cure()
            )
        stored = list(reader.classes or ())
        known = reader.meaning.classes_of(self.value_counts.values + self.value_counts.numbers)
        known = known or {v: n for v, n in reader.meaning.table.items() if not isinstance(v, int)}
        values = {v: stored[n] for v, n in sorted(known.items(), key=str) if n != UNLABELLED}
        last = stored[len(stored) - len(never) :] == never and not (reader.values or reader.palette)
        if last or not values or stored != self.classes or len(values) > MOST_LISTED:
            return 'Scribble it' + (', or drop it from the classes.' if last or not values else '.')
        # Dropping a name alone would hand its number or colour to the next class.
        return Message(
            'Scribble it. Or drop it from the classes, and let the others keep their strokes with ',
            diagnosis.setting(values) if diagnosis else setting(values, reader),
            '.',
        )


def _zero_is_drawn(diagnosis: Diagnosis) -> bool:
    return 0 in diagnosis.counts and diagnosis.canvas not in (0, None)


def _misreading(value_counts: ValueCounts, boxed: bool) -> Message:
    fault, diagnosis = value_counts.palette_fault(), value_counts.diagnosis()
    if fault or diagnosis is None:
        return fault
    if diagnosis.strays:
        return Message('In the scribbles, ', diagnosis.explain_strays())
    if value_counts.canvas_is_a_class and not boxed:
        return Message(diagnosis.explain_canvas(), f' Otherwise {_NOT_SCRIBBLES}')
    return Message()
