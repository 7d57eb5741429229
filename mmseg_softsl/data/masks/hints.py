"""What to set when stored values and classes do not fit.

The files cannot tell which class a number stands for. So advice either leaves every stroke its
meaning, or spells out the mapping that it would bring; and it never names a setting in force.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

from ..conventions import CITYSCAPES_IDS, DENSE, UNLABELLED, explain_strays
from ..errors import Message, Option, join
from ..reader_options import ReaderOptions
from .decoding import EMPTY, SMOOTHED, Value
from .value_map import BLACKS, WHITES, Meaning

MOST_LISTED = 40
_MOST_CLASSES = 63  # without class names, a higher number is taken for a grey level
_CANVAS = 0.45  # the share of the pixels from which a value may be the canvas


def setting(values: dict, options: ReaderOptions) -> Message:
    """`values=`, and the options in force that it would replace."""
    names = 'palette', 'reduce_zero_label', 'raw_ids'
    replaced = join(' and ', [Option(name) for name in names if getattr(options, name)])
    return join(' in place of ', [Option('values', values), replaced])


class Diagnosis:
    """What the values of one file or of a whole dataset seem to be, by their counts of pixels.

    Attributes:
        known: The class of each value that the options give one, or UNLABELLED.
        strays: The other values.
        top, share: The commonest value, and its share of the pixels.
        canvas: That value, if it is common enough to be what the strokes were drawn on.
        strokes: The values that seem to have been drawn.
    """

    def __init__(self, counts: Counter[Value], meaning: Meaning) -> None:
        self.counts, self.meaning, self.options = counts, meaning, meaning.options
        self.names = list(self.options.classes or ())
        self.values = sorted(counts, key=lambda value: (str(type(value)), value))
        self.known = meaning.classes_of(counts)
        self.strays = [value for value in self.values if value not in self.known]
        self.top, pixels = counts.most_common(1)[0]
        self.share = pixels / sum(counts.values())
        self.canvas = self._find_canvas()
        self.strokes = self._find_strokes()

    def _has_class(self, value: Value) -> bool:
        return self.known.get(value, UNLABELLED) != UNLABELLED

    def _find_canvas(self) -> Value | None:
        # A class may well cover half of a dense mask.
        may_be_dense = self.strays and self._has_class(self.top)
        least_share = DENSE if may_be_dense else _CANVAS
        return self.top if self.share > least_share else None

    def _find_strokes(self) -> list[Value]:
        drawn = [value for value in self.values if value not in (self.canvas, EMPTY)]
        blank = {value for value in drawn if self.known.get(value) == UNLABELLED}
        classes, found = set(range(self.meaning.count)), set(map(self.known.get, drawn))
        all_classes_found = bool(classes) and classes <= found
        if self.canvas in BLACKS and not all_classes_found:
            # White is unlabelled by convention, but here it may be the missing class's strokes.
            blank -= set(WHITES) - set(self.options.values or ())
        return [value for value in drawn if value not in blank]

    @property
    def erased(self) -> bool:
        """Whether white on black, which may be strokes, is read as unlabelled."""
        return any(self.known.get(value) == UNLABELLED for value in self.strokes)

    @property
    def white_strokes(self) -> bool:
        """Whether they are likely to be: beside class numbers or colours, white is often void."""
        numbers = range((self.meaning.count or _MOST_CLASSES) + 1)
        small = any(value in numbers for value in self.strokes)
        coloured = self.options.palette is not None and len(self.strokes) > 1
        return self.erased and not (small or coloured)

    @property
    def canvas_is_a_class(self) -> bool:
        """As it is in dense masks too."""
        labelled = sum(n for v, n in self.counts.items() if self.known.get(v) != UNLABELLED)
        taken = self.canvas is not None and self._has_class(self.canvas)
        return taken and labelled > DENSE * sum(self.counts.values())

    def explain_canvas(self) -> Message:
        name = (self.names or range(UNLABELLED))[self.known[self.top]]
        return Message(
            f'The unlabelled value may be taken for a class: {self.top} is read as {name!r}. ',
            self.cure(),
        )

    def explain_white(self) -> Message:
        return Message('its white strokes on black are read as unlabelled. ', self._say_each())

    def explain_strays(self) -> Message:
        colours = [value for value in self.strays if isinstance(value, tuple)]
        if len(colours) > (4 if self.meaning.by_colour else MOST_LISTED):
            return Message(
                f'it has {len(colours)} unknown colours, such as {colours[0]}, so it is probably '
                f'anti-aliased or was once a JPEG. {SMOOTHED}'
            )
        return Message(explain_strays(self.strays, self.meaning.count), ' ', self.cure())

    def cure(self) -> Message:
        numbers = [value for value in self.strays if isinstance(value, int)]
        plain = not (self.options.values or self.options.raw_ids or self.options.reduce_zero_label)
        spare = self.meaning.blank == UNLABELLED  # `unlabelled` can take but one value
        highest = max((number for number in numbers if number != self.canvas), default=0)
        if plain and self.meaning.count == len(CITYSCAPES_IDS) < highest <= CITYSCAPES_IDS[-1]:
            return Message(
                'These look like raw Cityscapes ids: set ', Option('raw_ids', 'cityscapes'), '.'
            )
        if spare and self.canvas is not None and self._only_the_canvas_is_wrong():
            return Message(
                f'{self.canvas} covers {self.share:.0%}. If it marks unlabelled pixels, set ',
                Option('unlabelled', self.canvas),
                '.',
            )
        if spare and self.canvas is None and len(self.strays) == len(numbers) == 1 and plain:
            void = Message(
                'If these are dense masks and it is their void, set ',
                Option('unlabelled', numbers[0]),
                '. If it is a class, its name is missing.',
            )
            return join(' ', [void, self._count_from_one()])
        return self._say_each()

    def _only_the_canvas_is_wrong(self) -> bool:
        if not all(map(self._has_class, self.strokes)):
            return False
        # Taking a number away from a class would leave that class none.
        by_number = isinstance(self.canvas, int) and self.options.values is None
        return self.canvas in self.strays or not (by_number or self.known[self.top] == UNLABELLED)

    def _count_from_one(self) -> str:
        count = len(self.names)
        in_force = self.options.reduce_zero_label or self.options.values
        if in_force or count < 2 or self.strays not in ([], [count]):
            return ''
        return Message(
            f'Only if 0 is unlabelled, 1 is {self.names[0]!r}, 2 is {self.names[1]!r} and so on, '
            'set ',
            Option('reduce_zero_label', True),
            '.',
        )

    def _name(self, value: Value) -> Any:
        """What the options say of it, unless that is only the default for a bare number."""
        number = self.known.get(value, UNLABELLED)
        said = self.options.values or isinstance(value, tuple) or self.options.raw_ids
        from_zero = 0 in self.strokes and not self.options.reduce_zero_label
        if number == UNLABELLED or not (said or from_zero):
            return 'NAME'
        return self.names[number] if self.names else number

    def setting(self, values: dict) -> Message:
        """With the values that are unlabelled already and would not stay so."""
        blank = [v for v in self.values if self.known.get(v) == UNLABELLED or v == self.canvas]
        implied = [EMPTY, *{self.canvas} & {*BLACKS, *WHITES}, *{self.meaning.blank} - {UNLABELLED}]
        rest = {value: None for value in blank if value not in (*implied, *values)}
        return setting({**values, **rest}, self.options)

    def _say_each(self) -> Message:
        if len(self.strokes) > MOST_LISTED:
            return Message(
                'Class names are missing, or these are no labels. ',
                Option('values'),
                ' maps values to classes.',
            )
        canvas = ''
        if self.canvas not in (None, EMPTY):
            canvas = f' {self.canvas}, which covers {self.share:.0%}, is then unlabelled.'
            if self.known.get(self.top) != UNLABELLED:
                canvas += ' In dense masks, give it its class too.'
        values = {value: self._name(value) for value in self.strokes}
        if len(values) == len(self.names) == 2 and set(values.values()) == {'NAME'}:
            orders = self.names, self.names[::-1]
            either = join(' or ', [self.setting(dict(zip(values, order))) for order in orders])
            return Message(
                'The files do not say which value is which class: set ', either, f'.{canvas}'
            )
        if not values:
            return Message(
                f'It holds nothing but {self.top}. Say what the values mean with ',
                Option('values'),
                '.',
            )
        cure = Message('Say what each value means: set ', self.setting(values))
        if 'NAME' in values.values():
            names = Message('a name from ', Option('classes'))
            if 0 < len(self.names) < 9:
                names = Message(f'one of {self.names}')
            cure = Message(
                cure, ', with each NAME ', names, ", a class that you add, or 'unlabelled'"
            )
        shortcut = ''
        if any(isinstance(value, tuple) for value in values) and not self.meaning.by_colour:
            shortcut = Message(
                Option('palette'), ' also takes the colours, in the order of the classes.'
            )
        elif self.canvas == 0 and len(self.names) in values:
            shortcut = self._count_from_one()
        return join(' ', [Message(cure, f'.{canvas}'), shortcut])
