"""A dataset of images with boxes, and with scribbles or masks for any of them."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Sequence

from mmseg.registry import DATASETS

from ..core.options import require_choice, require_number
from ..data import ScribbleError
from ..data.boxes.reading import box_reader, find_box_pairs, joined
from ..data.boxes.targets import FILL, BoxRule
from ..data.errors import Message, Option
from ..data.formats.rasterise import BOXES
from ..data.imageio.suffixes import is_array_file
from ..data.names import background_of, find_class
from ..data.pairing import Pair, Pairs, Source
from ..data.pairing.unused import unused_files
from .scribble_dataset import ScribbleDataset
from .transforms.boxes import RULE
from .transforms.padding import blind_steps, recording

_MOST_FILL = 20
BOX_OPTIONS = 'unboxed', 'partial_boxes', 'box_fill', 'box_suffix'


@DATASETS.register_module()
class BoxDataset(ScribbleDataset):
    """A `ScribbleDataset` with boxes under `data_prefix.box_path`: a folder, or one file.

    Outside all of a class's boxes that class is absent, and each box holds its class tightly.
    `data_prefix.seg_map_path` is optional. If it is the same path, its rectangles are boxes and its
    other shapes scribbles. An image needs a file of either kind.

    Args:
        unboxed: The classes that have no boxes and may lie anywhere: the background, and those
            that are only scribbled. None is the class that is named 'background'.
        partial_boxes: Whether some objects have no box. Then nothing follows for the outside.
        box_fill: By how much a class's log-odds rise from the rim of its box to the middle.
            With 0 it need only touch all sides, which suits thin and hollow objects.
        box_suffix: Take only box files with this ending, and pair them without it.
    """

    def __init__(
        self,
        unboxed: Sequence[str] | None = None,
        partial_boxes: bool = False,
        box_fill: float = FILL,
        box_suffix: str | None = None,
        lazy_init: bool = False,
        **kwargs: Any,
    ) -> None:
        require_choice('partial_boxes', partial_boxes, (False, True))
        require_number('box_fill', box_fill)
        if box_fill > _MOST_FILL:
            raise ValueError(f'box_fill must lie from 0 to {_MOST_FILL}, not {box_fill!r}.')
        for kind in blind_steps(kwargs.get('pipeline')):
            raise ValueError(f'{kind} would move the image and not its boxes. Remove it.')
        folders = kwargs.get('data_prefix') or {}
        if not folders.get('box_path'):
            raise ValueError('BoxDataset needs data_prefix.box_path, the path of the boxes.')
        self.has_scribbles = bool(folders.get('seg_map_path'))
        kwargs['data_prefix'] = {key: path for key, path in folders.items() if path}
        if self.has_scribbles and Path(folders['seg_map_path']) == Path(folders['box_path']):
            kwargs['skip'] = [*kwargs.get('skip', ()), BOXES]
        if partial_boxes and not self.has_scribbles:
            raise ScribbleError(
                'Under ',
                Option('partial_boxes', True),
                ' no box says where the background is. Add some scribbles of it.',
            )
        kwargs['pipeline'] = recording(kwargs.get('pipeline') or [])
        super().__init__(lazy_init=True, **kwargs)
        self.box_suffix, self.box_reader = box_suffix, box_reader(self.reader)
        self.rule = BoxRule(self._numbers(unboxed), partial_boxes, box_fill)
        self._boxes: dict[Path, Source] = {}
        self._scribbled: set[Path] = set()
        if not lazy_init:
            self.full_init()

    def _numbers(self, unboxed: Sequence[str] | None) -> tuple[int, ...]:
        classes = self._metainfo['classes']
        if unboxed is None:
            usual = background_of(classes)
            if usual is None:
                fault = "No class is named 'background'. Name what lies outside the boxes with "
                raise ScribbleError(fault, Option('unboxed'), '.')
            return (usual,)
        if isinstance(unboxed, str) or not unboxed:
            raise ValueError(f"unboxed must list classes, as ['background'] does; not {unboxed!r}.")
        numbers = {name: find_class(name, classes) for name in unboxed}
        unknown = [name for name, n in numbers.items() if n not in range(len(classes))]
        if unknown:
            raise ValueError(f'unboxed names {unknown}, but the classes are {list(classes)}.')
        return tuple(numbers.values())  # type: ignore[arg-type]

    def _folders(self) -> tuple[Path, Path]:
        if self.has_scribbles:
            return super()._folders()
        return self._existing('images', self.data_prefix.get('img_path')), self._box_path()

    def _box_path(self) -> Path:
        return self._existing('boxes', self.data_prefix['box_path'])

    def _all_pairs(self) -> Pairs:
        suffixes = self.img_suffix, self.box_suffix
        images, path = self._folders()[0], self._box_path()
        boxed = find_box_pairs(images, path, *suffixes, self.reader.encoding)
        self._boxes = dict(boxed.matched)
        if not self.has_scribbles:
            return boxed
        drawn = super()._all_pairs()
        if not drawn.matched:
            cure = drawn.advice() or 'Check the path, or leave it out.'
            raise FileNotFoundError(Message(f'No image has labels in {self._folders()[1]}. ', cure))
        self._scribbled = {image for image, _ in drawn.matched}
        return joined(boxed, drawn)

    def scribble_pairs(self, pairs: Pairs) -> list[Pair]:
        return [pair for pair in pairs.matched if pair.image in self._scribbled]

    def box_pairs(self, pairs: Pairs) -> list[Pair]:
        return [
            Pair(image, self._boxes[image]) for image, _ in pairs.matched if image in self._boxes
        ]

    def unused_files(self) -> list[Message]:
        notes = super().unused_files()
        if self.has_scribbles:
            every = self._all_pairs()
            boxed = every._replace(matched=every.matched + self.box_pairs(every))
            folders, suffixes = (self._folders()[0], self._box_path()), (self.img_suffix, None)
            notes += unused_files(*folders, boxed, *suffixes, self.channel_files)
        used = {source.path for source in self._boxes.values() if source.entry is None}
        return [note for note in dict.fromkeys(notes) if note.path not in used]

    def describe(self, image: Path, source: Source) -> dict:
        boxes = self._boxes.get(image)
        return dict(
            super().describe(image, source),
            has_scribbles=image in self._scribbled,
            box_path=boxes and str(boxes.path),
            box_entry=boxes and boxes.entry,
        )

    def samples_of(self, image: Path, source: Source) -> list[dict]:
        is_array = image in self._boxes and self.loader and is_array_file(image)
        if is_array and self.loader.open(image, False).slices > 1:
            cure = 'Scribble on it instead, or save its slices as images.'
            raise ScribbleError(f'it is a volume, and boxes are flat. {cure}', path=image)
        return super().samples_of(image, source)

    @property
    def readers(self) -> dict:
        return {**super().readers, 'box_reader': self.box_reader, RULE: self.rule}
