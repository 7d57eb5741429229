"""Finding the images and the scribbles that a folder holds."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path
from typing import Collection, NamedTuple, Sequence

from ..errors import ErrorKind, Message, ScribbleError, reading
from ..formats import (
    SHAPE_SUFFIXES,
    TABLE_SUFFIXES,
    TOOL_SUFFIXES,
    documents,
    marked_as_one_image,
    yolo,
)
from ..imageio.alignment import SLICER_SUFFIX
from ..imageio.dicom_files import DICOM_SUFFIXES, is_dicom_image
from ..imageio.suffixes import VOLUME_SUFFIXES, format_of, suffix_of
from ..names import IMAGE_SUFFIXES, plain, without_suffix

_LABEL_VOLUMES = tuple(suffix for suffix in VOLUME_SUFFIXES if suffix not in DICOM_SUFFIXES)
# Folders hold all kinds of .txt files, so those are looked at only where nothing else pairs.
_LISTED_SHAPES = tuple(suffix for suffix in SHAPE_SUFFIXES if suffix != yolo.SUFFIX)
SCRIBBLE_SUFFIXES = (*IMAGE_SUFFIXES, '.gif', *_LABEL_VOLUMES, *_LISTED_SHAPES)
BOX_SUFFIXES = tuple(suffix for suffix in _LISTED_SHAPES if suffix not in TABLE_SUFFIXES)


class Source(NamedTuple):
    """The scribbles of one image: a file, and if that is of a whole set, the image's name in it."""

    name: str  # relative, without suffix
    path: Path
    entry: str | None = None


def list_files(folder: Path, suffixes: Sequence[str]) -> list[Path]:
    """Files with one of these endings, in any letter case; hidden ones are passed over."""
    endings, found = tuple(suffix.lower() for suffix in suffixes), []
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(('.', '__MACOSX'))]
        found += [Path(parent, n) for n in names if n.lower().endswith(endings) and n[0] != '.']
    return sorted(found)


def as_source(path: Path, folder: Path, suffix: str | None = None) -> Source:
    relative = path.relative_to(folder).as_posix()
    name = relative[: len(relative) - len(suffix or suffix_of(path))]
    if path.suffix.lower() in TOOL_SUFFIXES:  # a.tif.labeling and a/RoiSet.zip annotate a.tif
        name = without_suffix(re.sub('(?i)/roiset$', '', name))
    return Source(name, path)


def stated_image(source: Source) -> str:
    """The image that a one-image text file names within itself, if it does."""
    if source.path.suffix.lower() in SHAPE_SUFFIXES and source.entry is None:
        with contextlib.suppress(ScribbleError):
            return documents(source.path)[0].drawing(0).image.replace('\\', '/')
    return ''


def _photos_among(sources: list[Source]) -> set[Source]:
    """The images that a JSON file beside them names as its own, which is how LabelMe saves."""
    texts = {s.name: s for s in sources if s.path.suffix.lower() == '.json'}
    return {
        source
        for source in sources
        if source.name in texts and source.path.suffix.lower() in IMAGE_SUFFIXES
        if plain(stated_image(texts[source.name])) == plain(source.path.name)
    }


def _entries(own: Source, encoding: str | None, stems: Collection[str]) -> list[Source]:
    """Of several code pages, the right one is that under which the images' names match."""
    readings = [
        [Source(without_suffix(name), own.path, name) for name in document.names]
        if document.whole_set
        else [own]
        for document in documents(own.path, encoding)
    ]
    return max(readings, key=lambda found: sum(stem_of(s) in stems for s in found))


def stem_of(source: Source) -> str:
    return plain(source.name).rpartition('/')[2]


def _is_cvat(path: Path) -> bool:
    with path.open('rb') as file:
        return b'<annotations' in file.read(4096).replace(b'\0', b'').lower()


def _is_unrelated(path: Path, error: ScribbleError) -> bool:
    if path.suffix.lower() in TOOL_SUFFIXES:  # such as an archive of something else
        return error.kind in (ErrorKind.UNSUPPORTED_FORMAT, ErrorKind.TOO_LARGE)
    return path.suffix.lower() in TABLE_SUFFIXES


class Listing(NamedTuple):
    sources: list[Source]
    faults: list[Message]  # of the files that could not be listed


def find_scribbles(
    location: Path,
    suffix: str | None = None,
    encoding: str | None = None,
    images: Sequence[Source] = (),
    formats: Sequence[str] = SCRIBBLE_SUFFIXES,
) -> Listing:
    """All that a folder or a single file annotates. Without a suffix, the `formats` are listed."""
    if location.is_file():
        files = [as_source(location, location.parent)]
    else:
        paths = list_files(location, [suffix] if suffix else formats)
        paths = [path for path in paths if not path.name.lower().endswith('.aux.xml')]  # GDAL's
        paths = [path for path in paths if path.name.lower() not in yolo.NAME_FILES]
        files = [as_source(path, location, suffix) for path in paths]
    sources, faults, stems = [], [], set(map(stem_of, images))
    for file in files:
        if file.path.suffix.lower() not in SHAPE_SUFFIXES or marked_as_one_image(file.path):
            sources.append(file)
            continue
        try:
            with reading(file.path):
                sources += _entries(file, encoding, stems)
        except ScribbleError as error:
            # A folder may hold other texts too. These are faulted only if an image needs them.
            if location.is_file() or _is_cvat(file.path):
                faults.append(error.message)
            elif suffix or not _is_unrelated(file.path, error):
                sources.append(file)
    photos = _photos_among(sources)
    return Listing([source for source in sources if source not in photos], faults)


def _dicom_images(folder: Path, files: list[Path]) -> list[Source]:
    """Each subfolder that holds any is a series. Those in the folder itself are an image each."""
    series: dict[Path, None] = {}
    singles = []
    for path in files:
        if path.parent != folder and path.parent not in series and is_dicom_image(path):
            series[path.parent] = None
        elif path.parent == folder and suffix_of(path) in DICOM_SUFFIXES and is_dicom_image(path):
            singles.append(as_source(path, folder))
    return [*singles, *(Source(path.relative_to(folder).as_posix(), path) for path in series)]


def find_images(folder: Path, suffix: str | None = None) -> list[Source]:
    """Pictures and volumes. An array that has a picture's name is taken for data about it."""
    files = list_files(folder, [suffix or ''])
    endings = (suffix.lower(),) if suffix else (*IMAGE_SUFFIXES, *_LABEL_VOLUMES)
    found = [
        as_source(path, folder, suffix)
        for path in files
        if path.name.lower().endswith(endings) and not path.name.lower().endswith(SLICER_SUFFIX)
    ]
    if not suffix:
        found = sorted([*found, *_dicom_images(folder, files)], key=lambda image: image.path)
    arrays = {image for image in found if format_of(image.path) in VOLUME_SUFFIXES}
    pictures = {image.name for image in found if image not in arrays}
    return [image for image in found if image not in arrays or image.name not in pictures]
