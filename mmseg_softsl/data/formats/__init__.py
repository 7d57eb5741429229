"""The formats of scribble files that hold shapes. Each is an entry of `FORMATS` or `REFUSED`."""

from __future__ import annotations

import contextlib
import re
from functools import lru_cache
from pathlib import Path
from typing import Any, Callable, Iterable, Iterator, NamedTuple, Sequence

from ..conventions import check_exists, check_file
from ..errors import ErrorKind, ScribbleError
from ..names import image_key
from ..shapes import Drawing
from ..text import parse_json, parse_xml, readings
from . import (
    coco,
    cvat,
    fiji_points,
    imagej,
    label_studio,
    labelme,
    labkit,
    napari_points,
    points,
    qupath,
    scribblesup,
    voc,
    yolo,
)
from .refused import REFUSED, not_read
from .scribblesup import SCRIBBLESUP_TAGS
from .table import parse_table


def one_image(content: Any) -> list[tuple[str, Any]]:
    """For a file that annotates the image of its own name."""
    return [('', content)]


class Format(NamedTuple):
    title: str
    syntax: str  # a key of SYNTAXES, whose function makes the content; or 'roi' or 'yolo'
    recognise: Callable[[Any], bool]
    parse: Callable[[Any], Drawing]  # one image's part of the content
    images: Callable[[Any], list[tuple[str, Any]]] = one_image  # each image's name and part
    mark: bytes = b''  # a pattern in the first bytes of a one-image file, which spares parsing it
    classes: Sequence[str] = ()  # where the format fixes them
    numbered: bool = False  # whether a class may be given by its number
    explain: Callable[[Sequence[str], Sequence[str]], str] | None = None  # unknown class names
    set_aside: Callable[[Any], Iterable[Drawing]] | None = None  # shapes in no image's part
    boxes: Callable[[Any], Drawing] | None = None  # in place of `parse`, if it keeps them apart


SYNTAXES: dict[str, Callable[[str], Any]] = dict(json=parse_json, xml=parse_xml, table=parse_table)
TABLE_SUFFIXES = ('.csv', '.tsv')
ROI_SUFFIXES = ('.roi', '.zip')
TOOL_SUFFIXES = ('.geojson', '.labeling', *ROI_SUFFIXES)  # often saved beside exported labels
SHAPE_SUFFIXES = ('.json', '.xml', yolo.SUFFIX, *TABLE_SUFFIXES, *TOOL_SUFFIXES)

FORMATS = dict(
    labelme=Format(
        'LabelMe JSON', 'json', labelme.recognise, labelme.parse, mark=rb'"shapes"\s*:\s*\['
    ),
    cvat=Format('CVAT XML', 'xml', cvat.recognise, cvat.parse, cvat.images),
    voc=Format("PASCAL VOC's XML", 'xml', voc.recognise, voc.parse),
    scribblesup=Format(
        'ScribbleSup XML',
        'xml',
        scribblesup.recognise,
        scribblesup.parse,
        mark=rb'<annotation>',
        classes=SCRIBBLESUP_TAGS,
        explain=scribblesup.explain,
    ),
    label_studio=Format(
        'Label Studio JSON',
        'json',
        label_studio.recognise,
        label_studio.parse,
        label_studio.images,
        set_aside=label_studio.set_aside,
    ),
    coco=Format(
        'COCO JSON', 'json', coco.recognise, coco.parse, coco.images, boxes=coco.parse_boxes
    ),
    yolo=Format("YOLO's text", 'yolo', bool, lambda drawing: drawing, numbered=True),
    qupath=Format('QuPath GeoJSON', 'json', qupath.recognise, qupath.parse),
    labkit=Format('Labkit labeling', 'json', labkit.recognise, labkit.parse),
    imagej=Format('ImageJ ROIs', 'roi', imagej.recognise, imagej.parse, numbered=True),
    fiji_points=Format(
        "Fiji's points",
        'table',
        fiji_points.recognise,
        fiji_points.parse,
        fiji_points.images,
        numbered=True,
    ),
    napari_points=Format(
        "napari's points",
        'table',
        napari_points.recognise,
        points.parse,
        napari_points.images,
        numbered=True,
    ),
    point_list=Format(
        'points as JSON', 'json', points.recognise, points.parse, points.images, numbered=True
    ),
    point_table=Format(
        'points as CSV', 'table', points.recognise, points.parse, points.images, numbered=True
    ),
)


@contextlib.contextmanager
def _well_formed() -> Iterator[None]:
    """Spares each format from checking every field that it takes."""
    try:
        yield
    except ScribbleError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError, OSError) as error:
        raise ScribbleError(
            f'a field is missing or malformed ({type(error).__name__}: {error}). Export it again.'
        ) from None


class Document:
    """A file under one encoding. An image's shapes are parsed only when they are asked for."""

    def __init__(self, kind: str, content: Any) -> None:
        self.kind, self.form, self._content = kind, FORMATS[kind], content
        entries = self.form.images(content)
        self.names, self._parts = [name for name, _ in entries], [part for _, part in entries]
        self._by_stem: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            self._by_stem.setdefault(_stem(name), []).append(index)

    @property
    def whole_set(self) -> bool:
        """Whether it names its images, rather than going by its own name."""
        return self.names != ['']

    def namesakes(self, image: str) -> list[int]:
        return self._by_stem.get(_stem(image), [])

    def drawing(self, index: int, boxes: bool = False) -> Drawing:
        parse = self.form.boxes if boxes and self.form.boxes else self.form.parse
        with _well_formed():
            return parse(self._parts[index])

    def set_aside(self) -> list[Drawing]:
        with _well_formed():
            return list(self.form.set_aside(self._content)) if self.form.set_aside else []


def _stem(name: str) -> str:
    return image_key(name).rpartition('/')[2]


def _recognise(text: str, suffix: str) -> Document:
    syntax = 'xml' if text.lstrip().startswith('<') else 'json'
    syntax = 'table' if suffix in TABLE_SUFFIXES else syntax
    content = SYNTAXES[syntax](text)
    with _well_formed():
        for other in REFUSED:
            if other.syntax == syntax and other.recognise(content):
                raise ScribbleError(not_read(other.title, other.cure))
        for kind, form in FORMATS.items():
            if form.syntax == syntax and form.recognise(content):
                return Document(kind, content)
    known = ', '.join(form.title for form in FORMATS.values() if form.syntax == syntax)
    raise ScribbleError(
        f'it is none of these: {known}. Convert it, or move it elsewhere.',
        kind=ErrorKind.UNSUPPORTED_FORMAT,
    )


@lru_cache(maxsize=4)  # one file may serve many images
def _documents(path: Path, version: tuple, encoding: str | None) -> list[Document]:
    if path.suffix.lower() in ROI_SUFFIXES:
        return [Document('imagej', imagej.load(path))]
    found, errors = [], []
    for text in readings(path.read_bytes(), encoding):
        try:
            found.append(_recognise(text, path.suffix.lower()))
        except ScribbleError as error:
            errors.append(error)
    if not found:
        raise errors[0] if errors else ScribbleError('it is not text. Export it again.')
    return found


def documents(path: Path, encoding: str | None = None) -> list[Document]:
    """The file, once for each encoding under which it makes sense."""
    if path.suffix.lower() == yolo.SUFFIX:  # it is small, may be empty, and depends on another
        check_exists(path)
        return [Document('yolo', yolo.load(path, encoding))]
    check_file(path)
    status = path.stat()
    return _documents(path, (status.st_mtime_ns, status.st_ctime_ns, status.st_size), encoding)


def marked_as_one_image(path: Path) -> bool:
    if path.suffix.lower() == yolo.SUFFIX:
        return True
    with path.open('rb') as file:
        head = file.read(4096).replace(b'\0', b'')
    return any(form.mark and re.search(form.mark, head) for form in FORMATS.values())
