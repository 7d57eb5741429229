"""Which class each stored number or colour stands for, under a reader's options."""

from __future__ import annotations

from collections import Counter
from typing import Collection, Iterable, Mapping, NamedTuple

import numpy as np

from ..conventions import CITYSCAPES_IDS, UNLABELLED
from ..errors import Option, ScribbleError
from ..reader_options import ReaderOptions, stored_value
from .decoding import EMPTY, Pixels, Value

BLACKS: tuple[Value, ...] = 0, (0, 0, 0)
WHITES: tuple[Value, ...] = 255, 65535, (255, 255, 255)


def _twin(value: Value) -> Value:
    """A number as a grey, and a grey as a number."""
    if isinstance(value, tuple):
        return value[0] if len(set(value)) == 1 else value
    return (value,) * 3 if isinstance(value, int) else value


def _is_grey(values: Iterable[Value]) -> bool:
    return all(not isinstance(value, tuple) or len(set(value)) == 1 for value in values)


def _number(value: Value) -> Value:
    return _twin(value) if isinstance(value, tuple) else value


def _colour(value: Value) -> Value:
    return value if isinstance(value, tuple) else _twin(value)


class Tally(NamedTuple):
    read_as: dict[Value, Value]  # each stored value, as it is looked up
    counts: Counter[Value]  # the pixels of each value that is looked up


class Meaning:
    def __init__(self, options: ReaderOptions) -> None:
        self.options, self.blank = options, stored_value(options.unlabelled)
        self.count = len(options.classes or options.palette or ())  # 0 if nothing says
        listed = {value: options.class_of(name) for value, name in (options.values or {}).items()}
        self.table: dict[Value, int] = listed or self._by_convention()
        if self.blank != UNLABELLED:
            self.table[self.blank] = UNLABELLED
        self.table[EMPTY] = UNLABELLED
        self.by_colour = any(isinstance(v, tuple) for v in options.values or options.palette or ())

    def _by_convention(self) -> dict[Value, int]:
        table: dict[Value, int] = {n: n for n in range(UNLABELLED)}
        if self.options.raw_ids:
            table.update(dict.fromkeys(range(CITYSCAPES_IDS[-1]), UNLABELLED))
            table.update((raw, n) for n, raw in enumerate(CITYSCAPES_IDS))
        elif self.options.reduce_zero_label:
            table = {0: UNLABELLED, **{n + 1: n for n in range(UNLABELLED - 1)}}
        table.update(dict.fromkeys(WHITES, UNLABELLED))
        table.update((tuple(colour), n) for n, colour in enumerate(self.options.palette or ()))
        return {v: n for v, n in table.items() if n < (self.count or 255) or n == UNLABELLED}

    def read_as(self, pixels: Pixels, found: Iterable[Value]) -> dict[Value, Value]:
        """For each value that a file stores, the number or colour under which its class is listed.

        The two differ where numbers were saved as greys or in 16 bits, or colours in a palette.
        """
        stored = [value for value in found if value != EMPTY]
        if pixels.table is None:
            in_colour = pixels.values.ndim == 3
            read_as = self._numbers_or_colours({value: value for value in stored}, in_colour)
        else:
            read_as = self._indices_or_colours(stored, pixels.table)
        return {EMPTY: EMPTY, **read_as}

    def _indices_or_colours(self, indices: list, table: np.ndarray) -> dict[Value, Value]:
        """A palette image is read by its indices, unless the options speak of colours."""
        colours: dict[Value, Value] = {index: tuple(table[index].tolist()) for index in indices}
        # An optimiser that turns grey into a palette renumbers it; the levels are the labels.
        was_grey = (table == table[:, :1]).all() and len(set(colours.values())) == len(colours)
        if not (self.by_colour or was_grey):
            return {index: c if c == self.blank else index for index, c in colours.items()}
        blank_is_index = self.options.palette and self.blank in range(UNLABELLED)
        if blank_is_index and not self._are_numbers(colours.values(), in_colour=True):
            return {index: index if index == self.blank else c for index, c in colours.items()}
        return self._numbers_or_colours(colours, in_colour=True)

    def _numbers_or_colours(self, shown: dict[Value, Value], in_colour: bool) -> dict[Value, Value]:
        """Given what each stored value looks like. A file holds either numbers or colours."""
        if self._are_numbers(shown.values(), in_colour):
            meant = self._narrowed({value: _number(grey) for value, grey in shown.items()})
        else:
            meant = {value: _colour(colour) for value, colour in shown.items()}
        return {value: self._spelling(each) for value, each in meant.items()}

    def _are_numbers(self, shown: Collection[Value], in_colour: bool) -> bool:
        """Greys are, unless `palette` is all grey, or holds all those of a colour image."""
        if not _is_grey(shown):
            return False
        palette = [tuple(colour) for colour in self.options.palette or ()]
        if not palette:
            return True
        all_in_palette = set(shown) <= {*palette, _colour(self.blank), *WHITES}
        return not (_is_grey(palette) or (in_colour and all_in_palette))

    def _narrowed(self, seen: dict) -> dict:
        """Undo the widening of 8 bits to 16, unless the options speak of the wide values."""
        wide = [n for n in seen.values() if n > 255 and n not in self.table]
        if not wide or any(n % 257 or not 0 <= n <= 65535 for n in seen.values()):
            return seen
        if any(isinstance(n, int) and n > 255 for n in self.options.values or ()):
            return seen
        return {value: n if n == self.blank else n // 257 for value, n in seen.items()}

    def _spelling(self, value: Value) -> Value:
        """A grey is spelt as the options spell it."""
        if _twin(value) == self.blank != UNLABELLED:
            return self.blank
        other = self.options.values and value not in self.table and _twin(value) in self.table
        return _twin(value) if other else value

    def tally(self, pixels: Pixels) -> Tally:
        stored = pixels.tally()
        read_as = self.read_as(pixels, stored)
        counts: Counter[Value] = Counter()
        for value, count in stored.items():
            counts[read_as[value]] += count
        return Tally(read_as, counts)

    def classes_of(self, counts: Mapping[Value, int]) -> dict[Value, int]:
        """The class of each of these values that has one, or UNLABELLED."""
        known = {value: self.table[value] for value in counts if value in self.table}
        if self.options.values is None:
            return known
        # `values` need not list the canvas. Any other black or white might be a stroke.
        rest = [value for value in counts if known.get(value, UNLABELLED) == UNLABELLED]
        canvas = max(rest, key=counts.__getitem__, default=None)
        all_listed = self.count and set(range(self.count)) <= set(self.table.values())
        for value in rest:
            if value in WHITES and all_listed or value == canvas and value in BLACKS + WHITES:
                known[value] = UNLABELLED
        return known

    def stored_as(self, number: int) -> list[Value]:
        """The values that the options give to a class, colours first."""
        values = [value for value, each in self.table.items() if each == number and value != EMPTY]
        return sorted(values, key=lambda value: not isinstance(value, tuple))

    def as_stored(self, labels: np.ndarray) -> np.ndarray:
        """Labels in values that these options read back."""
        if self.options.values is None:
            first = self.options.reduce_zero_label
            ids = CITYSCAPES_IDS if self.options.raw_ids else range(first, UNLABELLED)
            return np.array([*ids, *[UNLABELLED] * (256 - len(ids))], np.uint8)[labels]
        free = [n for n in (255, 0) if n not in self.table and _twin(n) not in self.table]
        canvas = [*self.stored_as(UNLABELLED), *free]
        values = [[*self.stored_as(n), *canvas][:1] for n in range(256)] if canvas else []
        table = np.array([_colour(v) if self.by_colour else v for (v,) in values])
        if not canvas or table.min() < 0 or table.max() > (255 if self.by_colour else 65535):
            raise ScribbleError(
                'no PNG can hold these values and one for unlabelled pixels. Name a spare one '
                'with ',
                Option('unlabelled'),
                ', or run `softsl convert` first.',
            )
        return table.astype(np.uint8 if table.max() < 256 else np.uint16)[labels]
