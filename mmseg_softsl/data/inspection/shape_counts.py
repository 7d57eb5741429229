"""What becomes of each shape of a set: it is used, or left out for a reason."""

from __future__ import annotations

import contextlib
from collections import Counter, defaultdict
from pathlib import Path
from typing import Iterable

from ..errors import ErrorKind, Message, ScribbleError, counted, first_few, noting
from ..formats import SHAPE_SUFFIXES, documents, yolo
from ..formats.rasterise import BOXES, find_drawing, left_out, why_no_pixel, why_unused
from ..imageio.images import image_size
from ..names import looks_like_background
from ..reader import Reader
from ..shapes import is_box


def without_shape_warnings(notes: Iterable[Message]) -> list[Message]:
    """The reader warns file by file of what `ShapeCounts` says for the whole set."""
    return [note for note in notes if note.kind is not ErrorKind.UNUSED_SHAPE]


class ShapeCounts:
    def __init__(self) -> None:
        self.used = self.rectangles = 0
        self.unused: dict[str, Counter[str]] = defaultdict(Counter)  # by reason, then by place
        self._classes: dict[str, None] = {}
        self._files: set[Path] = set()

    def add(self, reader: Reader, path: Path, image: Path, entry: str | None = None) -> None:
        """A file that cannot be read is passed over: the reader reports it."""
        if path.suffix.lower() not in SHAPE_SUFFIXES:
            return
        with contextlib.suppress(ScribbleError, OSError), noting([]):
            size = image_size(image) if path.suffix.lower() == yolo.SUFFIX else None
            drawing, numbered = find_drawing(path, image, entry, reader.meaning, size)
            self.rectangles += sum(is_box(shape) for _, shape in numbered)
            lost = why_no_pixel(numbered, drawing.size or image_size(image), reader)
            self.used += len(numbered) - len(lost)
            shapes = [s for s in drawing.shapes if not (BOXES in reader.skip and is_box(s))]
            reasons = [why_unused(shape, reader) for shape in shapes] + lost
            self._count(reasons, path, entry and f'image {entry}', drawing.place)
            self._classes.update(dict.fromkeys(reader.classes or ()))
            if path not in self._files:
                self._files.add(path)
                for aside in documents(path, reader.encoding)[0].set_aside():
                    self._count([shape.unused for shape in aside.shapes], path, aside.place)

    def _count(self, reasons: list[str], path: Path, *within: str | None) -> None:
        details = ', '.join(filter(None, within))
        for reason in filter(None, reasons):
            self.unused[reason][f'{path} ({details})' if details else str(path)] += 1

    def summary(self) -> list[Message]:
        """One line, or none for a set without shapes."""
        unused = sum(sum(places.values()) for places in self.unused.values())
        total = counted(self.used + unused, 'shape')
        if unused:
            return [Message(f'{total}: {self.used} used, {unused} left out.')]
        return [Message(f'{total}, all used.')] if self.used else []

    def notes(self) -> list[Message]:
        """A reason's notes differ only in their places, so that the commands print it once."""
        notes = []
        for reason, places in self.unused.items():
            text = f'{left_out(sum(places.values()), reason)}.'
            for place, count in places.items():
                share = f' [{count} shapes]' if count > 1 and len(places) > 1 else ''
                notes.append(Message(text, path=place + share))
        if self.rectangles > self.used / 2:
            notes.append(
                Message(
                    f'{counted(self.rectangles, "shape")} of {self.used} are rectangles, and each '
                    'is read as a filled region. If they are boxes around objects, give the files '
                    'to `softsl init --boxes`, which learns much better from them.'
                )
            )
        if self._classes and not any(map(looks_like_background, self._classes)):
            notes.append(
                Message(
                    'No class looks like a background, so every pixel will become one of '
                    f'{first_few(self._classes)}. If the images show anything else, scribble that '
                    "as a class 'background'."
                )
            )
        return notes
